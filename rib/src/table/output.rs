//! The methods of [`Table`] that report its routes: lookups, listings, and changes for other processes.

use prefix_trie::Prefix;
use xrl::Instance;
use xrl_interfaces::Family;

use super::listing::prefix_routes;
use super::{
    Batch, InterestLookup, InterestUpdate, NextHopUpdate, PrefixRoutes, Subscription, Table,
};
use crate::route::{Metric, Path, ProtocolRoute, Route, Target};

impl<F: Family> Table<F> {
    /// The winner of the longest prefix that covers `addr` and has one.
    pub fn lookup(&mut self, addr: F::Addr) -> Option<(F::Net, Route<F>)> {
        self.resolve_next_hops();
        self.routes.lookup(addr)
    }

    /// The processes that have a route for exactly this prefix.
    pub fn owners(&self, net: F::Net) -> impl Iterator<Item = &Instance> {
        let candidates = self.routes.get(net).iter();
        candidates.filter_map(|one| self.routes.selector.origins.get(one.origin).owner.as_ref())
    }

    /// The prefixes within `range`, in order, and only those that come `after` one.
    pub fn within(
        &self,
        range: F::Net,
        after: Option<F::Net>,
    ) -> impl Iterator<Item = PrefixRoutes<'_, F>> {
        let rest = self.routes.iter_from(after.unwrap_or(range), after.is_none());
        rest.take_while(move |(net, _)| range.contains(net))
            .map(|entry| prefix_routes(&self.routes.selector, &self.resolver, entry))
    }

    /// The prefixes that contain `net`, the shortest first.
    pub fn covering(&self, net: F::Net) -> Vec<PrefixRoutes<'_, F>> {
        let covering = self.routes.cover(net);
        covering.map(|entry| prefix_routes(&self.routes.selector, &self.resolver, entry)).collect()
    }

    /// The router that a path leads to, unless the destination is on its link.
    pub fn gateway(&self, path: &Path<F>) -> Option<F::Addr> {
        (!self.resolver.links().is_on_link(path)).then_some(path.neighbour)
    }

    pub fn subscribe(&mut self, subscription: Subscription<F>) {
        self.subscriptions.add(subscription);
    }

    pub fn unsubscribe(&mut self, target: &str, cookie: &str) {
        self.subscriptions.remove(target, cookie);
    }

    /// Looks at up to `limit` prefixes for a subscriber. Returns nothing if it is up to date.
    pub fn next_batch(&mut self, target: &str, cookie: &str, limit: usize) -> Option<Batch<F>> {
        self.resolve_next_hops();
        self.subscriptions.next_batch(&self.routes, target, cookie, limit)
    }

    /// Looks `addr` up, and registers `target` for the widest range that has the same result.
    pub fn register_interest(&mut self, target: &str, addr: F::Addr) -> InterestLookup<F> {
        self.resolve_next_hops();
        self.interests.register(&self.routes, target, addr)
    }

    /// Ends a registration, and returns whether there was one.
    pub fn deregister_interest(&mut self, target: &str, range: F::Net) -> bool {
        self.interests.deregister(target, range)
    }

    /// What the targets that registered an interest must be told since the last call.
    pub fn take_interest_updates(&mut self) -> Vec<InterestUpdate<F>> {
        self.resolve_next_hops();
        self.interests.take_updates(&self.routes)
    }

    /// Begins or ends the tracking of a next hop for a target.
    pub fn watch(&mut self, target: &str, gateway: F::Addr, wanted: bool) {
        let old_group = if wanted {
            let route = ProtocolRoute::single(Target::Gateway(gateway), Metric(0));
            let group = self.acquire_group(&route.hops);
            self.tracker.insert(target, gateway, group)
        } else {
            self.tracker.remove(target, gateway)
        };
        if let Some(group) = old_group {
            self.resolver.release(group);
        }
    }

    /// What the targets that track next hops must be told since the last call.
    pub fn take_next_hop_updates(&mut self) -> Vec<NextHopUpdate<F>> {
        self.resolve_next_hops();
        self.tracker.take_updates(|gateway| self.resolver.metric_to(&self.routes, gateway))
    }
}
