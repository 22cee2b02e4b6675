//! The FEA's copy of the kernel's links, addresses, neighbours and conditions. No I/O.
//!
//! It turns each event into the changes that the other parts must follow, among them those that the
//! kernel makes without a word.

use std::collections::BTreeSet;

use ipnet::IpNet;
use smallvec::{SmallVec, smallvec};

use crate::kernel::conditions::Conditions;
use crate::kernel::event::KernelEvent;
use crate::kernel::link::{IfName, Link, Links};
use crate::kernel::neighbour::{NeighbourKey, Neighbours};
use crate::kernel::route::{KernelRoute, RouteDetails};
use crate::kernel::{IfIndex, Version};

pub(crate) enum Change {
    /// Something about a link or its addresses has changed. Any of the next four follow this one.
    Links,
    /// A link has appeared, come up, or got this name.
    LinkUp(IfName),
    /// A link has gone, gone down, or lost this name. Only in the last case does it keep its routes.
    LinkDown {
        index: IfIndex,
        name: IfName,
        keeps_routes: bool,
    },
    /// A link has lost its carrier, and so the next-hop objects on it, while some route uses one.
    NextHopObjectsLost(IfName),
    AddressLost {
        link: IfIndex,
        version: Version,
    },
    Neighbour(NeighbourKey),
    RouteAdded {
        route: RouteDetails,
        replaces: bool,
    },
    RouteDeleted {
        net: IpNet,
        route: KernelRoute,
    },
    /// A next-hop object that some route uses has changed or gone.
    NextHopObject(u32),
    /// The links and neighbours are new, and all routes are about to be added again.
    Resynced,
}

type Changes = SmallVec<[Change; 2]>;

#[derive(Default)]
pub(crate) struct KernelCache {
    links: Links,
    neighbours: Neighbours,
    conditions: Conditions,
    /// The next-hop objects that some route has used since the last resync.
    next_hop_objects: BTreeSet<u32>,
}

impl KernelCache {
    pub(crate) fn links(&self) -> &Links {
        &self.links
    }

    pub(crate) fn neighbours(&self) -> &Neighbours {
        &self.neighbours
    }

    pub(crate) fn conditions(&self) -> &Conditions {
        &self.conditions
    }

    /// Returns whether they differ from the ones before.
    pub(crate) fn set_conditions(&mut self, conditions: Conditions) -> bool {
        std::mem::replace(&mut self.conditions, conditions) != self.conditions
    }

    pub(crate) fn apply(&mut self, event: KernelEvent) -> Changes {
        match event {
            KernelEvent::Link(link) => self.set_link(&link),
            KernelEvent::LinkGone(index) => {
                let name = self.links.name(index);
                self.links.remove_link(index);
                smallvec![Change::Links, Change::LinkDown { index, name, keeps_routes: false }]
            }
            KernelEvent::Address { link, address, present } => {
                self.links.set_address(link, address, present);
                let lost = Change::AddressLost { link, version: Version::of(address.local) };
                std::iter::once(Change::Links).chain((!present).then_some(lost)).collect()
            }
            KernelEvent::Neighbour(key, neighbour) => {
                match neighbour {
                    Some(neighbour) => self.neighbours.insert(key, neighbour),
                    None => self.neighbours.remove(&key),
                };
                smallvec![Change::Neighbour(key)]
            }
            KernelEvent::RouteAdded { route, replaces } => {
                self.next_hop_objects.extend(route.object);
                smallvec![Change::RouteAdded { route, replaces }]
            }
            KernelEvent::RouteDeleted { net, route } => {
                smallvec![Change::RouteDeleted { net, route }]
            }
            KernelEvent::NextHopObject(id) => self
                .next_hop_objects
                .get(&id)
                .map(|_| Change::NextHopObject(id))
                .into_iter()
                .collect(),
            KernelEvent::Resynced(state) => {
                (self.links, self.neighbours) = *state;
                self.next_hop_objects.clear();
                // Any link may have been down meanwhile.
                let links = self.links.iter().map(|link| Change::LinkUp(link.name.clone()));
                let neighbours = self.neighbours.keys().copied().map(Change::Neighbour);
                [Change::Resynced, Change::Links]
                    .into_iter()
                    .chain(links)
                    .chain(neighbours)
                    .collect()
            }
        }
    }

    fn set_link(&mut self, link: &Link) -> Changes {
        let Some(old) = self.links.set_link(link.clone()) else {
            return smallvec![Change::Links, Change::LinkUp(link.name.clone())];
        };
        if old == *link {
            return Changes::new();
        }

        let mut changes: Changes = smallvec![Change::Links];
        let is_renamed = old.name != link.name;
        if old.has_carrier() && !link.has_carrier() && !self.next_hop_objects.is_empty() {
            changes.push(Change::NextHopObjectsLost(old.name.clone()));
        }
        if is_renamed || (old.is_up() && !link.is_up()) {
            changes.push(Change::LinkDown {
                index: link.index,
                name: old.name.clone(),
                keeps_routes: link.is_up(),
            });
        }
        if is_renamed || (link.is_up() && !old.is_up()) {
            changes.push(Change::LinkUp(link.name.clone()));
        }
        changes
    }
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::link::LinkFlags;

    use super::*;

    fn set(cache: &mut KernelCache, name: &str, flags: LinkFlags) -> Vec<String> {
        let link = Link { index: IfIndex(2), name: name.into(), flags, ..Link::default() };
        let describe = |change| match change {
            Change::LinkUp(name) => Some(format!("up {name}")),
            Change::LinkDown { name, keeps_routes, .. } => {
                Some(format!("down {name} {keeps_routes}"))
            }
            Change::NextHopObjectsLost(name) => Some(format!("objects {name}")),
            _ => None,
        };
        cache.apply(KernelEvent::Link(link)).into_iter().filter_map(describe).collect()
    }

    #[test]
    fn a_link_keeps_its_routes_through_a_new_name_and_not_through_going_down() {
        let mut cache = KernelCache::default();
        assert_eq!(set(&mut cache, "a", LinkFlags::Up), ["up a"]);
        assert_eq!(set(&mut cache, "b", LinkFlags::Up), ["down a true", "up b"]);
        assert_eq!(set(&mut cache, "b", LinkFlags::empty()), ["down b false"]);
        assert_eq!(set(&mut cache, "b", LinkFlags::Up), ["up b"]);
    }

    #[test]
    fn next_hop_objects_matter_only_once_a_route_has_used_one() {
        let mut cache = KernelCache::default();
        let lose_carrier = |cache: &mut KernelCache| {
            set(cache, "a", LinkFlags::Up | LinkFlags::LowerUp);
            set(cache, "a", LinkFlags::Up)
        };
        assert!(lose_carrier(&mut cache).is_empty());
        assert!(cache.apply(KernelEvent::NextHopObject(7)).is_empty());

        cache.next_hop_objects.insert(7);
        assert_eq!(lose_carrier(&mut cache), ["objects a"]);
        assert_eq!(cache.apply(KernelEvent::NextHopObject(7)).len(), 1);
    }
}
