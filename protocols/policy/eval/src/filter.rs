//! Running policies on a route.

use std::rc::Rc;

use crate::action::Action;
use crate::condition::Condition;
use crate::{RoaTable, RouteAttributes};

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
    fn validates_origins(&self) -> bool {
        self.rules.iter().flat_map(|rule| &rule.conditions).any(|condition| match condition {
            Condition::Policy(called) => called.validates_origins(),
            other => matches!(other, Condition::Rpki(..)),
        })
    }

    /// Sets `is_named` if a term that names the route's protocol has matched.
    pub(crate) fn run(&self, route: &mut impl RouteAttributes, is_named: &mut bool) -> Outcome {
        for rule in &self.rules {
            if rule.conditions.iter().all(|condition| condition.holds(route)) {
                *is_named |= rule.protocol().is_some()
                    || matches!(rule.conditions[..], [Condition::OwnDefault]);
                rule.actions.iter().for_each(|action| action.apply(route));
                if let Some(outcome) = rule.outcome {
                    return outcome;
                }
            }
        }
        Outcome::NextPolicy
    }
}

/// The policies of one `import` or `export`, in order. Two filters are equal if they come from the same definitions
/// and, if they validate origins, from the same generation of the [`RoaTable`].
#[derive(Clone, Default)]
pub struct Filter(pub(crate) Vec<Rc<Policy>>, pub(crate) u64);

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        self.1 == other.1
            && self.0.iter().map(|one| one.digest).eq(other.0.iter().map(|one| one.digest))
    }
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The same filter, which differs from this one if the table's changes can affect its results.
    #[must_use]
    pub fn revalidated(self, roas: &RoaTable) -> Self {
        let validates_origins = self.0.iter().any(|policy| policy.validates_origins());
        Self(self.0, if validates_origins { roas.generation() } else { 0 })
    }

    /// A filter that redistributes any default route of the router's own, and leaves all other
    /// routes to `others`. Without that, it rejects them.
    pub fn originating_default(others: Option<Self>) -> Self {
        let accept = Rule {
            conditions: vec![Condition::OwnDefault],
            outcome: Some(Outcome::Accept),
            ..Rule::default()
        };
        let reject =
            others.is_none().then(|| Rule { outcome: Some(Outcome::Reject), ..Rule::default() });
        let first = Policy {
            digest: reject.is_some().into(),
            rules: [accept].into_iter().chain(reject).collect(),
            depth: 1,
        };
        let Self(policies, generation) = others.unwrap_or_default();
        Self([Rc::new(first)].into_iter().chain(policies).collect(), generation)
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
