//! The decision process (RFC 4271, section 9.1.2, with RFC 4456).

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use policy_eval::Values;
use smallvec::SmallVec;

use super::next_hops::Reach;
use super::path::Path;
use crate::attributes::Attributes;

/// In the order in which they are taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Step {
    LocalPref,
    PathLength,
    Origin,
    Med,
    External,
    Metric,
    RouterId,
    ClusterList,
    Address,
}

impl Step {
    /// What the winner has over the loser.
    pub(super) fn advantage(self) -> &'static str {
        match self {
            Self::LocalPref => "a higher local preference",
            Self::PathLength => "a shorter AS path",
            Self::Origin => "a lower origin",
            Self::Med => "a lower MED",
            Self::External => "an external peer",
            Self::Metric => "a nearer next hop",
            Self::RouterId => "a lower router identifier",
            Self::ClusterList => "a shorter cluster list",
            Self::Address => "a lower peer address",
        }
    }
}

/// A path that could be used.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    /// Among the prefix's paths.
    pub index: usize,
    pub path: &'a Path,
    pub attributes: &'a Attributes,
    metric: u32,
}

impl Candidate<'_> {
    fn tie_breakers(&self) -> (Ipv4Addr, usize, IpAddr) {
        let (rare, source) = (self.attributes.rare(), &self.path.source);
        let id = rare.originator.unwrap_or_else(|| source.peering.borrow().id);
        (id, rare.clusters.len(), source.address)
    }

    /// MEDs say something only about the ways into one neighbouring AS.
    fn has_lower_med_than(&self, other: &Self) -> bool {
        let (own, other) = (self.attributes, other.attributes);
        own.as_path.first() == other.as_path.first()
            && own.med.unwrap_or(0) < other.med.unwrap_or(0)
    }
}

pub(super) type Candidates<'a> = SmallVec<[Candidate<'a>; 4]>;

struct Contest<'a, L> {
    field: Candidates<'a>,
    lost: L,
}

impl<'a, L: FnMut(usize, Step)> Contest<'a, L> {
    fn eliminate(&mut self, step: Step, loses: impl Fn(&Candidate<'a>) -> bool) {
        self.field.retain(|one| {
            let loses = loses(one);
            if loses {
                (self.lost)(one.index, step);
            }
            !loses
        });
    }

    fn keep_lowest<K: Ord>(&mut self, step: Step, key: impl Fn(&Candidate<'a>) -> K) {
        if self.field.len() > 1 {
            let lowest = self.field.iter().map(&key).min();
            self.eliminate(step, |one| Some(key(one)) != lowest);
        }
    }
}

/// The best path, followed by those that only a tie-breaker puts behind it. `lost` hears of every
/// usable path but the best, and at which step it fell.
pub(super) fn decide(paths: &[Rc<Path>], lost: impl FnMut(usize, Step)) -> Candidates<'_> {
    let usable = paths.iter().enumerate().filter_map(|(index, path)| match path.reach() {
        Reach::Reachable(metric) => {
            Some(Candidate { index, path, attributes: path.accepted()?, metric })
        }
        _ => None,
    });
    let mut contest = Contest { field: usable.collect(), lost };
    contest.keep_lowest(Step::LocalPref, |one| {
        Reverse(one.attributes.local_pref.unwrap_or(Values::LOCAL_PREF))
    });
    contest.keep_lowest(Step::PathLength, |one| one.attributes.as_path.len());
    contest.keep_lowest(Step::Origin, |one| one.attributes.origin);
    if contest.field.len() <= 1 {
        return contest.field;
    }
    let all = contest.field.clone();
    contest.eliminate(Step::Med, |one| all.iter().any(|other| other.has_lower_med_than(one)));
    contest.keep_lowest(Step::External, |one| one.path.source.is_internal());
    contest.keep_lowest(Step::Metric, |one| one.metric);
    contest.field.sort_unstable_by_key(Candidate::tie_breakers);
    let mut equals = contest.field.iter().map(|one| (one.index, one.tie_breakers()));
    if let Some((_, best)) = equals.next() {
        for (index, own) in equals {
            let step = match (own.0 == best.0, own.1 == best.1) {
                (false, _) => Step::RouterId,
                (true, false) => Step::ClusterList,
                (true, true) => Step::Address,
            };
            (contest.lost)(index, step);
        }
    }
    contest.field
}
