//! Running policies on a route.

use std::rc::Rc;

use crate::RouteAttributes;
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
    /// How the term ends the policy. Without an outcome, the next term runs.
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
    /// A digest of its definition, and of every list and policy that it names.
    pub digest: u64,
    /// How many policies stand in the longest chain of calls from it.
    pub depth: usize,
}

impl Policy {
    /// Sets `is_named` if a term that names the route's protocol has matched.
    pub(crate) fn run(&self, route: &mut impl RouteAttributes, is_named: &mut bool) -> Outcome {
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

/// The policies of one `import` or `export`, in order. Two filters are equal if they come from the same definitions.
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

    fn run(&self, route: &mut impl RouteAttributes, is_named: &mut bool) -> bool {
        let mut outcomes = self.0.iter().map(|policy| policy.run(route, is_named));
        outcomes.find(|&outcome| outcome != Outcome::NextPolicy) != Some(Outcome::Reject)
    }

    /// Runs the policies on a protocol's own route, which passes unless one rejects it.
    pub fn passes(&self, route: &mut impl RouteAttributes) -> bool {
        self.run(route, &mut false)
    }

    /// Runs the policies on another protocol's route, which passes only if none rejects it and a
    /// term that names its protocol matches it.
    pub fn redistributes(&self, route: &mut impl RouteAttributes) -> bool {
        let mut is_named = false;
        self.run(route, &mut is_named) && is_named
    }
}
