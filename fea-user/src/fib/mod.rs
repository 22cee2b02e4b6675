//! One family's forwarding table, and what its two outputs have yet to get. No I/O.
//!
//! It holds the RIB's winners and, beside them, what else the kernel would forward by: other
//! people's routes, the router's own addresses, and neighbours. From these it derives a
//! [`Verdict`] for XDP and an [`Operation`] for the kernel, one changed prefix at a time.

mod plan;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use prefix_trie::{Prefix, PrefixMap};
use smallvec::SmallVec;
use xrl_interfaces::Family;

use crate::kernel::routes::{Change, Found, Nature, Operation, Priority};
use crate::kernel::{IfIndex, TableId, Version};
pub(crate) use plan::{Hop, Hops, Plan, Plans, Surroundings, Verdict};

/// A winner of the RIB.
#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub plan: Rc<Plan>,
    pub metric: u32,
}

/// Whether the kernel has a route of ours for a prefix, or will once the writer has caught up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mirrored {
    No,
    Yes,
    /// It has turned the route down, so XDP must not follow it either.
    Refused,
}

struct Entry {
    plan: Rc<Plan>,
    metric: u32,
    mirrored: Mirrored,
}

pub(crate) struct Fib<F: Family> {
    routes: PrefixMap<F::Net, Entry>,
    /// Routes that are not ours, in the local table, the main table and the one that we write to.
    foreign: PrefixMap<F::Net, SmallVec<[Found; 1]>>,
    /// Those whose MAC address is known.
    neighbours: BTreeSet<(F::Addr, IfIndex)>,
    table: TableId,
    xdp_backlog: BTreeSet<F::Net>,
    /// With whether the kernel has a route of ours there.
    kernel_backlog: BTreeMap<F::Net, bool>,
}

impl<F: Family> Fib<F> {
    pub(crate) fn new() -> Self {
        Self {
            routes: PrefixMap::new(),
            foreign: PrefixMap::new(),
            neighbours: BTreeSet::new(),
            table: TableId::MAIN,
            xdp_backlog: BTreeSet::new(),
            kernel_backlog: BTreeMap::new(),
        }
    }

    pub(crate) fn version() -> Version {
        Version::of(F::UNSPECIFIED)
    }

    pub(crate) fn len(&self) -> usize {
        self.routes.len()
    }

    pub(crate) fn table(&self) -> TableId {
        self.table
    }

    /// The prefixes that XDP, and the kernel, have yet to hear of.
    pub(crate) fn backlogs(&self) -> (usize, usize) {
        (self.xdp_backlog.len(), self.kernel_backlog.len())
    }

    /// The winner for exactly `net`, or with `longest` for the longest prefix that covers it.
    pub(crate) fn find(&self, net: F::Net, longest: bool) -> Option<(F::Net, Route)> {
        let (found, entry) =
            self.routes.get_lpm(&net).filter(|(found, _)| longest || *found == net)?;
        Some((found, Route { plan: Rc::clone(&entry.plan), metric: entry.metric }))
    }

    /// Every prefix that XDP may need an entry for, in no order, of which at least the first
    /// `count` that come after `last`.
    pub(crate) fn prefixes_after(
        &self,
        last: Option<F::Net>,
        count: usize,
    ) -> impl Iterator<Item = F::Net> {
        let from = last.unwrap_or_default();
        let ours = self.routes.iter_from(&from, last.is_none()).map(|(net, _)| net);
        let theirs = self.foreign.iter_from(&from, last.is_none()).map(|(net, _)| net);
        let hosts = self.neighbours.range((F::first(from), IfIndex(0))..);
        let hosts = hosts.map(|&(addr, _)| F::Net::from(addr)).filter(move |&net| Some(net) > last);
        ours.take(count).chain(theirs.take(count)).chain(hosts.take(count))
    }

    /// Whether somebody else's route is where ours for `net` would go.
    pub(crate) fn is_blocked(&self, net: F::Net) -> bool {
        let mut there = self.foreign.get(&net).into_iter().flatten();
        there.any(|route| !route.tagged && self.is_in_our_place(route))
    }

    /// Sets or deletes a winner. Returns whether there was one before.
    pub(crate) fn set(&mut self, net: F::Net, route: Option<Route>) -> bool {
        let old = match route {
            Some(Route { plan, metric }) => {
                self.routes.insert(net, Entry { plan, metric, mirrored: Mirrored::No })
            }
            None => self.routes.remove(&net),
        };
        self.kernel_backlog
            .entry(net)
            .or_insert(old.as_ref().is_some_and(|old| old.mirrored == Mirrored::Yes));
        self.touch(net);
        old.is_some()
    }

    pub(crate) fn clear(&mut self) {
        for net in self.routes.keys().collect::<Vec<_>>() {
            self.set(net, None);
        }
    }

    /// Queues a prefix for XDP, and the neighbours whose route it may be.
    fn touch(&mut self, net: F::Net) {
        self.xdp_backlog.insert(net);
        let within = (F::first(net), IfIndex(0))..=(F::last(net), IfIndex(u32::MAX));
        self.xdp_backlog.extend(self.neighbours.range(within).map(|&(addr, _)| F::Net::from(addr)));
    }

    /// Has our route for `net`, if there is one, written again.
    fn rewrite(&mut self, net: F::Net, present: Option<bool>) {
        if let Some(entry) = self.routes.get(&net) {
            let known = self.kernel_backlog.entry(net).or_insert(entry.mirrored == Mirrored::Yes);
            *known = present.unwrap_or(*known);
        }
        self.touch(net);
    }

    /// Writes again the routes whose plans are `concerned`, and those that the kernel refused.
    pub(crate) fn rewrite_where(&mut self, concerned: impl Fn(&Plan) -> bool) {
        let due = self
            .routes
            .iter()
            .filter(|(_, one)| one.mirrored == Mirrored::Refused || concerned(&one.plan));
        for net in due.map(|(net, _)| net).collect::<Vec<_>>() {
            self.rewrite(net, None);
        }
    }

    /// Queues everything for XDP, whose maps are new or whose limit has changed.
    pub(crate) fn refill_xdp(&mut self) {
        let hosts = self.neighbours.iter().map(|&(addr, _)| F::Net::from(addr));
        self.xdp_backlog.extend(self.routes.keys().chain(self.foreign.keys()).chain(hosts));
    }

    /// Writes all routes to another table. The caller empties the old one first.
    pub(crate) fn move_to(&mut self, table: TableId) {
        self.table = table;
        self.kernel_backlog = self.routes.keys().map(|net| (net, false)).collect();
    }

    pub(crate) fn set_neighbour(&mut self, addr: F::Addr, link: IfIndex, known: bool) {
        let changed = if known {
            self.neighbours.insert((addr, link))
        } else {
            self.neighbours.remove(&(addr, link))
        };
        if changed {
            self.xdp_backlog.insert(F::Net::from(addr));
        }
    }

    pub(crate) fn forget_neighbours(&mut self) {
        let hosts =
            std::mem::take(&mut self.neighbours).into_iter().map(|(addr, _)| F::Net::from(addr));
        self.xdp_backlog.extend(hosts);
    }

    /// Whether `route` is in the place that ours for the same prefix takes.
    fn is_in_our_place(&self, route: &Found) -> bool {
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
        if in_our_place && route.tagged && self.routes.contains_key(&net) {
            return self.rewrite(net, Some(true));
        }
        let is_replaced = |old: &Found| {
            let conditional = [old, &route].map(|one| one.nature == Nature::Conditional);
            replaces
                && (old.table, old.priority) == (route.table, route.priority)
                && conditional == [false; 2]
        };
        let known = self.foreign.entry(net).or_default();
        known.retain(|old| *old != route && !is_replaced(old));
        known.push(route);
        self.foreign_changed(net, &route, in_our_place.then_some(replaces));
    }

    /// Takes note of a route that somebody else has deleted, which may be ours.
    pub(crate) fn foreign_deleted(&mut self, net: F::Net, route: Found) {
        if let Some(known) = self.foreign.get_mut(&net) {
            known.retain(|old| *old != route);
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

    /// What the routes for exactly this prefix come to.
    fn own_verdict(&self, net: F::Net, world: &Surroundings<'_>) -> Option<Verdict> {
        let ours = self.routes.get(&net).filter(|entry| !entry.plan.is_connected());
        let theirs = self.foreign.get(&net).map_or(&[][..], SmallVec::as_slice);
        if theirs.iter().any(|route| route.nature == Nature::Conditional) {
            return Some(Verdict::Kernel);
        }
        // An earlier run's route is about to be replaced by ours.
        let rivals = theirs
            .iter()
            .filter(|route| ours.is_none() || !(route.tagged && self.is_in_our_place(route)));
        let best = rivals.clone().map(|route| route.priority).min();
        if let Some(ours) =
            ours.filter(|_| best.is_none_or(|best| best > Priority::ours(Self::version())))
        {
            return Some(if ours.mirrored == Mirrored::Refused {
                Verdict::Kernel
            } else {
                ours.plan.verdict(world)
            });
        }
        let mut winners = rivals.filter(|route| Some(route.priority) == best);
        Some(match (winners.next()?, winners.next()) {
            (Found { nature: Nature::OnLink, link: Some(link), .. }, None) => {
                Verdict::OnLink(*link)
            }
            _ => Verdict::Kernel,
        })
    }

    /// What XDP must hold for exactly this prefix.
    pub(crate) fn verdict(&self, net: F::Net, world: &Surroundings<'_>) -> Option<Verdict> {
        let own = self.own_verdict(net, world);
        // The kernel may consult the local table first, however long a prefix the main one has.
        let mut covering = self.foreign.cover_values(&net).flatten();
        if covering.any(|route| route.nature == Nature::Local) {
            return own.map(|_| Verdict::Local);
        }
        self.host_verdict(net, world).or(own)
    }

    /// A neighbour gets an entry of its own, if the best route to it ends on its link.
    fn host_verdict(&self, net: F::Net, world: &Surroundings<'_>) -> Option<Verdict> {
        let addr = F::first(net);
        let mut links = self.neighbours.range((addr, IfIndex(0))..=(addr, IfIndex(u32::MAX)));
        if F::Net::from(addr) != net || links.clone().next().is_none() {
            return None;
        }
        let mut covering: Vec<F::Net> =
            self.routes.cover_keys(&net).chain(self.foreign.cover_keys(&net)).collect();
        covering.sort_by_key(Prefix::prefix_len);
        let Verdict::OnLink(link) =
            covering.iter().rev().find_map(|&net| self.own_verdict(net, world))?
        else {
            return None;
        };
        let interface =
            world.links.get(link).filter(|_| links.any(|known| known.1 == link))?.name.clone();
        Some(Verdict::Forward([Hop { interface, gateway: Some(addr.into()) }].into()))
    }

    /// The next prefix whose entry in XDP may be out of date.
    pub(crate) fn next_for_xdp(&mut self) -> Option<F::Net> {
        self.xdp_backlog.pop_first()
    }

    pub(crate) fn skip_xdp(&mut self) {
        self.xdp_backlog.clear();
    }

    /// The next changes for the kernel, from up to `limit` prefixes.
    pub(crate) fn next_for_kernel(
        &mut self,
        limit: usize,
        world: &Surroundings<'_>,
    ) -> Vec<Change> {
        let mut actions = plan::Actions::default();
        let mut changes = Vec::new();
        for _ in 0..limit {
            let Some((net, present)) = self.kernel_backlog.pop_first() else { break };
            let (blocked, left_over) = self.claim_place(net);
            let entry = self.routes.get_mut(&net);
            let action = entry
                .as_ref()
                .filter(|_| !blocked)
                .and_then(|entry| actions.of(&entry.plan, world));
            if let Some(entry) = entry {
                if entry.mirrored == Mirrored::Refused {
                    self.xdp_backlog.insert(net);
                }
                entry.mirrored = if action.is_some() { Mirrored::Yes } else { Mirrored::No };
            }
            let operation = match (action, present || left_over) {
                (Some(action), true) => Operation::Replace(action),
                (Some(action), false) => Operation::Add(action),
                (None, true) => Operation::Delete,
                (None, false) => continue,
            };
            changes.push(Change { net: net.into(), table: self.table, operation });
        }
        changes
    }

    /// Says whether somebody else's route is in our place, and whether an earlier run's was, which
    /// we are now taking over.
    fn claim_place(&mut self, net: F::Net) -> (bool, bool) {
        let there = self
            .foreign
            .get(&net)
            .into_iter()
            .flatten()
            .filter(|route| self.is_in_our_place(route));
        let (left_over, others): (Vec<Found>, Vec<Found>) = there.partition(|route| route.tagged);
        let wanted = self.routes.get(&net).is_some_and(|entry| !entry.plan.is_connected());
        if wanted && !others.is_empty() {
            tracing::warn!(%net, "somebody else's route is in the kernel; ours waits until it is gone");
        }
        if let Some(known) = self.foreign.get_mut(&net).filter(|_| !left_over.is_empty()) {
            known.retain(|route| !left_over.contains(route));
            if known.is_empty() {
                self.foreign.remove(&net);
            }
            self.touch(net);
        }
        (!others.is_empty(), !left_over.is_empty())
    }

    /// Takes note that the kernel has no route of ours for `net`.
    pub(crate) fn refused(&mut self, net: F::Net) {
        if let Some(present) = self.kernel_backlog.get_mut(&net) {
            *present = false;
        } else if let Some(entry) = self.routes.get_mut(&net) {
            entry.mirrored = Mirrored::Refused;
            self.touch(net);
        }
    }
}
