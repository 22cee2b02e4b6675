//! Indexes into a map, each reused only when no packet can still hold it.

use std::ops::Range;
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::thread::{MembarrierCommand, membarrier};

/// With fewer indexes to gain, a pool at its limit would start one thread after another.
const MIN_RECYCLED: usize = 64;

/// How full a map is.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub used: usize,
    pub capacity: usize,
}

pub(super) struct Pool<I> {
    capacity: usize,
    fresh: Range<I>,
    /// These are no longer written anywhere, though a packet on another CPU may have read them.
    retired: Vec<I>,
    /// These retired indexes are free once the thread has ended.
    in_grace: Option<(Vec<I>, JoinHandle<()>)>,
    free: Vec<I>,
}

impl<I: Copy + PartialOrd> Pool<I>
where
    Range<I>: DoubleEndedIterator<Item = I> + ExactSizeIterator,
{
    pub(super) fn new(indexes: Range<I>) -> Self {
        Self {
            capacity: indexes.len(),
            fresh: indexes,
            retired: Vec::new(),
            in_grace: None,
            free: Vec::new(),
        }
    }

    /// A pool of which a dead process had taken some.
    pub(super) fn without(indexes: Range<I>, is_taken: impl Fn(I) -> bool) -> Self {
        let free = indexes.clone().rev().filter(|&index| !is_taken(index)).collect();
        Self { capacity: indexes.len(), free, ..Self::new(indexes.end..indexes.end) }
    }

    /// Never waits. It takes fresh indexes first, so that grace periods are rare.
    pub(super) fn take(&mut self) -> Option<I> {
        self.recycle();
        self.fresh.next().or_else(|| self.free.pop())
    }

    pub(super) fn retire(&mut self, index: I) {
        self.retired.push(index);
        self.recycle();
    }

    /// Frees the indexes whose grace period has ended, and starts the next well before any is needed.
    fn recycle(&mut self) {
        if let Some((mut indexes, _)) = self.in_grace.take_if(|(_, thread)| thread.is_finished()) {
            self.free.append(&mut indexes);
        }

        let available = self.fresh.len() + self.free.len();
        let is_worth_it = self.retired.len() >= MIN_RECYCLED && available < self.capacity / 2;
        if is_worth_it
            && self.in_grace.is_none()
            && let Ok(thread) =
                std::thread::Builder::new().name("grace".into()).spawn(wait_for_packets)
        {
            self.in_grace = Some((std::mem::take(&mut self.retired), thread));
        }
    }

    pub(super) fn usage(&self) -> Usage {
        let in_grace = self.in_grace.as_ref().map_or(0, |(indexes, _)| indexes.len());
        let unused = self.fresh.len() + self.retired.len() + in_grace + self.free.len();
        Usage { used: self.capacity.saturating_sub(unused), capacity: self.capacity }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retired_index_comes_back_only_after_a_grace_period_that_the_caller_does_not_wait_for() {
        let mut pool = Pool::new(0..100_u16);
        let taken: Vec<_> = std::iter::from_fn(|| pool.take()).collect();
        let (finish, finished) = std::sync::mpsc::channel::<()>();
        pool.in_grace = Some((vec![taken[0]], std::thread::spawn(move || _ = finished.recv())));
        taken[1..].iter().for_each(|&index| pool.retire(index));
        assert_eq!((pool.take(), pool.usage().used), (None, 0));

        drop(finish);
        let mut again: Vec<_> =
            std::iter::repeat_with(|| pool.take()).flatten().take(100).collect();
        again.sort_unstable();
        assert_eq!(again, taken);
    }
}
