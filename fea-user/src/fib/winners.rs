//! The RIB's winners, and the walk over them that finds those of a group that has changed.

use std::rc::Rc;

use prefix_trie::PrefixMap;
use xrl_interfaces::Family;

use super::groups::NextHopGroup;
use crate::kernel::route::Action;

#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub group: Rc<NextHopGroup>,
    pub metric: u32,
}

/// Whether the kernel has a route of ours for a prefix, or will once the writer has caught up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InKernel {
    No,
    Yes,
    /// The kernel has turned the route down, so XDP must not follow it either.
    Refused,
}

pub(crate) struct Winner {
    pub group: Rc<NextHopGroup>,
    pub metric: u32,
    pub in_kernel: InKernel,
}

impl Winner {
    /// What our route in the kernel should do, if it should have one.
    pub(crate) fn action(&self) -> Option<Action> {
        self.group.resolution().action.clone()
    }
}

pub(crate) type Winners<F> = PrefixMap<<F as Family>::Net, Winner>;

/// A walk round and round the winners, for as long as some group's routes need writing again.
#[derive(Default)]
pub(super) struct Rescan<F: Family> {
    finished_laps: u64,
    wanted_laps: u64,
    /// The prefix that this lap has reached.
    last: Option<F::Net>,
}

impl<F: Family> Rescan<F> {
    pub(super) fn is_on(&self) -> bool {
        self.finished_laps < self.wanted_laps
    }

    /// Has every route of the group found, without looking at any of them now.
    pub(super) fn request(&mut self, group: &NextHopGroup) {
        self.wanted_laps = self.finished_laps + 1 + u64::from(self.last.is_some());
        group.due_through.set(self.wanted_laps);
    }

    /// Looks at `count` more winners, and returns those that need writing again.
    pub(super) fn advance(&mut self, winners: &Winners<F>, count: usize) -> Vec<F::Net> {
        if !self.is_on() {
            return Vec::new();
        }
        let (mut due, start) = (Vec::new(), self.last.take());
        for (net, winner) in
            winners.iter_from(&start.unwrap_or_default(), start.is_none()).take(count)
        {
            due.extend((winner.group.due_through.get() > self.finished_laps).then_some(net));
            self.last = Some(net);
        }
        self.finished_laps += u64::from(self.last.is_none());
        due
    }
}
