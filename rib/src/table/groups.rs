//! Next-hop groups: the distinct sets of next hops in a table. A million routes share a handful.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use foldhash::HashMap;
use xrl_interfaces::Family;

use crate::route::{NextHop, NextHops, Paths, Target, Unusable};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct GroupId(u32);

impl GroupId {
    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

/// How one gateway is reached.
#[derive(Clone)]
pub(super) struct Reachability<F: Family> {
    pub paths: Result<Paths<F>, Unusable>,
    /// The gateway is on no connected subnet, so it resolves through other routes.
    pub is_recursive: bool,
}

pub(super) struct NextHopGroups<F: Family> {
    ids: HashMap<NextHops<F>, GroupId>,
    /// The groups by id, each with its reference count.
    sets: Vec<(NextHops<F>, usize)>,
    free: Vec<GroupId>,
    next: u32,
    /// The gateways, each with the number of next hops that name it.
    gateways: BTreeMap<F::Addr, (Reachability<F>, usize)>,
}

pub(super) fn gateways_of<'a, F: Family>(
    hops: impl IntoIterator<Item = &'a NextHop<F>>,
) -> impl Iterator<Item = F::Addr> {
    hops.into_iter().filter_map(|hop| match hop.target {
        Target::Gateway(addr) => Some(addr),
        _ => None,
    })
}

impl<F: Family> Default for NextHopGroups<F> {
    fn default() -> Self {
        let (ids, gateways) = (HashMap::default(), BTreeMap::new());
        Self { ids, sets: Vec::new(), free: Vec::new(), next: 0, gateways }
    }
}

impl<F: Family> NextHopGroups<F> {
    /// Adds a reference to the group of these next hops, if there is one.
    pub(super) fn share(&mut self, hops: &NextHops<F>) -> Option<GroupId> {
        let id = *self.ids.get(hops)?;
        self.sets[id.index()].1 += 1;
        Some(id)
    }

    /// Adds a group with one reference. `reaches` has an entry for each of its gateways, which is
    /// used if that gateway is new.
    pub(super) fn insert(&mut self, hops: &NextHops<F>, reaches: Vec<Reachability<F>>) -> GroupId {
        for (gateway, reach) in gateways_of(hops).zip(reaches) {
            self.gateways.entry(gateway).or_insert((reach, 0)).1 += 1;
        }
        let id = self.free.pop().unwrap_or_else(|| {
            self.sets.push(Default::default());
            self.next += 1;
            GroupId(self.next - 1)
        });
        self.sets[id.index()] = (hops.clone(), 1);
        self.ids.insert(hops.clone(), id);
        id
    }

    pub(super) fn release(&mut self, id: GroupId) {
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

    pub(super) fn hops(&self, id: GroupId) -> &[NextHop<F>] {
        &self.sets[id.index()].0
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&NextHops<F>, GroupId)> {
        self.ids.iter().map(|(hops, &id)| (hops, id))
    }

    pub(super) fn gateways(&self) -> impl Iterator<Item = F::Addr> {
        self.gateways.keys().copied()
    }

    pub(super) fn paths_to(&self, gateway: F::Addr) -> Result<Paths<F>, Unusable> {
        self.gateways.get(&gateway).ok_or(Unusable::NoRoute)?.0.paths.clone()
    }

    pub(super) fn set_reachability(&mut self, reach: impl Fn(F::Addr) -> Reachability<F>) {
        for (&gateway, (known, _)) in &mut self.gateways {
            *known = reach(gateway);
        }
    }

    pub(super) fn has_recursive_gateway_in(&self, net: F::Net) -> bool {
        self.gateways.range(F::first(net)..=F::last(net)).any(|(_, (reach, _))| reach.is_recursive)
    }
}

#[cfg(test)]
mod tests {
    use xrl_interfaces::Ipv4;

    use super::*;
    use crate::route::{Metric, ProtocolRoute};

    #[test]
    fn a_group_and_its_gateways_go_with_the_last_reference() {
        let hops =
            ProtocolRoute::<Ipv4>::single(Target::Gateway([192, 0, 2, 1].into()), Metric(0)).hops;
        let mut groups = NextHopGroups::default();
        let id = groups.insert(
            &hops,
            vec![Reachability { paths: Err(Unusable::NoRoute), is_recursive: true }],
        );
        assert_eq!(groups.share(&hops), Some(id));

        groups.release(id);
        assert!(groups.has_recursive_gateway_in("192.0.2.0/24".parse().unwrap()));
        groups.release(id);
        assert_eq!((groups.share(&hops), groups.gateways().count()), (None, 0));
    }
}
