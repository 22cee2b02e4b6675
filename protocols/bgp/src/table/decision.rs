//! The decision process (RFC 4271, section 9.1.2, with RFC 4456).

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use policy_eval::Values;
use smallvec::SmallVec;

use super::next_hops::Reachability;
use super::path::Path;
use crate::attributes::Attributes;

/// The metric that the RIB reports for a next hop that only a covering discard route resolves.
const DISCARDED: u32 = u32::MAX;

/// The steps of the decision process, in the order in which they are taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Step {
    Discarded,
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
            Self::Discarded => "a next hop that no covering route discards",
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
    /// The path's position among those of its prefix.
    pub index: usize,
    pub path: &'a Path,
    pub attributes: &'a Attributes,
    metric: u32,
}

impl Candidate<'_> {
    fn tie_breakers(&self) -> (Ipv4Addr, usize, IpAddr) {
        let (optional, source) = (self.attributes.optional(), &self.path.source);
        let id = optional.originator.unwrap_or_else(|| source.peering.borrow().id);
        (id, optional.clusters.len(), source.address)
    }

    /// MEDs say something only about the ways into one neighbouring AS.
    fn has_lower_med_than(&self, other: &Self) -> bool {
        let (own, other) = (self.attributes, other.attributes);
        own.as_path.first() == other.as_path.first()
            && own.med.unwrap_or(0) < other.med.unwrap_or(0)
    }
}

pub(super) type Candidates<'a> = SmallVec<[Candidate<'a>; 4]>;

struct Selection<'a, L> {
    remaining: Candidates<'a>,
    lost: L,
}

impl<'a, L: FnMut(usize, Step)> Selection<'a, L> {
    fn eliminate(&mut self, step: Step, loses: impl Fn(&Candidate<'a>) -> bool) {
        self.remaining.retain(|one| {
            let loses = loses(one);
            if loses {
                (self.lost)(one.index, step);
            }
            !loses
        });
    }

    fn keep_lowest<K: Ord>(&mut self, step: Step, key: impl Fn(&Candidate<'a>) -> K) {
        if self.remaining.len() > 1 {
            let lowest = self.remaining.iter().map(&key).min();
            self.eliminate(step, |one| Some(key(one)) != lowest);
        }
    }
}

/// The best path, followed by those that only a tie-breaker puts behind it. `lost` is called for every
/// usable path but the best, and at which step it fell.
pub(super) fn decide(paths: &[Rc<Path>], lost: impl FnMut(usize, Step)) -> Candidates<'_> {
    decide_among(usable(paths).collect(), lost)
}

/// The next hop that would be the best if that of the first of the `paths` were lost.
pub(super) fn backup(paths: &[Rc<Path>]) -> Option<IpAddr> {
    let [first, _, ..] = paths else { return None };
    let primary = first.accepted()?.next_hop;
    let others = usable(paths).filter(|one| one.attributes.next_hop != primary);
    Some(decide_among(others.collect(), |_, _| {}).first()?.attributes.next_hop)
}

fn usable(paths: &[Rc<Path>]) -> impl Iterator<Item = Candidate<'_>> {
    paths.iter().enumerate().filter_map(|(index, path)| match path.reachability() {
        Reachability::Reachable(metric) => {
            Some(Candidate { index, path, attributes: path.accepted()?, metric })
        }
        _ => None,
    })
}

fn decide_among(remaining: Candidates<'_>, lost: impl FnMut(usize, Step)) -> Candidates<'_> {
    let mut selection = Selection { remaining, lost };
    selection.keep_lowest(Step::Discarded, |one| one.metric == DISCARDED);
    selection.keep_lowest(Step::LocalPref, |one| {
        Reverse(one.attributes.local_pref.unwrap_or(Values::LOCAL_PREF))
    });
    selection.keep_lowest(Step::PathLength, |one| one.attributes.as_path.len());
    selection.keep_lowest(Step::Origin, |one| one.attributes.origin);
    if selection.remaining.len() <= 1 {
        return selection.remaining;
    }
    let all = selection.remaining.clone();
    selection.eliminate(Step::Med, |one| all.iter().any(|other| other.has_lower_med_than(one)));
    selection.keep_lowest(Step::External, |one| one.path.source.is_internal());
    selection.keep_lowest(Step::Metric, |one| one.metric);
    selection.remaining.sort_unstable_by_key(Candidate::tie_breakers);
    let mut equals = selection.remaining.iter().map(|one| (one.index, one.tie_breakers()));
    if let Some((_, best)) = equals.next() {
        for (index, own) in equals {
            let step = match (own.0 == best.0, own.1 == best.1) {
                (false, _) => Step::RouterId,
                (true, false) => Step::ClusterList,
                (true, true) => Step::Address,
            };
            (selection.lost)(index, step);
        }
    }
    selection.remaining
}
