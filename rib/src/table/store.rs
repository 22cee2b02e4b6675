//! The candidate routes of every prefix, and the winner among them.

use prefix_trie::PrefixMap;
use xrl_interfaces::Family;

use super::origins::OriginId;
use super::selector::{Candidate, Candidates, Selector};
use crate::route::Route;

pub(super) struct RouteStore<F: Family> {
    prefixes: PrefixMap<F::Net, Candidates>,
    pub selector: Selector<F>,
}

impl<F: Family> Default for RouteStore<F> {
    fn default() -> Self {
        Self { prefixes: PrefixMap::new(), selector: Selector::default() }
    }
}

impl<F: Family> RouteStore<F> {
    pub(super) fn prefixes(&self) -> &PrefixMap<F::Net, Candidates> {
        &self.prefixes
    }

    pub(super) fn candidate(&self, net: F::Net, origin: OriginId) -> Option<&Candidate> {
        self.prefixes.get(&net)?.iter().find(|one| one.origin == origin)
    }

    /// Replaces or removes an origin's candidate for a prefix, and returns the old one. `before` sees
    /// the candidates ahead of the change, which saves it a walk of the trie.
    pub(super) fn replace(
        &mut self,
        net: F::Net,
        origin: OriginId,
        candidate: Option<Candidate>,
        before: impl FnOnce(&[Candidate], &Selector<F>),
    ) -> Option<Candidate> {
        let candidates = self.prefixes.entry(net).or_default();
        before(candidates, &self.selector);

        let position = candidates.iter().position(|old| old.origin == origin);
        let replaced = position.map(|index| candidates.swap_remove(index));
        candidates.extend(candidate);
        if candidates.is_empty() {
            self.prefixes.remove(&net);
        }
        replaced
    }

    pub(super) fn mark_stale(&mut self, origin: OriginId) {
        for candidate in self.prefixes.values_mut().flatten().filter(|one| one.origin == origin) {
            candidate.stale = true;
        }
    }

    /// The prefixes that have a candidate which passes the test.
    pub(super) fn matching(
        &self,
        test: impl Fn(&Candidate) -> bool,
    ) -> impl Iterator<Item = (F::Net, &Candidates)> {
        self.prefixes.iter().filter(move |(_, candidates)| candidates.iter().any(&test))
    }

    /// The winner of the longest prefix that covers `addr` and has one.
    pub(super) fn lookup(&self, addr: F::Addr) -> Option<(F::Net, Route<F>)> {
        let covering = self.prefixes.cover(&F::Net::from(addr));
        covering.filter_map(|(net, all)| Some((net, self.selector.winner(all)?))).last()
    }

    /// Whether a prefix that is more specific than `range` has a winner.
    pub(super) fn has_more_specific(&self, range: F::Net) -> bool {
        let mut within = self.prefixes.children(&range);
        within.any(|(net, all)| net != range && self.selector.winner(all).is_some())
    }
}
