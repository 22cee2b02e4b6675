//! The candidate routes of every prefix, and the winner among them.

use prefix_trie::PrefixMap;
use xrl_interfaces::Family;

use super::candidate_lists::{CandidateLists, ListId};
use super::origins::OriginId;
use super::selector::{Candidate, Candidates, Selector};
use crate::route::Route;

#[derive(Default)]
pub(super) struct RouteStore<F: Family> {
    prefixes: PrefixMap<F::Net, ListId>,
    lists: CandidateLists,
    pub selector: Selector<F>,
}

impl<F: Family> RouteStore<F> {
    pub(super) fn get(&self, net: F::Net) -> &[Candidate] {
        self.prefixes.get(&net).map_or(&[], |&id| self.lists.get(id))
    }

    /// The prefixes from `first` on, in order.
    pub(super) fn iter_from(
        &self,
        first: F::Net,
        is_included: bool,
    ) -> impl Iterator<Item = (F::Net, &[Candidate])> {
        self.prefixes.iter_from(&first, is_included).map(|(net, &id)| (net, self.lists.get(id)))
    }

    /// The prefixes that contain `net`, the shortest first.
    pub(super) fn cover(&self, net: F::Net) -> impl Iterator<Item = (F::Net, &[Candidate])> {
        self.prefixes.cover(&net).map(|(net, &id)| (net, self.lists.get(id)))
    }

    pub(super) fn candidate(&self, net: F::Net, origin: OriginId) -> Option<&Candidate> {
        self.get(net).iter().find(|one| one.origin == origin)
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
        let entry = self.prefixes.entry(net);
        let old = entry.get().copied();
        let mut candidates = Candidates::from_slice(old.map_or(&[], |id| self.lists.get(id)));
        before(&candidates, &self.selector);

        let position = candidates.iter().position(|old| old.origin == origin);
        let replaced = position.map(|index| candidates.swap_remove(index));
        candidates.extend(candidate);
        if candidates.is_empty() {
            self.prefixes.remove(&net);
        } else {
            entry.insert(self.lists.acquire(candidates));
        }
        if let Some(old) = old {
            self.lists.release(old);
        }
        replaced
    }

    pub(super) fn mark_stale(&mut self, origin: OriginId) {
        self.lists.update(|candidate| candidate.stale |= candidate.origin == origin);
    }

    /// The prefixes that have a candidate which passes the test.
    pub(super) fn matching(
        &self,
        test: impl Fn(&Candidate) -> bool,
    ) -> impl Iterator<Item = (F::Net, &[Candidate])> {
        let all = self.prefixes.iter().map(|(net, &id)| (net, self.lists.get(id)));
        all.filter(move |(_, candidates)| candidates.iter().any(&test))
    }

    /// The winner of the longest prefix that covers `addr` and has one.
    pub(super) fn lookup(&self, addr: F::Addr) -> Option<(F::Net, Route<F>)> {
        let covering = self.cover(F::Net::from(addr));
        covering.filter_map(|(net, all)| Some((net, self.selector.winner(all)?))).last()
    }

    /// Whether a prefix that is more specific than `range` has a winner.
    pub(super) fn has_more_specific(&self, range: F::Net) -> bool {
        let mut within = self.prefixes.children(&range);
        within.any(|(net, &id)| net != range && self.selector.winner(self.lists.get(id)).is_some())
    }
}
