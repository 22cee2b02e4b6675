//! The routes that others have put into the kernel's local table, its main table and ours.

use prefix_trie::PrefixMap;
use smallvec::SmallVec;
use xrl_interfaces::Family;

use crate::kernel::route::{KernelRoute, Priority, RouteKind};
use crate::kernel::{TableId, Version};

/// The table and the priority of our routes in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Placement {
    pub table: TableId,
    pub priority: Priority,
}

impl Placement {
    pub(super) fn new(table: TableId, version: Version) -> Self {
        Self { table, priority: Priority::ours(version) }
    }

    /// Whether `route` is where ours for the same prefix would go.
    pub(crate) fn holds(self, route: &KernelRoute) -> bool {
        (route.table, route.priority) == (self.table, self.priority)
            && route.kind != RouteKind::Conditional
    }

    /// Whether `route` is in a table that the FIB follows.
    pub(crate) fn is_followed(self, route: &KernelRoute) -> bool {
        [TableId::MAIN, TableId::LOCAL, self.table].contains(&route.table)
    }
}

#[derive(Default)]
pub(crate) struct ForeignRoutes<F: Family>(PrefixMap<F::Net, SmallVec<[KernelRoute; 1]>>);

impl<F: Family> ForeignRoutes<F> {
    pub(crate) fn at(&self, net: F::Net) -> &[KernelRoute] {
        self.0.get(&net).map_or(&[], SmallVec::as_slice)
    }

    pub(crate) fn by_prefix(&self) -> &PrefixMap<F::Net, SmallVec<[KernelRoute; 1]>> {
        &self.0
    }

    pub(super) fn add(&mut self, net: F::Net, route: KernelRoute, replaces: bool) {
        let is_replaced = |old: &KernelRoute| {
            // IPv6 announces a next hop that is added as the whole route, with all its next hops.
            let has_grown = Version::of_family::<F>() == Version::V6
                && route.link.is_none()
                && old.kind == RouteKind::Other
                && old.protocol == route.protocol;
            (replaces || has_grown)
                && (old.table, old.priority) == (route.table, route.priority)
                && ![old.kind, route.kind].contains(&RouteKind::Conditional)
        };
        let known = self.0.entry(net).or_default();
        known.retain(|old| !old.is(&route) && !is_replaced(old));
        known.push(route);
    }

    /// Returns whether any route was removed.
    pub(super) fn remove_where(
        &mut self,
        net: F::Net,
        is_due: impl Fn(&KernelRoute) -> bool,
    ) -> bool {
        let Some(known) = self.0.get_mut(&net) else { return false };
        let before = known.len();
        known.retain(|route| !is_due(route));

        let after = known.len();
        if after == 0 {
            self.0.remove(&net);
        }
        after < before
    }

    /// Whether a deletion may be of one next hop among several, which leaves us unable to tell what remains.
    pub(super) fn is_partial_deletion(&self, net: F::Net, route: &KernelRoute) -> bool {
        let place = |one: &KernelRoute| (one.table, one.priority, one.protocol);
        let known = self.at(net);
        known.iter().all(|old| !old.is(route)) && known.iter().any(|old| place(old) == place(route))
    }

    pub(super) fn select(
        &self,
        is_wanted: impl Fn(&KernelRoute) -> bool,
    ) -> Vec<(F::Net, KernelRoute)> {
        let all =
            self.0.iter().flat_map(|(net, routes)| routes.iter().map(move |&route| (net, route)));
        all.filter(|(_, route)| is_wanted(route)).collect()
    }

    /// The prefixes that are the router itself.
    pub(crate) fn local_prefixes(&self) -> impl Iterator<Item = F::Net> {
        let local =
            self.0.iter().filter(|(_, all)| all.iter().any(|one| one.kind == RouteKind::Local));
        local.map(|(net, _)| net)
    }

    /// Whether a prefix lies within one that is the router itself.
    pub(super) fn is_within_local(&self, net: F::Net) -> bool {
        self.0.cover_values(&net).flatten().any(|route| route.kind == RouteKind::Local)
    }
}
