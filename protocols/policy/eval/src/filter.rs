//! Running policies on a route.

use std::rc::Rc;

use crate::Route;
use crate::action::Action;
use crate::condition::Condition;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Accept,
    Reject,
    NextPolicy,
}

#[derive(Default)]
pub(crate) struct Rule {
    pub conditions: Vec<Condition>,
    pub actions: Vec<Action>,
    /// Without one, the next term follows.
    pub outcome: Option<Outcome>,
}

impl Rule {
    fn protocol(&self) -> Option<&str> {
        self.conditions.iter().find_map(|condition| match condition {
            Condition::Protocol(name) => Some(name.as_str()),
            _ => None,
        })
    }
}

pub(crate) struct Policy {
    pub rules: Vec<Rule>,
    /// Of its definition, and of all that it names.
    pub digest: u64,
    /// How many policies stand in the longest chain of calls from it.
    pub depth: usize,
}

impl Policy {
    /// Sets `is_named` if a term that names the route's protocol has matched.
    pub(crate) fn run(&self, route: &mut Route<'_>, is_named: &mut bool) -> Outcome {
        for rule in &self.rules {
            if rule.conditions.iter().all(|condition| condition.holds(route)) {
                *is_named |= rule.protocol().is_some();
                rule.actions.iter().for_each(|action| action.apply(route));
                if let Some(outcome) = rule.outcome {
                    return outcome;
                }
            }
        }
        Outcome::NextPolicy
    }
}

/// Policies in a row. Two are equal if they come from the same definitions.
#[derive(Clone, Default)]
pub struct Filter(pub(crate) Vec<Rc<Policy>>);

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        self.0.iter().map(|one| one.digest).eq(other.0.iter().map(|one| one.digest))
    }
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The protocols that its terms name.
    pub fn protocols(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|policy| &policy.rules).filter_map(Rule::protocol)
    }

    fn run(&self, route: &mut Route<'_>, is_named: &mut bool) -> bool {
        let mut outcomes = self.0.iter().map(|policy| policy.run(route, is_named));
        outcomes.find(|&outcome| outcome != Outcome::NextPolicy) != Some(Outcome::Reject)
    }

    /// Changes a protocol's own route. It passes unless it is rejected.
    pub fn passes(&self, route: &mut Route<'_>) -> bool {
        self.run(route, &mut false)
    }

    /// Changes another protocol's route, which must also match a term that names that protocol.
    pub fn redistributes(&self, route: &mut Route<'_>) -> bool {
        let mut is_named = false;
        self.run(route, &mut is_named) && is_named
    }
}
