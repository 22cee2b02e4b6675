//! The next hops of all paths, and how the RIB reaches them.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use foldhash::HashMap;

/// Different next hops from one peer. Each takes room in the RIB and in the forwarding plane.
const MAX_FROM_ONE_PEER: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// The RIB has yet to answer.
    Unknown,
    Unreachable,
    /// At this interior metric.
    Reachable(u32),
}

pub(super) struct NextHop {
    address: IpAddr,
    pub reach: Cell<Reach>,
    /// The laps of the review that must finish before every path has followed its last change.
    pub due_through: Cell<u64>,
    /// The count of the peer that brought it.
    charged: Rc<Cell<u32>>,
}

#[derive(Default)]
pub(super) struct NextHops {
    all: HashMap<IpAddr, Rc<NextHop>>,
    /// Those that the RIB must begin, or cease, to watch.
    news: BTreeMap<IpAddr, bool>,
    unknown: usize,
}

impl NextHops {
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
            self.news.insert(address, true);
            let (reach, charged) = (Cell::new(Reach::Unknown), Rc::clone(count));
            Rc::new(NextHop { address, reach, due_through: Cell::new(0), charged })
        })))
    }

    pub(super) fn release(&mut self, next_hop: Rc<NextHop>) {
        if Rc::strong_count(&next_hop) == 2 {
            self.all.remove(&next_hop.address);
            self.news.insert(next_hop.address, false);
            self.unknown -= usize::from(next_hop.reach.get() == Reach::Unknown);
            next_hop.charged.update(|count| count - 1);
        }
        drop(next_hop);
    }

    /// Returns the next hop if this is news.
    pub(super) fn set_reach(&mut self, address: IpAddr, reach: Reach) -> Option<&NextHop> {
        let next_hop = self.all.get(&address)?;
        let old = next_hop.reach.replace(reach);
        self.unknown -= usize::from(old == Reach::Unknown);
        (old != reach).then_some(next_hop)
    }

    pub(super) fn are_all_known(&self) -> bool {
        self.unknown == 0
    }

    pub(super) fn take_news(&mut self) -> BTreeMap<IpAddr, bool> {
        std::mem::take(&mut self.news)
    }
}
