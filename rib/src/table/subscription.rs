//! What each subscriber has yet to be told. Changes coalesce by prefix, so a slow subscriber costs
//! one entry for each prefix at most.

use std::collections::BTreeMap;
use std::rc::Rc;

use prefix_trie::Prefix;
use xrl_interfaces::Family;

use super::selector::{Candidate, Selector, Source};
use super::store::RouteStore;
use crate::route::Route;

/// How far the initial dump has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Dump<N> {
    NotBegun,
    /// This prefix and all before it have been sent.
    Through(N),
    Done,
}

/// The protocols whose routes a subscriber wants. By default it wants all.
#[derive(Clone, Default)]
pub struct ProtocolFilter {
    /// If this is not empty, no other protocol passes.
    pub only: Vec<String>,
    pub except: Vec<String>,
}

impl ProtocolFilter {
    fn passes<F: Family>(&self, route: &Route<F>) -> bool {
        let protocol = &route.origin.protocol;
        (self.only.is_empty() || self.only.contains(protocol)) && !self.except.contains(protocol)
    }
}

pub struct Subscription<F: Family> {
    pub target: String,
    pub cookie: String,
    pub source: Source,
    /// The subscriber gets one update when the paths of a next-hop group change, instead of one for
    /// each route. Only one subscriber of a table may ask for this.
    pub follows_sets: bool,
    pub filter: ProtocolFilter,
    within: F::Net,
    dump: Dump<F::Net>,
    /// For each changed prefix, the route that the subscriber was last sent.
    changed: BTreeMap<F::Net, Option<Rc<Route<F>>>>,
    /// The route that was noted last. When a table changes, most prefixes have had the same.
    latest: Option<Rc<Route<F>>>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Change<F: Family> {
    pub net: F::Net,
    pub old: Option<Route<F>>,
    pub new: Option<Route<F>>,
}

/// The next things to tell a subscriber.
pub struct Batch<F: Family> {
    pub begins_dump: bool,
    pub changes: Vec<Change<F>>,
    pub ends_dump: bool,
}

impl<F: Family> Subscription<F> {
    pub fn new(target: &str, cookie: &str, source: Source, within: F::Net) -> Self {
        let (target, cookie) = (target.to_owned(), cookie.to_owned());
        Self {
            target,
            cookie,
            source,
            follows_sets: false,
            filter: ProtocolFilter::default(),
            within,
            dump: Dump::NotBegun,
            changed: BTreeMap::new(),
            latest: None,
        }
    }

    /// Remembers what the subscriber has for a prefix that is about to change.
    fn note(&mut self, net: F::Net, candidates: &[Candidate], selector: &Selector<F>) {
        let sent = match self.dump {
            Dump::NotBegun => false,
            Dump::Through(last) => net <= last,
            Dump::Done => true,
        };
        if sent && self.within.contains(&net) {
            self.changed.entry(net).or_insert_with(|| {
                let route = selector.select(&self.source, candidates)?;
                self.latest.take_if(|latest| **latest != route || latest.set != route.set);
                Some(Rc::clone(self.latest.get_or_insert_with(|| Rc::new(route))))
            });
        }
    }

    fn is(&self, target: &str, cookie: &str) -> bool {
        self.target == target && self.cookie == cookie
    }

    fn next_batch(&mut self, routes: &RouteStore<F>, limit: usize) -> Option<Batch<F>> {
        let before = self.dump;
        if before == Dump::Done && self.changed.is_empty() {
            return None;
        }
        // Half is kept for the dump, so that steady change cannot hold it up for good.
        let share = if before == Dump::Done { limit } else { limit.div_ceil(2) };
        let mut changes = self.take_changes(routes, share);
        self.continue_dump(routes, share, &mut changes);
        changes.retain_mut(|change| self.apply_filter(change));

        let ends_dump = before != Dump::Done && self.dump == Dump::Done;
        Some(Batch { begins_dump: before == Dump::NotBegun, changes, ends_dump })
    }

    fn take_changes(&mut self, routes: &RouteStore<F>, limit: usize) -> Vec<Change<F>> {
        let current = |net| routes.selector.select(&self.source, routes.get(net));
        let due = std::iter::from_fn(|| self.changed.pop_first()).take(limit);
        due.map(|(net, old)| Change { net, old: old.map(Rc::unwrap_or_clone), new: current(net) })
            .collect()
    }

    fn continue_dump(
        &mut self,
        routes: &RouteStore<F>,
        limit: usize,
        changes: &mut Vec<Change<F>>,
    ) {
        let within = self.within;
        let rest = match self.dump {
            Dump::NotBegun => routes.iter_from(within, true),
            Dump::Through(last) => routes.iter_from(last, false),
            Dump::Done => return,
        };
        let mut rest = rest.take_while(|(net, _)| within.contains(net));
        for (net, candidates) in rest.by_ref().take(limit) {
            let new = routes.selector.select(&self.source, candidates);
            changes.push(Change { net, old: None, new });
            self.dump = Dump::Through(net);
        }
        if rest.next().is_none() {
            self.dump = Dump::Done;
        }
    }

    /// Removes the routes of unwanted protocols from a change, and returns whether a change is left.
    fn apply_filter(&self, Change { old, new, .. }: &mut Change<F>) -> bool {
        old.take_if(|route| !self.filter.passes(route));
        new.take_if(|route| !self.filter.passes(route));

        let group = |route: &Option<Route<F>>| route.as_ref().map(|route| route.set);
        old != new || (self.follows_sets && group(old) != group(new))
    }
}

#[derive(Default)]
pub(super) struct Subscriptions<F: Family>(Vec<Subscription<F>>);

impl<F: Family> Subscriptions<F> {
    pub(super) fn add(&mut self, subscription: Subscription<F>) {
        self.0.push(subscription);
    }

    pub(super) fn remove(&mut self, target: &str, cookie: &str) {
        self.0.retain(|one| !one.is(target, cookie));
    }

    pub(super) fn forget(&mut self, is_dead: impl Fn(&str) -> bool) {
        self.0.retain(|one| !is_dead(&one.target));
    }

    /// Whether a subscriber has this value of [`Subscription::follows_sets`].
    pub(super) fn any(&self, follows_sets: bool) -> bool {
        self.0.iter().any(|one| one.follows_sets == follows_sets)
    }

    /// Remembers what each subscriber has for a prefix that is about to change.
    pub(super) fn note(&mut self, net: F::Net, candidates: &[Candidate], selector: &Selector<F>) {
        for subscription in &mut self.0 {
            subscription.note(net, candidates, selector);
        }
    }

    /// Does as [`Self::note`] for the subscribers with this value of [`Subscription::follows_sets`].
    pub(super) fn note_for(
        &mut self,
        follows_sets: bool,
        net: F::Net,
        candidates: &[Candidate],
        selector: &Selector<F>,
    ) {
        for subscription in self.0.iter_mut().filter(|one| one.follows_sets == follows_sets) {
            subscription.note(net, candidates, selector);
        }
    }

    pub(super) fn next_batch(
        &mut self,
        routes: &RouteStore<F>,
        target: &str,
        cookie: &str,
        limit: usize,
    ) -> Option<Batch<F>> {
        self.0.iter_mut().find(|one| one.is(target, cookie))?.next_batch(routes, limit)
    }
}

#[cfg(test)]
mod tests {
    use xrl::Ipv4Net;

    use super::super::fixtures::store_with;
    use super::*;

    #[test]
    fn a_dump_comes_in_batches_and_a_filter_empties_it() {
        let (_, routes) = store_with(&["1.0.0.0/8", "2.0.0.0/8", "3.0.0.0/8"]);
        for (except, expected) in [("rip", [2, 1]), ("static", [0, 0])] {
            let mut subscription =
                Subscription::new("ospf", "", Source::Winners, Ipv4Net::default());
            subscription.filter.except = vec![except.to_owned()];
            let batches = std::iter::from_fn(|| subscription.next_batch(&routes, 4));
            let shapes: Vec<_> =
                batches.map(|one| (one.begins_dump, one.changes.len(), one.ends_dump)).collect();
            assert_eq!(shapes, [(true, expected[0], false), (false, expected[1], true)]);
        }
    }
}
