//! The next hops of all paths, and how the RIB reaches them.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use foldhash::HashMap;

/// The most next hops that one peer may add. Each takes room in the RIB and the forwarding plane.
const MAX_FROM_ONE_PEER: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reachability {
    /// The RIB has yet to answer.
    Unknown,
    Unreachable,
    /// The interior route to the next hop has this metric.
    Reachable(u32),
}

pub(super) struct NextHop {
    address: IpAddr,
    pub reachability: Cell<Reachability>,
    /// The number of finished scans at which every prefix has taken in its last change.
    pub rescan_until: Cell<u64>,
    /// The next-hop counter of the peer that first used it.
    charged: Rc<Cell<u32>>,
}

#[derive(Default)]
pub(super) struct NextHops {
    all: HashMap<IpAddr, Rc<NextHop>>,
    /// The next hops that the RIB must begin (true) or cease (false) to track.
    changes: BTreeMap<IpAddr, bool>,
    unknown: usize,
}

impl NextHops {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    /// Fails if the next hop is new and the peer has had its share.
    pub(super) fn acquire(
        &mut self,
        address: IpAddr,
        count: &Rc<Cell<u32>>,
    ) -> Option<Rc<NextHop>> {
        if !self.all.contains_key(&address) && count.get() >= MAX_FROM_ONE_PEER {
            return None;
        }
        Some(Rc::clone(self.all.entry(address).or_insert_with(|| {
            count.update(|count| count + 1);
            self.unknown += 1;
            self.changes.insert(address, true);
            let (reachability, charged) = (Cell::new(Reachability::Unknown), Rc::clone(count));
            Rc::new(NextHop { address, reachability, rescan_until: Cell::new(0), charged })
        })))
    }

    pub(super) fn release(&mut self, next_hop: Rc<NextHop>) {
        if Rc::strong_count(&next_hop) == 2 {
            self.all.remove(&next_hop.address);
            self.changes.insert(next_hop.address, false);
            self.unknown -= usize::from(next_hop.reachability.get() == Reachability::Unknown);
            next_hop.charged.update(|count| count - 1);
        }
        drop(next_hop);
    }

    /// Returns the next hop if its reachability has changed.
    pub(super) fn set_reachability(
        &mut self,
        address: IpAddr,
        reach: Reachability,
    ) -> Option<&NextHop> {
        let next_hop = self.all.get(&address)?;
        let old = next_hop.reachability.replace(reach);
        self.unknown -= usize::from(old == Reachability::Unknown);
        (old != reach).then_some(next_hop)
    }

    pub(super) fn are_all_known(&self) -> bool {
        self.unknown == 0
    }

    pub(super) fn take_changes(&mut self) -> BTreeMap<IpAddr, bool> {
        std::mem::take(&mut self.changes)
    }
}
