//! One family's table, and what the RIB does to it.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use ipnet::IpNet;
use xrl_interfaces::Family;

use super::changes::Changes;
use super::foreign::Placement;
use super::groups::{GroupIdentity, NextHopGroup, NextHopGroups, Origin};
use super::learned::LearnedRoutes;
use super::next_hops::{InterfaceState, NextHopSet};
use super::routes::Routes;
use super::shared_routes::Route;
use super::winners::{InKernel, Rescan, Winner};
use crate::kernel::link::IfName;
use crate::kernel::route::Action;
use crate::kernel::{TableId, Version};

mod kernel_input;
mod kernel_output;

pub(crate) use kernel_input::SyncState;
pub(crate) use kernel_output::Conflict;
use kernel_output::Mirror;

#[derive(Default)]
pub(crate) struct Table<F: Family> {
    routes: Routes<F>,
    groups: NextHopGroups,
    /// The groups of learned routes, which no RIB's death makes stale.
    learned_groups: NextHopGroups,
    rescan: Rescan<F>,
    /// The interfaces whose routes the kernel may have dropped, or may now take.
    interfaces_in_doubt: BTreeSet<IfName>,
    mirror: Mirror<F>,
    /// When the stale routes go.
    sweep_at: Option<Instant>,
    pub changes: Changes<F>,
}

impl<F: Family> Table<F> {
    pub(crate) fn routes(&self) -> &Routes<F> {
        &self.routes
    }

    /// The learned routes, for the part that sends them to the RIB.
    pub(crate) fn learned_mut(&mut self) -> &mut LearnedRoutes<F> {
        &mut self.routes.learned
    }

    /// How many prefixes XDP has yet to hear of. A rescan counts as one more.
    pub(crate) fn xdp_backlog(&self) -> usize {
        self.changes.for_xdp.len() + usize::from(self.rescan.is_on())
    }

    /// Finds or makes the group for a route of the RIB.
    pub(crate) fn group(
        &mut self,
        identity: GroupIdentity,
        origin: Origin<'_>,
        next_hops: &NextHopSet,
        interfaces: InterfaceState<'_>,
    ) -> Rc<NextHopGroup> {
        self.groups.share(identity, origin, next_hops, interfaces)
    }

    /// Gives all routes of one of the RIB's sets these next hops.
    pub(crate) fn move_set(
        &mut self,
        set: u64,
        next_hops: &NextHopSet,
        interfaces: InterfaceState<'_>,
    ) {
        let changed = self.groups.move_set(set, next_hops, interfaces);
        self.groups_changed(changed);
    }

    /// XDP follows a changed group at once. Its prefixes are looked at later.
    fn groups_changed(&mut self, groups: Vec<Rc<NextHopGroup>>) {
        for group in &groups {
            self.rescan.request(group);
        }
        self.changes.groups.extend(groups);
    }

    /// Sets or deletes a winner. Returns whether there was one before.
    pub(crate) fn set(&mut self, net: F::Net, route: Option<Route>) -> bool {
        self.changes.latest = Some(net);
        self.touch(net);

        let winners = &mut self.routes.winners;
        let old = match route {
            Some(route) => {
                let is_same_in_kernel = |old: Winner<'_>| {
                    old.in_kernel == InKernel::Yes
                        && !self.rescan.is_on()
                        && old.group.resolution().action == route.group.resolution().action
                };
                if winners.get(&net).is_some_and(is_same_in_kernel) {
                    winners.insert(net, route, InKernel::Yes);
                    return true;
                }
                winners.insert(net, route, InKernel::No)
            }
            None => winners.remove(net),
        };
        self.mirror.refused.remove(&net);
        winners.enqueue(net, old == Some(InKernel::Yes));
        old.is_some()
    }

    /// Deletes the winners whose group `is_due`, and returns how many there were.
    pub(crate) fn remove_where(&mut self, is_due: impl Fn(&NextHopGroup) -> bool) -> usize {
        let due = self.routes.winners.after(None).filter(|(_, winner)| is_due(winner.group));
        let due: Vec<_> = due.map(|(net, _)| net).collect();
        for &net in &due {
            self.set(net, None);
        }
        due.len()
    }

    /// Queues a prefix for the readers, and for XDP the neighbours whose route it may be.
    fn touch(&mut self, net: F::Net) {
        self.changes.add(net);
        self.changes.for_xdp.extend(self.routes.hosts_within(net));
    }

    /// Queues everything for XDP, whose maps are new to us and hold the prefixes `in_maps`.
    pub(crate) fn refill_xdp(&mut self, in_maps: impl Iterator<Item = F::Net>) {
        let hosts = self.routes.hosts_within(F::Net::default());
        self.changes.for_xdp.extend(self.routes.prefixes().chain(hosts).chain(in_maps));
    }

    /// Writes all routes to another table of the kernel. The caller empties the old one first.
    pub(crate) fn move_to(&mut self, table: TableId) {
        self.routes.placement = Placement::new(table, Version::of_family::<F>());
        self.routes.winners.enqueue_all();
    }

    /// Takes on the routes that an earlier run has left in the kernel, where there is no winner.
    /// They go after `stale_time`, unless they are announced again.
    pub(crate) fn adopt_retained(
        &mut self,
        routes: &[(IpNet, Action)],
        stale_time: Duration,
        interfaces: InterfaceState<'_>,
    ) {
        let mut groups = HashMap::<&Action, Rc<NextHopGroup>>::default();
        for (net, action) in routes.iter().filter_map(|(net, action)| Some((F::net(*net)?, action)))
        {
            if let Some(is_in_kernel) = self.routes.winners.queued_mut(net) {
                *is_in_kernel = true;
            } else {
                let make =
                    || self.groups.retained(NextHopSet::of(action, interfaces.links), interfaces);
                let group = Rc::clone(groups.entry(action).or_insert_with(make));
                self.routes.winners.insert(net, Route { group, metric: 0 }, InKernel::Yes);
            }
            self.touch(net);
        }
        self.sweep_at.get_or_insert(Instant::now() + stale_time);
    }

    /// Marks all winners as stale, since the RIB has died. They go after `retention`.
    pub(crate) fn make_stale(&mut self, retention: Duration) {
        // A RIB that keeps dying does not keep routes alive by that.
        let earlier = self.sweep_at.filter(|_| self.stale_routes() > 0 && !retention.is_zero());
        self.groups.make_stale();
        self.sweep_at = earlier.or(Some(Instant::now() + retention));
    }

    pub(crate) fn stale_routes(&self) -> usize {
        self.groups.stale_routes()
    }

    pub(crate) fn sweep_stale_soon(&mut self) {
        self.sweep_at = Some(Instant::now());
    }

    pub(crate) fn sweep_stale_if_due(&mut self) {
        if self.sweep_at.take_if(|at| *at <= Instant::now()).is_some() && self.stale_routes() > 0 {
            let count = self.remove_where(NextHopGroup::is_stale);
            tracing::info!("removed {count} {} routes that were not announced again", F::NAME);
        }
    }
}
