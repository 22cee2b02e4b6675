//! One routing table: one family, unicast or multicast. It does no I/O.
//!
//! ```text
//! Distances, GracefulRestart ─► RouteStore ─► Resolver ─► Selector ─┬─► Subscriptions
//!                                                                   ├─► Interests
//!                                                                   └─► NextHopTracker
//! ```
//!
//! Each part owns its state, and only [`Table`] passes data from one to the next. Its methods that
//! change routes are in this file, and those that report them are in `output.rs`.

mod candidate_lists;
mod deprecated;
mod distances;
mod error;
#[cfg(test)]
mod fixtures;
mod groups;
mod interest;
mod listing;
mod origins;
mod output;
mod resolver;
mod restart;
mod selector;
mod store;
mod subscription;
#[cfg(test)]
mod tests;
mod tracking;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use xrl::Instance;
use xrl_interfaces::Family;

use crate::links::Links;
use crate::route::{Distance, Metric, NextHops, Origin, ProtocolRoute, Scope, Target};
pub use deprecated::*;
use distances::Distances;
pub use error::TableError;
use error::check_route;
use groups::GroupId;
use interest::Interests;
pub use interest::{InterestLookup, InterestUpdate};
pub use listing::{PrefixRoutes, RouteStatus};
pub use origins::CONNECTED;
use origins::{OriginId, check_name};
use resolver::Resolver;
use restart::GracefulRestart;
use selector::{Candidate, Selector};
pub use selector::{GroupUpdate, Source};
use store::RouteStore;
use subscription::Subscriptions;
pub use subscription::{Batch, Change, ProtocolFilter, Subscription};
use tracking::NextHopTracker;
pub use tracking::NextHopUpdate;

/// What must be true before a route is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Absent,
    Present,
    Either,
}

#[derive(Default)]
pub struct Table<F: Family> {
    distances: Distances,
    restart: GracefulRestart,
    routes: RouteStore<F>,
    resolver: Resolver<F>,
    subscriptions: Subscriptions<F>,
    /// The changed groups that the subscriber which follows groups has not been told of.
    group_updates: Vec<GroupUpdate<F>>,
    interests: Interests<F>,
    tracker: NextHopTracker<F>,
}

/// A table whose next-hop groups are resolved again. Its routes follow when this is dropped.
pub struct PendingResolution<'a, F: Family> {
    table: &'a mut Table<F>,
    selector: Option<Selector<F>>,
}

impl<F: Family> PendingResolution<'_, F> {
    /// What the subscriber that follows groups must be told, ahead of its next batch.
    pub fn take_group_updates(&mut self) -> Vec<GroupUpdate<F>> {
        std::mem::take(&mut self.table.group_updates)
    }
}

impl<F: Family> Drop for PendingResolution<'_, F> {
    fn drop(&mut self) {
        if let Some(selector) = self.selector.take() {
            self.table.replace_selector(selector);
        }
    }
}

/// Origins and their distances.
impl<F: Family> Table<F> {
    pub fn origins(&self) -> impl Iterator<Item = &Origin> {
        self.routes.selector.origins.iter().map(|(_, origin)| &**origin)
    }

    /// Makes an origin table. A new instance of the same class takes its predecessor's over.
    pub fn add_origin(
        &mut self,
        protocol: &str,
        scope: Scope,
        owner: Instance,
    ) -> Result<(), TableError> {
        check_name(protocol)?;
        if let Some((id, origin)) = self.routes.selector.origins.find(protocol) {
            match &origin.owner {
                Some(old) if *old == owner && origin.scope == scope => return Ok(()),
                Some(old) if old.class != owner.class || *old == owner => {
                    return Err(TableError::TableTaken(protocol.to_owned()));
                }
                _ if origin.scope == scope => {
                    self.change_owner(id, Some(owner));
                    return Ok(());
                }
                _ => self.drop_origin(id),
            }
        }
        let distance = self.distance(protocol);
        let origin = Origin { protocol: protocol.to_owned(), scope, distance, owner: Some(owner) };
        self.routes.selector.origins.add(origin)
    }

    pub fn remove_origin(&mut self, protocol: &str) -> Result<(), TableError> {
        self.drop_origin(self.writable(protocol)?);
        Ok(())
    }

    fn drop_origin(&mut self, id: OriginId) {
        self.withdraw_where(id, |_| true);
        self.routes.selector.origins.remove(id);
        self.restart.forget(id);
    }

    fn writable(&self, protocol: &str) -> Result<OriginId, TableError> {
        self.routes.selector.origins.writable(protocol)
    }

    pub fn distances(&self) -> &BTreeMap<String, Distance> {
        self.distances.all()
    }

    pub fn distance(&self, protocol: &str) -> Distance {
        self.distances.get(protocol)
    }

    pub fn set_distance(&mut self, protocol: &str, distance: Distance) -> Result<(), TableError> {
        self.distances.set(protocol, distance)?;
        self.apply_distance(protocol);
        Ok(())
    }

    /// Gives a protocol its default distance again.
    pub fn reset_distance(&mut self, protocol: &str) -> Result<(), TableError> {
        self.distances.reset(protocol)?;
        self.apply_distance(protocol);
        Ok(())
    }

    fn apply_distance(&mut self, protocol: &str) {
        let Some((id, _)) = self.routes.selector.origins.find(protocol) else { return };
        let mut selector = self.routes.selector.clone();
        selector.origins.update(id, |origin| origin.distance = self.distances.get(protocol));
        self.replace_selector(selector);
        self.resolver.invalidate();
    }
}

/// Routes and links.
impl<F: Family> Table<F> {
    /// Whether [`Self::set`] would succeed, so that a call on two tables changes both or neither.
    pub fn check(
        &self,
        protocol: &str,
        net: F::Net,
        route: Option<&ProtocolRoute<F>>,
        expect: Expect,
    ) -> Result<(), TableError> {
        let id = self.writable(protocol)?;
        route.map_or(Ok(()), check_route)?;
        let present = self.routes.candidate(net, id);
        match expect {
            Expect::Absent if present.is_some_and(|one| !one.stale) => Err(TableError::Exists),
            Expect::Present if present.is_none() => Err(TableError::Missing),
            _ => Ok(()),
        }
    }

    /// Adds, replaces or, with `None`, withdraws a protocol's route.
    pub fn set(
        &mut self,
        protocol: &str,
        net: F::Net,
        route: Option<&ProtocolRoute<F>>,
        expect: Expect,
    ) -> Result<(), TableError> {
        self.check(protocol, net, route, expect)?;
        self.store(self.writable(protocol)?, net, route);
        Ok(())
    }

    /// Checks that [`Self::set_among`] would accept each of the routes from each of the protocols.
    pub fn check_batch(
        &self,
        protocols: &[&str],
        routes: &[ProtocolRoute<F>],
    ) -> Result<(), TableError> {
        protocols.iter().try_for_each(|protocol| self.writable(protocol).map(drop))?;
        routes.iter().try_for_each(check_route)
    }

    /// Gives a network one protocol's route, or none, and takes away those of the other `protocols`.
    pub fn set_among(
        &mut self,
        protocols: &[&str],
        net: F::Net,
        route: Option<(&str, &ProtocolRoute<F>)>,
    ) -> Result<(), TableError> {
        if let Some((protocol, route)) = route {
            check_route(route)?;
            self.store(self.writable(protocol)?, net, Some(route));
        }

        let kept = route.map(|(protocol, _)| protocol);
        for &other in protocols.iter().filter(|&&other| Some(other) != kept) {
            let id = self.writable(other)?;
            if self.routes.candidate(net, id).is_some() {
                self.store(id, net, None);
            }
        }
        Ok(())
    }

    fn store(&mut self, origin: OriginId, net: F::Net, route: Option<&ProtocolRoute<F>>) {
        let candidate = route.map(|route| Candidate {
            origin,
            group: self.acquire_group(&route.hops),
            metric: route.metric,
            tag: route.tag,
            stale: false,
        });
        let replaced = self.routes.replace(net, origin, candidate, |candidates, selector| {
            self.subscriptions.note(net, candidates, selector);
        });
        self.interests.touch(net);

        if let Some(replaced) = replaced {
            self.resolver.release(replaced.group);
        }
        if self.routes.selector.origins.is_interior(origin) {
            self.resolver.invalidate_within(net);
        }
    }

    fn withdraw_where(&mut self, id: OriginId, is_due: impl Fn(&Candidate) -> bool) {
        let due = self.routes.matching(|one| one.origin == id && is_due(one));
        for net in due.map(|(net, _)| net).collect::<Vec<_>>() {
            self.store(id, net, None);
        }
    }

    /// Follows the interfaces, and with them the connected routes.
    pub fn set_links(&mut self, links: &Links<F>) {
        let old = self.resolver.set_links(links.clone());
        for net in old.subnets().keys().filter(|net| !links.subnets().contains_key(net)) {
            self.store(OriginId::CONNECTED, net, None);
        }
        for (net, path) in links.subnets() {
            if old.subnets().get(&net) != Some(path) {
                let target = Target::Interface(Rc::clone(&path.port), path.neighbour);
                self.store(
                    OriginId::CONNECTED,
                    net,
                    Some(&ProtocolRoute::single(target, Metric(0))),
                );
            }
        }
    }
}

/// Next-hop resolution.
impl<F: Family> Table<F> {
    fn acquire_group(&mut self, hops: &NextHops<F>) -> GroupId {
        let (id, new_resolution) = self.resolver.acquire(&self.routes, hops);
        if let Some(resolution) = new_resolution {
            self.routes.selector.add_group(id, resolution);
        }
        id
    }

    /// Resolves all next hops again, if anything on which they depend has changed.
    pub fn resolve_next_hops(&mut self) {
        drop(self.begin_resolving());
    }

    /// Does the quick half of [`Self::resolve_next_hops`], which does not look at each route.
    pub fn begin_resolving(&mut self) -> PendingResolution<'_, F> {
        let Some(resolutions) = self.resolver.resolve_all(&self.routes) else {
            return PendingResolution { table: self, selector: None };
        };
        self.tracker.invalidate();

        let mut selector = self.routes.selector.clone();
        let are_updates_wanted = self.subscriptions.any(true);
        for (id, resolution) in resolutions {
            let update = selector.set_resolution(id, resolution);
            self.group_updates.extend(update.filter(|_| are_updates_wanted));
        }
        PendingResolution { table: self, selector: Some(selector) }
    }

    /// Switches to other distances or resolutions, noting every route that this may change.
    fn replace_selector(&mut self, new: Selector<F>) {
        let old = &self.routes.selector;
        // A change of paths alone does not concern a subscriber that follows groups.
        for follows_groups in [true, false] {
            let has_interests = !follows_groups && !self.interests.is_empty();
            if !has_interests && !self.subscriptions.any(follows_groups) {
                continue;
            }
            let Some(differs) = old.difference(&new, !follows_groups) else { continue };
            for (net, candidates) in self.routes.matching(differs) {
                self.subscriptions.note_for(follows_groups, net, candidates, old);
                if has_interests {
                    self.interests.touch(net);
                }
            }
        }
        self.routes.selector = new;
    }
}

/// Dead processes and their stale routes.
impl<F: Family> Table<F> {
    /// Forgets a process that has died. Its routes are stale until [`Self::retain_for`] sweeps them.
    pub fn forget(&mut self, dead: &Instance) {
        let is_dead = |name: &str| name == dead.name || name == dead.class;
        let origins = self.routes.selector.origins.iter();
        let owned = origins
            .filter(|(_, origin)| origin.owner.as_ref().is_some_and(|owner| is_dead(&owner.name)));
        for id in owned.map(|(id, _)| id).collect::<Vec<_>>() {
            self.change_owner(id, None);
        }

        self.subscriptions.forget(is_dead);
        self.interests.forget(is_dead);
        for group in self.tracker.forget(is_dead) {
            self.resolver.release(group);
        }
    }

    /// Gives an origin another owner, or none, which makes its routes stale.
    fn change_owner(&mut self, id: OriginId, owner: Option<Instance>) {
        self.routes.mark_stale(id);
        self.routes.selector.origins.update(id, |origin| origin.owner = owner);
        self.restart.begin(id);
    }

    /// Whether some stale routes are waiting for [`Self::retain_for`] to set their deadline.
    pub fn needs_retention_time(&self) -> bool {
        self.restart.lacks_deadlines()
    }

    /// Sets the deadline of the routes that have just become stale, and sweeps those that are due.
    pub fn retain_for(&mut self, time: Duration, now: Instant) {
        for id in self.restart.expire(time, now) {
            self.sweep(id);
        }
    }

    pub fn has_stale_routes(&self) -> bool {
        self.restart.has_stale_routes()
    }

    pub fn next_sweep(&self) -> Option<Instant> {
        self.restart.next_deadline()
    }

    /// Takes a protocol's end-of-RIB, and sweeps the stale routes that it has not announced again.
    pub fn finish(&mut self, protocol: &str) -> Result<(), TableError> {
        let id = self.writable(protocol)?;
        if self.restart.finish(id) {
            self.sweep(id);
        }
        Ok(())
    }

    /// Whether every protocol has sent its end-of-RIB.
    pub fn is_finished(&self) -> bool {
        self.routes.selector.origins.iter().all(|(id, _)| self.restart.is_finished(id))
    }

    fn sweep(&mut self, id: OriginId) {
        if self.routes.selector.origins.get(id).owner.is_some() {
            self.withdraw_where(id, |one| one.stale);
        } else {
            self.drop_origin(id);
        }
    }
}
