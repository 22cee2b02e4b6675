//! The distinct sets of next hops in a table. A million routes share a handful.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use foldhash::HashMap;
use xrl_interfaces::Family;

use crate::route::{NextHop, NextHops, Paths, Target, Unusable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct HopsId(u32);

impl HopsId {
    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

/// How one gateway is reached.
#[derive(Clone)]
pub(super) struct Reach<F: Family> {
    pub paths: Result<Paths<F>, Unusable>,
    /// It is no neighbour, so it rests on other routes.
    pub remote: bool,
}

pub(super) struct HopSets<F: Family> {
    ids: HashMap<NextHops<F>, HopsId>,
    /// By id, with the number of routes that use each.
    sets: Vec<(NextHops<F>, usize)>,
    free: Vec<HopsId>,
    next: u32,
    /// With the number of next hops that name each.
    gateways: BTreeMap<F::Addr, (Reach<F>, usize)>,
}

pub(super) fn gateways_of<'a, F: Family>(
    hops: impl IntoIterator<Item = &'a NextHop<F>>,
) -> impl Iterator<Item = F::Addr> {
    hops.into_iter().filter_map(|hop| match hop.target {
        Target::Gateway(addr) => Some(addr),
        _ => None,
    })
}

impl<F: Family> HopSets<F> {
    pub(super) fn new() -> Self {
        let (ids, gateways) = (HashMap::default(), BTreeMap::new());
        Self { ids, sets: Vec::new(), free: Vec::new(), next: 0, gateways }
    }

    /// Counts one more user of a set, if it is known.
    pub(super) fn share(&mut self, hops: &NextHops<F>) -> Option<HopsId> {
        let id = *self.ids.get(hops)?;
        self.sets[id.index()].1 += 1;
        Some(id)
    }

    /// Adds a set with one user. `reaches` is for those of its gateways that are new.
    pub(super) fn insert(&mut self, hops: &NextHops<F>, reaches: Vec<Reach<F>>) -> HopsId {
        for (gateway, reach) in gateways_of(hops).zip(reaches) {
            self.gateways.entry(gateway).or_insert((reach, 0)).1 += 1;
        }
        let id = self.free.pop().unwrap_or_else(|| {
            self.sets.push(Default::default());
            self.next += 1;
            HopsId(self.next - 1)
        });
        self.sets[id.index()] = (hops.clone(), 1);
        self.ids.insert(hops.clone(), id);
        id
    }

    pub(super) fn release(&mut self, id: HopsId) {
        let (hops, users) = &mut self.sets[id.index()];
        *users -= 1;
        if *users > 0 {
            return;
        }
        let hops = std::mem::take(hops);
        for gateway in gateways_of(&hops) {
            if let Entry::Occupied(mut entry) = self.gateways.entry(gateway) {
                entry.get_mut().1 -= 1;
                if entry.get().1 == 0 {
                    entry.remove();
                }
            }
        }
        self.ids.remove(&hops);
        self.free.push(id);
    }

    pub(super) fn hops(&self, id: HopsId) -> &[NextHop<F>] {
        &self.sets[id.index()].0
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&NextHops<F>, HopsId)> {
        self.ids.iter().map(|(hops, &id)| (hops, id))
    }

    pub(super) fn gateways(&self) -> impl Iterator<Item = F::Addr> {
        self.gateways.keys().copied()
    }

    pub(super) fn paths_to(&self, gateway: F::Addr) -> Result<Paths<F>, Unusable> {
        self.gateways.get(&gateway).ok_or(Unusable::NoRoute)?.0.paths.clone()
    }

    pub(super) fn set_reaches(&mut self, reach: impl Fn(F::Addr) -> Reach<F>) {
        for (&gateway, (known, _)) in &mut self.gateways {
            *known = reach(gateway);
        }
    }

    pub(super) fn has_remote_gateway_in(&self, net: F::Net) -> bool {
        self.gateways.range(F::first(net)..=F::last(net)).any(|(_, (reach, _))| reach.remote)
    }
}
