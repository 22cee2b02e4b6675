//! What changes in the kernel do to one family's table.

use xrl_interfaces::Family;

use super::Table;
use crate::cache::{Change, KernelCache};
use crate::fib::groups::{GroupIdentity, MAIN_ORIGIN, Origin};
use crate::fib::learned::{LearnedRoute, LearningFilter};
use crate::fib::next_hops::{InterfaceState, NextHopSet};
use crate::kernel::neighbour::NeighbourKey;
use crate::kernel::route::{KernelRoute, RouteDetails, RouteKind};
use crate::kernel::{IfIndex, Version};

/// Whether we still know the kernel's routes after a change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SyncState {
    #[default]
    InSync,
    /// Routes that XDP leaves to the kernel may have gone, which the next comparison will find.
    NeedsComparison,
    /// Routes that XDP or the RIB has may have gone.
    NeedsResync,
}

impl<F: Family> Table<F> {
    pub(in crate::fib) fn follow(
        &mut self,
        change: &Change,
        cache: &KernelCache,
        interfaces: InterfaceState<'_>,
        learning: &LearningFilter,
    ) -> SyncState {
        let version = Version::of_family::<F>();
        let silent_loss =
            if learning.enabled { SyncState::NeedsResync } else { SyncState::NeedsComparison };
        match change {
            Change::LinkUp(name) => drop(self.interfaces_in_doubt.insert(name.clone())),
            Change::LinkDown { index, name, keeps_routes } => {
                self.interfaces_in_doubt.insert(name.clone());
                self.suspend_learned(|_, next_hops| next_hops.leaves_by(name));
                // The kernel drops IPv4 routes on link-down without sending RTM_DELROUTE.
                if version == Version::V4 && !keeps_routes {
                    self.forget_routes_on(*index, |route| {
                        route.kind != RouteKind::Local || route.broadcast
                    });
                }
                return silent_loss;
            }
            Change::NextHopObjectsLost(name) => {
                self.suspend_learned(|object, next_hops| {
                    object.is_some() && next_hops.leaves_by(name)
                });
                return SyncState::NeedsResync;
            }
            Change::NextHopObject(id) => {
                self.suspend_learned(|object, _| object == Some(*id));
                return SyncState::NeedsResync;
            }
            Change::AddressLost { link, version: lost } if *lost == version => {
                self.interfaces_in_doubt.insert(cache.links().name(*link));
                if version == Version::V4 {
                    // A route on any link goes with the address that is its preferred source.
                    self.suspend_learned(|_, _| true);
                    if !cache.links().has_ipv4_address(*link) {
                        self.forget_routes_on(*link, |route| route.kind != RouteKind::Local);
                    }
                    return silent_loss;
                }
            }
            Change::Links | Change::AddressLost { .. } => {}
            Change::Neighbour(key) => {
                self.set_host(
                    *key,
                    cache.neighbours().get(key).is_some_and(|one| one.mac.is_some()),
                );
            }
            Change::RouteAdded { route, replaces } => {
                self.route_added(route, *replaces, interfaces, learning);
            }
            Change::RouteDeleted { net, route } => {
                return F::net(*net)
                    .map_or(SyncState::InSync, |net| self.route_deleted(net, *route));
            }
            Change::Resynced => self.forget_kernel_state(),
        }
        SyncState::InSync
    }

    /// Resolves the groups again after the interfaces have changed.
    pub(in crate::fib) fn follow_interfaces(&mut self, interfaces: InterfaceState<'_>) {
        let in_doubt = std::mem::take(&mut self.interfaces_in_doubt);
        let is_in_doubt =
            |set: &NextHopSet| set.hops.iter().any(|hop| in_doubt.contains(&hop.interface));
        let changed = self.groups.resolve(interfaces, is_in_doubt);
        self.groups_changed(changed);
        self.changes.groups.extend(self.learned_groups.resolve(interfaces, |_| false));
        self.retry_refused();
    }

    /// Leaves the learned routes that are `in_doubt` to the kernel, until they are learned again.
    fn suspend_learned(&mut self, in_doubt: impl Fn(Option<u32>, &NextHopSet) -> bool) {
        self.changes.groups.extend(self.learned_groups.suspend(in_doubt));
    }

    fn route_added(
        &mut self,
        route: &RouteDetails,
        replaces: bool,
        interfaces: InterfaceState<'_>,
        learning: &LearningFilter,
    ) {
        let Some(net) = F::net(route.net) else { return };
        self.foreign_added(net, route.found, replaces);

        let action = route.action.as_ref().filter(|_| learning.accepts(&route.found));
        let learned = action.map(|action| {
            let next_hops = NextHopSet::of(action, interfaces.links);
            let identity = match route.object {
                Some(id) => GroupIdentity::Object(id, next_hops.clone()),
                None => GroupIdentity::Fixed(next_hops.clone()),
            };
            let origin = Origin { protocol: MAIN_ORIGIN, distance: 0 };
            let group = self.learned_groups.share(identity, origin, &next_hops, interfaces);
            LearnedRoute::new(&route.found, group, route.exact)
        });
        if self.routes.learned.set(net, &route.found, learned) {
            self.touch(net);
        }
    }

    fn route_deleted(&mut self, net: F::Net, route: KernelRoute) -> SyncState {
        let is_partial = self.routes.foreign.is_partial_deletion(net, &route)
            || self.routes.learned.has_other_than(net, &route);
        self.routes.learned.set(net, &route, None);
        self.foreign_deleted(net, route);
        if is_partial { SyncState::NeedsResync } else { SyncState::InSync }
    }

    /// Takes note of a route that somebody else has put into the kernel.
    pub(in crate::fib) fn foreign_added(
        &mut self,
        net: F::Net,
        route: KernelRoute,
        replaces: bool,
    ) {
        let placement = self.routes.placement;
        if !placement.is_followed(&route) {
            return;
        }
        if placement.holds(&route) && route.is_tagged() && self.routes.winners.contains_key(&net) {
            return self.rewrite(net, Some(true));
        }
        self.routes.foreign.add(net, route, replaces);
        self.foreign_changed(net, &route, replaces);
    }

    /// Takes note of a route that somebody else has deleted, which may be ours.
    pub(in crate::fib) fn foreign_deleted(&mut self, net: F::Net, route: KernelRoute) {
        self.routes.foreign.remove_where(net, |old| old.is(&route));
        // A multipath route may have lost just one next hop, so ours counts as still there.
        self.foreign_changed(net, &route, false);
    }

    fn foreign_changed(&mut self, net: F::Net, route: &KernelRoute, has_replaced: bool) {
        if self.routes.placement.holds(route) {
            self.rewrite(net, has_replaced.then_some(false));
        } else {
            self.touch(net);
        }

        if route.kind == RouteKind::Local {
            let ours = self.routes.winners.within(net);
            let theirs = self.routes.foreign.by_prefix().children(&net).map(|(net, _)| net);
            self.changes.for_xdp.extend(ours.chain(theirs));
            self.changes.local_prefixes = true;
        }
    }

    fn forget_routes_on(&mut self, link: IfIndex, is_gone: impl Fn(&KernelRoute) -> bool) {
        for (net, route) in
            self.routes.foreign.select(|route| route.link == Some(link) && is_gone(route))
        {
            self.foreign_deleted(net, route);
        }
    }

    /// Forgets all that was known of the kernel, and has every route of ours written again.
    fn forget_kernel_state(&mut self) {
        let hosts = std::mem::take(&mut self.routes.hosts);
        self.changes.for_xdp.extend(hosts.into_iter().map(|(addr, _)| F::Net::from(addr)));
        for (net, route) in self.routes.foreign.select(|_| true) {
            self.foreign_deleted(net, route);
        }
        for net in self.routes.learned.clear() {
            self.touch(net);
        }
        self.groups_changed(self.groups.all().cloned().collect());
    }

    /// Forgets other people's routes for a prefix, and has ours written again. The caller then adds
    /// those that the kernel has.
    pub(in crate::fib) fn reset_prefix(&mut self, net: F::Net) {
        for route in self.routes.foreign.at(net).to_vec() {
            self.route_deleted(net, route);
        }
        self.rewrite(net, Some(false));
    }

    pub(in crate::fib) fn set_host(&mut self, (link, addr): NeighbourKey, is_resolved: bool) {
        let Some(addr) =
            F::addr(addr).filter(|&addr| F::can_be_next_hop(addr) && !F::is_link_local(addr))
        else {
            return;
        };
        let hosts = &mut self.routes.hosts;
        let has_changed =
            if is_resolved { hosts.insert((addr, link)) } else { hosts.remove(&(addr, link)) };
        if has_changed {
            self.changes.for_xdp.insert(F::Net::from(addr));
        }
    }
}
