//! `register_interest`: lookups whose caller is told when the result changes.

use std::collections::BTreeSet;

use prefix_trie::{Prefix, PrefixMap};
use xrl_interfaces::Family;

use super::store::RouteStore;
use crate::route::Route;

/// The route for an address, and the range of addresses that share it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterestLookup<F: Family> {
    pub range: F::Net,
    pub route: Option<(F::Net, Route<F>)>,
}

/// A change that a registered target must be told of.
#[derive(Debug, PartialEq, Eq)]
pub struct InterestUpdate<F: Family> {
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
    updates: Vec<InterestUpdate<F>>,
}

impl<F: Family> Interests<F> {
    pub(super) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// Notes that the routes for `net` may have changed.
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

    /// Looks `addr` up, and registers `target` for the widest range that has the same result.
    pub(super) fn register(
        &mut self,
        routes: &RouteStore<F>,
        target: &str,
        addr: F::Addr,
    ) -> InterestLookup<F> {
        self.review(routes);
        let route = routes.lookup(addr);
        let shortest = route.as_ref().map_or(0, |(net, _)| net.prefix_len());
        let mut ranges = (u32::from(shortest)..).map_while(|length| F::around(addr, length));
        let range =
            ranges.find(|&range| !routes.has_more_specific(range)).unwrap_or(F::Net::from(addr));

        let new = || Registration { route: route.clone(), targets: BTreeSet::new() };
        self.ranges.entry(range).or_insert_with(new).targets.insert(target.to_owned());
        InterestLookup { range, route }
    }

    /// Ends a registration, and returns whether there was one.
    pub(super) fn deregister(&mut self, target: &str, range: F::Net) -> bool {
        let Some(registration) = self.ranges.get_mut(&range) else { return false };
        let removed = registration.targets.remove(target);
        if registration.targets.is_empty() {
            self.ranges.remove(&range);
        }
        removed
    }

    pub(super) fn take_updates(&mut self, routes: &RouteStore<F>) -> Vec<InterestUpdate<F>> {
        self.review(routes);
        std::mem::take(&mut self.updates)
    }

    /// Looks each touched range up again. One that no longer has a single prefix is deregistered.
    fn review(&mut self, routes: &RouteStore<F>) {
        while let Some(range) = self.touched.pop_first() {
            let Some(Registration { route: old, targets }) = self.ranges.remove(&range) else {
                continue;
            };
            let new = routes.lookup(F::first(range));
            let prefix = |route: &Option<(F::Net, _)>| route.as_ref().map(|(net, _)| *net);
            let is_valid = prefix(&new) == prefix(&old) && !routes.has_more_specific(range);

            if !is_valid || new != old {
                let route = new.clone().filter(|_| is_valid).map(|(_, route)| route);
                let update = |target: &String| InterestUpdate {
                    target: target.clone(),
                    range,
                    route: route.clone(),
                };
                self.updates.extend(targets.iter().map(update));
            }
            if is_valid {
                self.ranges.insert(range, Registration { route: new, targets });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::store_with;
    use super::*;

    #[test]
    fn a_more_specific_route_ends_a_registration() {
        let (_, before) = store_with(&["172.16.0.0/16"]);
        let (_, after) = store_with(&["172.16.0.0/16", "172.16.5.0/24"]);
        let mut interests = Interests::default();
        let range = interests.register(&before, "bgp", [172, 16, 0, 1].into()).range;
        assert_eq!(range.to_string(), "172.16.0.0/16");

        interests.touch("172.16.5.0/24".parse().unwrap());
        let ended = InterestUpdate { target: "bgp".into(), range, route: None };
        assert_eq!(interests.take_updates(&after), [ended]);
        assert!(interests.is_empty());
    }
}
