//! Next-hop resolution.
//!
//! A gateway on a connected subnet is a neighbour. Any other resolves recursively, through the best
//! usable interior route of the longest prefix that covers it. Gateways that would resolve through
//! themselves are set aside and the rest are resolved without them, so the result does not depend on
//! the order in which routes arrived.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use xrl_interfaces::Family;

use super::groups::{GroupId, NextHopGroups, Reachability, gateways_of};
use super::selector::{Candidate, Resolution};
use super::store::RouteStore;
use crate::links::Links;
use crate::route::{Metric, NextHop, NextHops, Path, Paths, Target, Unusable};

/// The longest chain of routes through which a gateway may resolve.
const MAX_DEPTH: usize = 16;

type GatewayPaths<F> = BTreeMap<<F as Family>::Addr, Result<Paths<F>, Unusable>>;

/// For each recursive gateway, the active next hops of the route through which it resolves.
type Dependencies<'a, F> = BTreeMap<<F as Family>::Addr, Vec<&'a NextHop<F>>>;

/// Owns the next-hop groups and the links. It reads the routes and never changes them.
#[derive(Default)]
pub(super) struct Resolver<F: Family> {
    groups: NextHopGroups<F>,
    links: Links<F>,
    /// Something on which next hops depend has changed since they were resolved.
    is_dirty: bool,
}

impl<F: Family> Resolver<F> {
    pub(super) fn links(&self) -> &Links<F> {
        &self.links
    }

    /// Replaces the links, and returns the old ones.
    pub(super) fn set_links(&mut self, links: Links<F>) -> Links<F> {
        self.invalidate();
        std::mem::replace(&mut self.links, links)
    }

    pub(super) fn hops(&self, group: GroupId) -> &[NextHop<F>] {
        self.groups.hops(group)
    }

    /// Adds a reference to the group of `hops`. A group that is new comes with its resolution.
    pub(super) fn acquire(
        &mut self,
        routes: &RouteStore<F>,
        hops: &NextHops<F>,
    ) -> (GroupId, Option<Resolution<F>>) {
        if let Some(id) = self.groups.share(hops) {
            return (id, None);
        }
        let reaches = gateways_of(hops).map(|gateway| self.resolve_new(routes, gateway)).collect();
        (self.groups.insert(hops, reaches), Some(self.resolution(hops)))
    }

    pub(super) fn release(&mut self, group: GroupId) {
        self.groups.release(group);
    }

    /// Makes the next [`Self::resolve_all`] do its work.
    pub(super) fn invalidate(&mut self) {
        self.is_dirty = true;
    }

    /// Notes that an interior route for `net` has changed.
    pub(super) fn invalidate_within(&mut self, net: F::Net) {
        self.is_dirty |= self.groups.has_recursive_gateway_in(net);
    }

    /// Resolves every group again, if anything on which they depend has changed.
    pub(super) fn resolve_all(
        &mut self,
        routes: &RouteStore<F>,
    ) -> Option<Vec<(GroupId, Resolution<F>)>> {
        if !std::mem::take(&mut self.is_dirty) {
            return None;
        }
        let gateways = self.groups.gateways();
        let local: GatewayPaths<F> =
            gateways.filter_map(|one| Some((one, self.local_paths(one)?))).collect();
        let known = self.resolve_recursive(routes, local.clone());
        self.groups.set_reachability(|gateway| Reachability {
            paths: known.get(&gateway).cloned().unwrap_or(Err(Unusable::NoRoute)),
            is_recursive: !local.contains_key(&gateway),
        });

        Some(self.groups.iter().map(|(hops, id)| (id, self.resolution(hops))).collect())
    }

    /// Resolves a new gateway. No route leads through it yet, so it cannot be part of a loop.
    fn resolve_new(&self, routes: &RouteStore<F>, gateway: F::Addr) -> Reachability<F> {
        if let Some(paths) = self.local_paths(gateway) {
            return Reachability { paths, is_recursive: false };
        }
        let known = |gateway| self.groups.paths_to(gateway);
        let resolving = self.resolving_route(routes, gateway, |other| known(other).is_ok());
        let paths = resolving.map(|(_, hops)| self.paths_through(gateway, &hops, known));
        Reachability { paths: paths.ok_or(Unusable::NoRoute), is_recursive: true }
    }

    /// The paths to a gateway that needs no recursion.
    fn local_paths(&self, gateway: F::Addr) -> Option<Result<Paths<F>, Unusable>> {
        if F::is_link_local(gateway) {
            return Some(Err(Unusable::NeedsInterface));
        }
        let port = Rc::clone(self.links.port_of(gateway)?);
        Some(Ok([Path { port, neighbour: gateway }].into()))
    }

    /// Resolves the gateways that are not in `fixed`, and sets aside those in loops.
    fn resolve_recursive(
        &self,
        routes: &RouteStore<F>,
        mut fixed: GatewayPaths<F>,
    ) -> GatewayPaths<F> {
        loop {
            let mut dependencies = self.dependencies(routes, &fixed);
            let mut known = fixed.clone();
            for _ in 0..MAX_DEPTH {
                let is_ready = |_: &F::Addr, hops: &mut Vec<&NextHop<F>>| {
                    gateways_of(hops.iter().copied()).all(|other| known.contains_key(&other))
                };
                for (gateway, hops) in dependencies.extract_if(.., is_ready).collect::<Vec<_>>() {
                    let paths = self.paths_through(gateway, &hops, |other| known[&other].clone());
                    known.insert(gateway, Ok(paths));
                }
            }
            if dependencies.is_empty() {
                return known;
            }
            let stuck = dependencies.keys().copied();
            let looping: Vec<_> =
                stuck.clone().filter(|&one| depends_on_itself(one, &dependencies)).collect();
            let unresolvable = if looping.is_empty() { stuck.collect() } else { looping };
            fixed.extend(unresolvable.into_iter().map(|gateway| (gateway, Err(Unusable::Loop))));
        }
    }

    /// The dependencies of each gateway outside `fixed` that some chain of routes reaches.
    fn dependencies(&self, routes: &RouteStore<F>, fixed: &GatewayPaths<F>) -> Dependencies<'_, F> {
        let recursive: Vec<_> =
            self.groups.gateways().filter(|one| !fixed.contains_key(one)).collect();
        let mut dependencies = Dependencies::new();
        for round in 0..=MAX_DEPTH {
            let reached = |gateway| match fixed.get(&gateway) {
                Some(paths) => paths.is_ok(),
                None => dependencies.contains_key(&gateway),
            };
            // The last round only lets those that are reached choose among all the others.
            let open = recursive.iter().filter(|&&one| round < MAX_DEPTH || reached(one));
            let next: Dependencies<'_, F> = open
                .filter_map(|&one| Some((one, self.resolving_route(routes, one, reached)?.1)))
                .collect();
            if std::mem::replace(&mut dependencies, next).len() == dependencies.len() {
                break;
            }
        }
        dependencies
    }

    /// The IGP metric of a gateway that belongs to a group, if another router can be reached there.
    /// It is the highest if only a covering discard route resolves the gateway.
    pub(super) fn metric_to(&self, routes: &RouteStore<F>, gateway: F::Addr) -> Option<Metric> {
        let is_reached = |gateway| self.groups.paths_to(gateway).is_ok();
        if !is_reached(gateway) || self.links.is_own(gateway) {
            return None;
        }
        if self.links.port_of(gateway).is_some() {
            return Some(Metric(0));
        }
        let resolving = self.resolving_route(routes, gateway, is_reached);
        if self.groups.paths_to(gateway).is_ok_and(|paths| paths.is_empty()) {
            // A discard route for the gateway itself is meant for its traffic, and any other is not.
            let host = F::Net::from(gateway);
            let is_interior = |one: &Candidate| routes.selector.origins.is_interior(one.origin);
            if !routes
                .cover(host)
                .any(|(network, candidates)| network == host && candidates.iter().any(is_interior))
            {
                return Some(Metric(u32::MAX));
            }
        }
        let route = resolving.and_then(|(candidate, _)| routes.selector.route(candidate).ok());
        Some(route.map_or(Metric(0), |route| route.metric))
    }

    /// The route through which `gateway` resolves and its active next hops, given which other
    /// gateways are reached.
    fn resolving_route<'a>(
        &self,
        routes: &'a RouteStore<F>,
        gateway: F::Addr,
        reached: impl Fn(F::Addr) -> bool,
    ) -> Option<(&'a Candidate, Vec<&NextHop<F>>)> {
        let covering = routes.cover(F::Net::from(gateway)).map(|(_, candidates)| candidates);
        let best = covering.filter_map(|candidates| {
            let interior =
                candidates.iter().filter(|one| routes.selector.origins.is_interior(one.origin));
            let usable =
                interior.map(|one| (one, self.active_hops(self.groups.hops(one.group), &reached)));
            usable
                .filter(|(_, hops)| !hops.is_empty())
                .min_by_key(|(one, _)| routes.selector.rank(one))
        });
        best.last()
    }

    /// The active next hops, which are the usable ones of the lowest metric.
    fn active_hops<'a>(
        &self,
        hops: &'a [NextHop<F>],
        reached: impl Fn(F::Addr) -> bool,
    ) -> Vec<&'a NextHop<F>> {
        let usable = hops.iter().filter(|hop| match &hop.target {
            Target::Gateway(gateway) => reached(*gateway),
            Target::Interface(port, _) => self.links.is_up(port),
            Target::Blackhole => true,
        });
        let lowest = usable.clone().map(|hop| hop.metric).min();
        usable.filter(|hop| Some(hop.metric) == lowest).collect()
    }

    /// The paths to `gateway` by `hops`. Where those end on a link, it is the neighbour itself.
    fn paths_through(
        &self,
        gateway: F::Addr,
        hops: &[&NextHop<F>],
        known: impl Fn(F::Addr) -> Result<Paths<F>, Unusable>,
    ) -> Paths<F> {
        sorted(flatten(hops, known).into_iter().map(|path| {
            if self.links.is_on_link(&path) { Path { neighbour: gateway, ..path } } else { path }
        }))
    }

    fn resolution(&self, hops: &[NextHop<F>]) -> Resolution<F> {
        let known = |gateway| self.groups.paths_to(gateway);
        let active = self.active_hops(hops, |gateway| known(gateway).is_ok());
        let Some(first) = active.first() else {
            let reason = gateways_of(hops).find_map(|gateway| known(gateway).err());
            return Err(reason.unwrap_or(Unusable::InterfaceDown));
        };
        Ok((sorted(flatten(&active, known)), first.metric))
    }
}

fn flatten<F: Family>(
    hops: &[&NextHop<F>],
    known: impl Fn(F::Addr) -> Result<Paths<F>, Unusable>,
) -> Vec<Path<F>> {
    let paths = hops.iter().flat_map(|hop| match &hop.target {
        Target::Gateway(gateway) => known(*gateway).map(|paths| paths.to_vec()).unwrap_or_default(),
        Target::Interface(port, addr) => vec![Path { port: Rc::clone(port), neighbour: *addr }],
        Target::Blackhole => Vec::new(),
    });
    paths.collect()
}

fn sorted<F: Family>(paths: impl IntoIterator<Item = Path<F>>) -> Paths<F> {
    paths.into_iter().collect::<BTreeSet<_>>().into_iter().collect()
}

fn depends_on_itself<F: Family>(start: F::Addr, dependencies: &Dependencies<'_, F>) -> bool {
    let mut seen = BTreeSet::new();
    let mut open = vec![start];
    while let Some(gateway) = open.pop() {
        let below = gateways_of(dependencies.get(&gateway).into_iter().flatten().copied());
        open.extend(below.filter(|&other| seen.insert(other)));
    }
    seen.contains(&start)
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::{links, store_with, via};
    use super::*;

    #[test]
    fn a_group_is_resolved_again_only_after_a_change_that_it_depends_on() {
        let (mut resolver, mut routes) = store_with(&["172.16.0.0/16"]);
        resolver.resolve_all(&routes);
        let (group, resolution) = resolver.acquire(&routes, &via("172.16.0.9").hops);
        let (paths, _) = resolution.clone().unwrap().unwrap();
        assert_eq!(paths[0].neighbour.to_string(), "10.0.0.2");
        routes.selector.add_group(group, resolution.unwrap());

        resolver.invalidate_within("172.17.0.0/16".parse().unwrap());
        assert!(resolver.resolve_all(&routes).is_none());
        resolver.set_links(links([false, true]));
        assert!(resolver.resolve_all(&routes).unwrap().contains(&(group, Err(Unusable::NoRoute))));
    }
}
