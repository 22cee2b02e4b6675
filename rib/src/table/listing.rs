//! Reading a table: every route of a prefix, and what became of it.

use prefix_trie::Prefix;
use smallvec::SmallVec;
use xrl_interfaces::Family;

use super::Table;
use super::view::{Candidate, Candidates};
use crate::route::{Metric, NextHop, Origin, Path, Route, Unusable};

/// One protocol's route for a prefix, and what became of it.
pub struct Standing<'a, F: Family> {
    pub origin: &'a Origin,
    pub metric: Metric,
    /// The process that offered it has died.
    pub stale: bool,
    pub hops: &'a [NextHop<F>],
    pub route: Result<Route<F>, Unusable>,
}

/// A prefix and its routes, the preferred first.
pub type Listed<'a, F> = (<F as Family>::Net, SmallVec<[Standing<'a, F>; 1]>);

impl<F: Family> Table<F> {
    /// The prefixes within `range`, in order, and only those that come `after` one.
    pub fn within(
        &self,
        range: F::Net,
        after: Option<F::Net>,
    ) -> impl Iterator<Item = Listed<'_, F>> {
        let rest = self.entries.iter_from(&after.unwrap_or(range), after.is_none());
        rest.take_while(move |(net, _)| range.contains(net)).map(|entry| self.listed(entry))
    }

    /// The prefixes that contain `net`, the shortest first.
    pub fn covering(&self, net: F::Net) -> Vec<Listed<'_, F>> {
        self.entries.cover(&net).map(|entry| self.listed(entry)).collect()
    }

    /// The router that a path leads to, unless the destination is on its link.
    pub fn gateway(&self, path: &Path<F>) -> Option<F::Addr> {
        (!self.links.is_on_link(path)).then_some(path.neighbour)
    }

    fn listed(&self, (net, candidates): (F::Net, &Candidates)) -> Listed<'_, F> {
        let mut candidates = candidates.clone();
        candidates.sort_by_key(|one| (self.view.route(one).is_err(), self.view.rank(one)));
        let standing = |candidate: &Candidate| Standing {
            origin: self.view.origin(candidate.origin),
            metric: candidate.metric,
            stale: candidate.stale,
            hops: self.hop_sets.hops(candidate.hops),
            route: self.view.route(candidate),
        };
        (net, candidates.iter().map(standing).collect())
    }
}
