//! Next-hop resolution.
//!
//! A gateway on a connected subnet is a neighbour. Any other rests on the best usable interior
//! route of the longest prefix that covers it. Gateways that would rest on themselves are set
//! aside, and the rest resolved without them, so the result does not depend on the order in which
//! routes arrived.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use xrl_interfaces::Family;

use super::Table;
use super::hops::{HopsId, Reach, gateways_of};
use super::view::{Candidate, Move, Resolution, View};
use crate::route::{Metric, NextHop, NextHops, Path, Paths, Target, Unusable};

/// Routes that one gateway may rest on, each through the next.
const MAX_DEPTH: usize = 16;

type Known<F> = BTreeMap<<F as Family>::Addr, Result<Paths<F>, Unusable>>;

/// For each remote gateway, the next hops in use of the route that it rests on.
type Supports<'a, F> = BTreeMap<<F as Family>::Addr, Vec<&'a NextHop<F>>>;

/// A table whose next hops are resolved again. Its routes follow when this is dropped.
pub struct Settling<'a, F: Family> {
    table: &'a mut Table<F>,
    view: Option<View<F>>,
}

impl<F: Family> Settling<'_, F> {
    /// What a subscriber that follows sets must be told, ahead of its next batch.
    pub fn take_moves(&mut self) -> Vec<Move<F>> {
        std::mem::take(&mut self.table.moves)
    }
}

impl<F: Family> Drop for Settling<'_, F> {
    fn drop(&mut self) {
        if let Some(view) = self.view.take() {
            self.table.adopt(view);
        }
    }
}

impl<F: Family> Table<F> {
    /// Counts a user of `hops`, resolving them if they are new.
    pub(super) fn acquire_hops(&mut self, hops: &NextHops<F>) -> HopsId {
        if let Some(id) = self.hop_sets.share(hops) {
            return id;
        }
        // No route leads through a new gateway yet, so it cannot be part of a loop.
        let known = |gateway| self.hop_sets.paths_to(gateway);
        let reach = |gateway| {
            if let Some(paths) = self.local_paths(gateway) {
                return Reach { paths, remote: false };
            }
            let support = self.support(gateway, |other| known(other).is_ok());
            let paths = support.map(|hops| self.paths_through(gateway, &hops, known));
            Reach { paths: paths.ok_or(Unusable::NoRoute), remote: true }
        };
        let reaches = gateways_of(hops).map(reach).collect();
        let id = self.hop_sets.insert(hops, reaches);
        self.view.add_set(id, self.resolution(hops));
        id
    }

    /// Resolves all next hops again, if anything that they rest on has changed.
    pub fn settle(&mut self) {
        drop(self.begin_settling());
    }

    /// The quick half of [`Self::settle`], which does not look at each route.
    pub fn begin_settling(&mut self) -> Settling<'_, F> {
        if !std::mem::take(&mut self.unsettled) {
            return Settling { table: self, view: None };
        }
        self.watches.are_due = true;
        let gateways = self.hop_sets.gateways();
        let local: Known<F> =
            gateways.filter_map(|one| Some((one, self.local_paths(one)?))).collect();
        let known = self.resolve_remote(local.clone());
        self.hop_sets.set_reaches(|gateway| Reach {
            paths: known.get(&gateway).cloned().unwrap_or(Err(Unusable::NoRoute)),
            remote: !local.contains_key(&gateway),
        });
        let mut view = self.view.clone();
        let moves = self
            .hop_sets
            .iter()
            .filter_map(|(hops, id)| view.set_resolution(id, self.resolution(hops)));
        let moves: Vec<_> = moves.collect();
        if self.subscriptions.iter().any(|one| one.follows_sets) {
            self.moves.extend(moves);
        }
        Settling { table: self, view: Some(view) }
    }

    /// The answer for a gateway that rests on no route.
    fn local_paths(&self, gateway: F::Addr) -> Option<Result<Paths<F>, Unusable>> {
        if F::is_link_local(gateway) {
            return Some(Err(Unusable::NeedsInterface));
        }
        let port = Rc::clone(self.links.port_of(gateway)?);
        Some(Ok([Path { port, neighbour: gateway }].into()))
    }

    fn resolve_remote(&self, mut fixed: Known<F>) -> Known<F> {
        loop {
            let mut supports = self.supports(&fixed);
            let mut known = fixed.clone();
            for _ in 0..MAX_DEPTH {
                let is_ready = |_: &F::Addr, hops: &mut Vec<&NextHop<F>>| {
                    gateways_of(hops.iter().copied()).all(|other| known.contains_key(&other))
                };
                for (gateway, hops) in supports.extract_if(.., is_ready).collect::<Vec<_>>() {
                    let paths = self.paths_through(gateway, &hops, |other| known[&other].clone());
                    known.insert(gateway, Ok(paths));
                }
            }
            if supports.is_empty() {
                return known;
            }
            let stuck = supports.keys().copied();
            let looping: Vec<_> =
                stuck.clone().filter(|&one| rests_on_itself(one, &supports)).collect();
            let culprits = if looping.is_empty() { stuck.collect() } else { looping };
            fixed.extend(culprits.into_iter().map(|gateway| (gateway, Err(Unusable::Loop))));
        }
    }

    /// What each gateway outside `fixed` rests on, for those that some chain of routes reaches.
    fn supports(&self, fixed: &Known<F>) -> Supports<'_, F> {
        let remote: Vec<_> =
            self.hop_sets.gateways().filter(|one| !fixed.contains_key(one)).collect();
        let mut supports = Supports::new();
        for round in 0..=MAX_DEPTH {
            let reached = |gateway| match fixed.get(&gateway) {
                Some(paths) => paths.is_ok(),
                None => supports.contains_key(&gateway),
            };
            // The last round only lets those that are reached choose among all the others.
            let open = remote.iter().filter(|&&one| round < MAX_DEPTH || reached(one));
            let next: Supports<'_, F> =
                open.filter_map(|&one| Some((one, self.support(one, reached)?))).collect();
            if std::mem::replace(&mut supports, next).len() == supports.len() {
                break;
            }
        }
        supports
    }

    /// The next hops in use of the route that `gateway` rests on, given which others are reached.
    fn support(
        &self,
        gateway: F::Addr,
        reached: impl Fn(F::Addr) -> bool,
    ) -> Option<Vec<&NextHop<F>>> {
        self.supporting_route(gateway, reached).map(|(_, hops)| hops)
    }

    /// The metric of the route to a gateway that is in use, if another router can be reached there.
    pub(super) fn metric_to(&self, gateway: F::Addr) -> Option<Metric> {
        let is_reached = |gateway| self.hop_sets.paths_to(gateway).is_ok();
        if !is_reached(gateway) || self.links.is_own(gateway) {
            return None;
        }
        let remote = self.supporting_route(gateway, is_reached);
        let remote = remote.filter(|_| self.links.port_of(gateway).is_none());
        Some(
            remote
                .and_then(|(one, _)| self.view.route(one).ok())
                .map_or(Metric(0), |one| one.metric),
        )
    }

    fn supporting_route(
        &self,
        gateway: F::Addr,
        reached: impl Fn(F::Addr) -> bool,
    ) -> Option<(&Candidate, Vec<&NextHop<F>>)> {
        let covering = self.entries.cover_values(&F::Net::from(gateway));
        let best = covering.filter_map(|candidates| {
            let interior = candidates.iter().filter(|one| self.view.is_interior(one.origin));
            let usable =
                interior.map(|one| (one, self.in_use(self.hop_sets.hops(one.hops), &reached)));
            usable.filter(|(_, hops)| !hops.is_empty()).min_by_key(|(one, _)| self.view.rank(one))
        });
        best.last()
    }

    /// The usable next hops of the lowest metric.
    fn in_use<'a>(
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
        let known = |gateway| self.hop_sets.paths_to(gateway);
        let in_use = self.in_use(hops, |gateway| known(gateway).is_ok());
        let Some(first) = in_use.first() else {
            let reason = gateways_of(hops).find_map(|gateway| known(gateway).err());
            return Err(reason.unwrap_or(Unusable::InterfaceDown));
        };
        Ok((sorted(flatten(&in_use, known)), first.metric))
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

fn rests_on_itself<F: Family>(start: F::Addr, supports: &Supports<'_, F>) -> bool {
    let mut seen = BTreeSet::new();
    let mut open = vec![start];
    while let Some(gateway) = open.pop() {
        let below = gateways_of(supports.get(&gateway).into_iter().flatten().copied());
        open.extend(below.filter(|&other| seen.insert(other)));
    }
    seen.contains(&start)
}
