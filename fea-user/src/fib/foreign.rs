//! The routes that others have put into the kernel.

use xrl_interfaces::Family;

use super::Fib;
use crate::kernel::routes::{Found, Nature, Priority};
use crate::kernel::{TableId, Version};

impl<F: Family> Fib<F> {
    /// Whether `route` is in the place that ours for the same prefix takes.
    pub(super) fn is_in_our_place(&self, route: &Found) -> bool {
        route.table == self.table
            && route.priority == Priority::ours(Self::version())
            && route.nature != Nature::Conditional
    }

    /// Takes note of a route that somebody else has put into the kernel.
    pub(crate) fn foreign_added(&mut self, net: F::Net, route: Found, replaces: bool) {
        if ![TableId::MAIN, TableId::LOCAL, self.table].contains(&route.table) {
            return;
        }
        let in_our_place = self.is_in_our_place(&route);
        if in_our_place && route.is_tagged() && self.routes.contains_key(&net) {
            return self.rewrite(net, Some(true));
        }
        let is_replaced = |old: &Found| {
            let conditional = [old, &route].map(|one| one.nature == Nature::Conditional);
            // IPv6 announces a hop that is added as the whole route, with all its hops.
            let has_grown = Self::version() == Version::V6
                && route.link.is_none()
                && old.nature == Nature::Other
                && old.installer == route.installer;
            (replaces || has_grown)
                && (old.table, old.priority) == (route.table, route.priority)
                && conditional == [false; 2]
        };
        let known = self.foreign.entry(net).or_default();
        known.retain(|old| !old.is(&route) && !is_replaced(old));
        known.push(route);
        self.foreign_changed(net, &route, in_our_place.then_some(replaces));
    }

    /// Whether a deletion that we have heard of may be of one hop among several, which leaves us
    /// unable to tell what remains.
    pub(crate) fn is_partial_deletion(&self, net: F::Net, route: &Found) -> bool {
        let mut known = self.foreign.get(&net).into_iter().flatten();
        known.clone().all(|old| !old.is(route))
            && known.any(|old| {
                (old.table, old.priority, old.installer)
                    == (route.table, route.priority, route.installer)
            })
    }

    /// Takes note of a route that somebody else has deleted, which may be ours.
    pub(crate) fn foreign_deleted(&mut self, net: F::Net, route: Found) {
        if let Some(known) = self.foreign.get_mut(&net) {
            known.retain(|old| !old.is(&route));
            if known.is_empty() {
                self.foreign.remove(&net);
            }
        }
        // A multipath route may have lost just one hop, so ours counts as still there.
        self.foreign_changed(net, &route, self.is_in_our_place(&route).then_some(false));
    }

    /// `displaced` is there if the route is in our place, and says whether it has overwritten ours.
    fn foreign_changed(&mut self, net: F::Net, route: &Found, displaced: Option<bool>) {
        match displaced {
            Some(displaced) => self.rewrite(net, displaced.then_some(false)),
            None => self.touch(net),
        }
        if route.nature == Nature::Local {
            let (ours, theirs) = (self.routes.children(&net), self.foreign.children(&net));
            self.xdp_backlog.extend(ours.map(|(net, _)| net).chain(theirs.map(|(net, _)| net)));
        }
    }

    /// Forgets the foreign routes that are `gone`, which the kernel may drop without a word.
    pub(crate) fn forget_foreign(&mut self, gone: impl Fn(&Found) -> bool) {
        let all = self
            .foreign
            .iter()
            .flat_map(|(net, routes)| routes.iter().map(move |&route| (net, route)));
        for (net, route) in all.filter(|(_, route)| gone(route)).collect::<Vec<_>>() {
            self.foreign_deleted(net, route);
        }
    }

    /// The prefixes that are the router itself.
    pub(crate) fn local_prefixes(&self) -> impl Iterator<Item = F::Net> {
        let local = self
            .foreign
            .iter()
            .filter(|(_, all)| all.iter().any(|one| one.nature == Nature::Local));
        local.map(|(net, _)| net)
    }
}
