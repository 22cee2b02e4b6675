//! Lookups whose asker hears when the answer changes.

use std::collections::BTreeSet;

use prefix_trie::{Prefix, PrefixMap};
use xrl_interfaces::Family;

use super::Table;
use crate::route::Route;

/// The route for an address, and the range of addresses that share it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer<F: Family> {
    pub range: F::Net,
    pub route: Option<(F::Net, Route<F>)>,
}

/// What an asker must be told about a range.
#[derive(Debug, PartialEq, Eq)]
pub struct Notice<F: Family> {
    pub target: String,
    pub range: F::Net,
    /// The changed route, or nothing if the registration has ended.
    pub route: Option<Route<F>>,
}

struct Registration<F: Family> {
    route: Option<(F::Net, Route<F>)>,
    targets: BTreeSet<String>,
}

#[derive(Default)]
pub(super) struct Interests<F: Family> {
    ranges: PrefixMap<F::Net, Registration<F>>,
    /// Ranges that overlap a changed prefix.
    touched: BTreeSet<F::Net>,
    notices: Vec<Notice<F>>,
}

impl<F: Family> Interests<F> {
    pub(super) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub(super) fn touch(&mut self, net: F::Net) {
        if !self.ranges.is_empty() {
            self.touched.extend(self.ranges.cover_keys(&net));
            self.touched.extend(self.ranges.children(&net).map(|(range, _)| range));
        }
    }

    pub(super) fn forget(&mut self, is_dead: impl Fn(&str) -> bool) {
        for registration in self.ranges.values_mut() {
            registration.targets.retain(|target| !is_dead(target));
        }
        self.ranges.retain(|_, registration| !registration.targets.is_empty());
    }
}

impl<F: Family> Table<F> {
    /// Looks `addr` up, and registers `target` for the widest range that has the same answer.
    pub fn register_interest(&mut self, target: &str, addr: F::Addr) -> Answer<F> {
        self.review_interests();
        let route = self.lookup(addr);
        let shortest = route.as_ref().map_or(0, |(net, _)| net.prefix_len());
        let mut ranges = (u32::from(shortest)..).map_while(|length| F::around(addr, length));
        let range = ranges.find(|&range| self.is_uniform(range)).unwrap_or(F::Net::from(addr));
        let new = || Registration { route: route.clone(), targets: BTreeSet::new() };
        self.interests.ranges.entry(range).or_insert_with(new).targets.insert(target.to_owned());
        Answer { range, route }
    }

    /// Returns whether there was such a registration.
    pub fn deregister_interest(&mut self, target: &str, range: F::Net) -> bool {
        let Some(registration) = self.interests.ranges.get_mut(&range) else { return false };
        let removed = registration.targets.remove(target);
        if registration.targets.is_empty() {
            self.interests.ranges.remove(&range);
        }
        removed
    }

    /// What askers must be told since the last call.
    pub fn take_notices(&mut self) -> Vec<Notice<F>> {
        self.review_interests();
        std::mem::take(&mut self.interests.notices)
    }

    /// Whether no winner lies strictly inside `range`.
    fn is_uniform(&self, range: F::Net) -> bool {
        self.entries
            .children(&range)
            .all(|(net, all)| net == range || self.view.winner(all).is_none())
    }

    fn review_interests(&mut self) {
        self.settle();
        while let Some(range) = self.interests.touched.pop_first() {
            let Some(Registration { route: old, targets }) = self.interests.ranges.remove(&range)
            else {
                continue;
            };
            let new = self.lookup(F::first(range));
            let prefix = |route: &Option<(F::Net, _)>| route.as_ref().map(|(net, _)| *net);
            let stands = prefix(&new) == prefix(&old) && self.is_uniform(range);
            if !stands || new != old {
                let route = new.clone().filter(|_| stands).map(|(_, route)| route);
                let notice = |target: &String| Notice {
                    target: target.clone(),
                    range,
                    route: route.clone(),
                };
                self.interests.notices.extend(targets.iter().map(notice));
            }
            if stands {
                self.interests.ranges.insert(range, Registration { route: new, targets });
            }
        }
    }
}
