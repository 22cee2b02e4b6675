//! What can be said of a filter without running it.

use std::net::IpAddr;

use crate::Filter;
use crate::action::{Action, NextHop};
use crate::condition::Condition;
use crate::filter::{Outcome, Policy};

/// What an export policy can see of the peer that a route is going to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recipient {
    pub address: IpAddr,
    /// What `self` stands for as a next hop.
    pub own_address: Option<IpAddr>,
}

impl Policy {
    fn treats_alike(&self, one: Recipient, other: Recipient) -> bool {
        let holds_alike = |condition: &Condition| match condition {
            Condition::SentTo(range) => {
                range.admits_address(one.address) == range.admits_address(other.address)
            }
            Condition::Policy(called) => called.treats_alike(one, other),
            _ => true,
        };
        let acts_alike = |action: &Action| match *action {
            Action::NextHop(_, NextHop::Peer) => one.address == other.address,
            Action::NextHop(_, NextHop::Own) => one.own_address == other.own_address,
            Action::NextHop(_, NextHop::Fixed(fixed)) => {
                (one.own_address == Some(fixed)) == (other.own_address == Some(fixed))
            }
            Action::Number(..) | Action::Path(_) => true,
        };
        self.rules.iter().all(|rule| {
            rule.conditions.iter().all(holds_alike) && rule.actions.iter().all(acts_alike)
        })
    }
}

impl Filter {
    /// Whether the filter is sure to give every route the same result for both peers. A next hop that
    /// it sets is then also our own address either for both or for neither.
    pub fn treats_alike(&self, one: Recipient, other: Recipient) -> bool {
        self.0.iter().all(|policy| policy.treats_alike(one, other))
    }

    /// Whether every route is sure to reach a term that rejects it without any condition.
    pub fn rejects_all(&self) -> bool {
        for rule in self.0.iter().flat_map(|policy| &policy.rules) {
            match rule.outcome {
                Some(Outcome::Reject) if rule.conditions.is_empty() => return true,
                Some(Outcome::Accept | Outcome::NextPolicy) => return false,
                Some(Outcome::Reject) | None => {}
            }
        }
        false
    }
}
