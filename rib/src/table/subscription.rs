//! What each subscriber has yet to be told. Changes coalesce by prefix, so a slow subscriber costs
//! one entry for each prefix at most.

use std::collections::BTreeMap;

use prefix_trie::Prefix;
use xrl_interfaces::Family;

use super::Table;
use super::view::{Candidate, Source, View};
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
    /// It hears once that a set of next hops has moved, and not for each route. One may at most.
    pub follows_sets: bool,
    pub filter: ProtocolFilter,
    within: F::Net,
    dump: Dump<F::Net>,
    /// For each changed prefix, what the subscriber has.
    changed: BTreeMap<F::Net, Option<Route<F>>>,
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
        }
    }

    /// Remembers what the subscriber has for a prefix that is about to change.
    pub(super) fn note(&mut self, net: F::Net, candidates: &[Candidate], view: &View<F>) {
        let sent = match self.dump {
            Dump::NotBegun => false,
            Dump::Through(last) => net <= last,
            Dump::Done => true,
        };
        if sent && self.within.contains(&net) {
            self.changed.entry(net).or_insert_with(|| view.select(&self.source, candidates));
        }
    }
}

impl<F: Family> Table<F> {
    pub fn subscribe(&mut self, subscription: Subscription<F>) {
        self.subscriptions.push(subscription);
    }

    pub fn unsubscribe(&mut self, target: &str, cookie: &str) {
        self.subscriptions.retain(|one| one.target != target || one.cookie != cookie);
    }

    /// Looks at up to `limit` prefixes for a subscriber. Returns nothing if it is up to date.
    pub fn next_batch(&mut self, target: &str, cookie: &str, limit: usize) -> Option<Batch<F>> {
        self.settle();
        let Self { subscriptions, entries, view, .. } = self;
        let Subscription { source, follows_sets, filter, within, dump, changed, .. } =
            subscriptions.iter_mut().find(|one| one.target == target && one.cookie == cookie)?;
        if *dump == Dump::Done && changed.is_empty() {
            return None;
        }
        // Half is kept for the dump, so that steady change cannot hold it up for good.
        let share = if *dump == Dump::Done { limit } else { limit.div_ceil(2) };
        let due = std::iter::from_fn(|| changed.pop_first()).take(share);
        let mut changes: Vec<_> = due
            .map(|(net, old)| Change {
                net,
                old,
                new: entries.get(&net).and_then(|all| view.select(source, all)),
            })
            .collect();

        let before = *dump;
        let rest = match before {
            Dump::NotBegun => Some(entries.iter_from(within, true)),
            Dump::Through(last) => Some(entries.iter_from(&last, false)),
            Dump::Done => None,
        };
        if let Some(rest) = rest {
            let mut rest = rest.take_while(|(net, _)| within.contains(net));
            for (net, candidates) in rest.by_ref().take(share) {
                changes.push(Change { net, old: None, new: view.select(source, candidates) });
                *dump = Dump::Through(net);
            }
            if rest.next().is_none() {
                *dump = Dump::Done;
            }
        }
        for Change { old, new, .. } in &mut changes {
            old.take_if(|route| !filter.passes(route));
            new.take_if(|route| !filter.passes(route));
        }
        let set =
            |route: &Option<Route<F>>| route.as_ref().filter(|_| *follows_sets).map(|one| one.set);
        changes.retain(|Change { old, new, .. }| old != new || set(old) != set(new));
        let ends_dump = before != Dump::Done && *dump == Dump::Done;
        Some(Batch { begins_dump: before == Dump::NotBegun, changes, ends_dump })
    }
}
