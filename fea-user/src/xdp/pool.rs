//! Indexes into a map, each reused only when no packet can still hold it.

use std::ops::Range;
use std::time::Duration;

use rustix::thread::{MembarrierCommand, membarrier};

/// How full a map is.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub used: usize,
    pub capacity: usize,
}

pub(super) struct Pool<I> {
    capacity: usize,
    fresh: Range<I>,
    /// No longer written anywhere, though a packet on another CPU may have read them.
    retired: Vec<I>,
    free: Vec<I>,
}

impl<I: Copy + PartialOrd> Pool<I>
where
    Range<I>: DoubleEndedIterator<Item = I> + ExactSizeIterator,
{
    pub(super) fn new(indexes: Range<I>) -> Self {
        Self { capacity: indexes.len(), fresh: indexes, retired: Vec::new(), free: Vec::new() }
    }

    /// A pool of which a dead process had taken some.
    pub(super) fn without(indexes: Range<I>, is_taken: impl Fn(I) -> bool) -> Self {
        let free = indexes.clone().rev().filter(|&index| !is_taken(index)).collect();
        Self { capacity: indexes.len(), free, ..Self::new(indexes.end..indexes.end) }
    }

    /// Takes fresh indexes first, so that waiting for packets is rare.
    pub(super) fn take(&mut self) -> Option<I> {
        /// With fewer to gain, a pool at its limit would spend all its time waiting.
        const WORTH_WAITING: usize = 64;
        if self.fresh.is_empty() && self.free.is_empty() && self.retired.len() >= WORTH_WAITING {
            wait_for_packets();
            self.free = std::mem::take(&mut self.retired);
        }
        self.fresh.next().or_else(|| self.free.pop())
    }

    pub(super) fn fill(&self) -> Usage {
        let unused = self.fresh.len() + self.retired.len() + self.free.len();
        Usage { used: self.capacity.saturating_sub(unused), capacity: self.capacity }
    }

    pub(super) fn retire(&mut self, index: I) {
        self.retired.push(index);
    }
}

/// Returns once every run of the program that had begun has ended.
fn wait_for_packets() {
    // This is an RCU grace period, and the program runs inside an RCU read section. A kernel with
    // tickless CPUs refuses it; no run lasts anywhere near as long as the pause that stands in.
    if membarrier(MembarrierCommand::Global).is_err() {
        std::thread::sleep(Duration::from_millis(100));
    }
}
