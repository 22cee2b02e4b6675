//! The order in which the kernel hears of changed prefixes.

use xrl_interfaces::Family;

use crate::kernel::order::scattered;

/// It is worked off in rounds, so steady change cannot hold a prefix back. Its owner marks the
/// prefixes that are queued, and adds none twice.
#[derive(Default)]
pub(super) struct KernelQueue<F: Family> {
    /// What is left of this round, last first.
    round: Vec<F::Net>,
    next_round: Vec<F::Net>,
}

impl<F: Family> KernelQueue<F> {
    pub(super) fn len(&self) -> usize {
        self.round.len() + self.next_round.len()
    }

    pub(super) fn push(&mut self, net: F::Net) {
        self.next_round.push(net);
    }

    pub(super) fn pop(&mut self) -> Option<F::Net> {
        if self.round.is_empty() {
            self.round = std::mem::take(&mut self.next_round);
            self.round.sort_unstable_by_key(|&net| std::cmp::Reverse(scattered(net.into())));
        }
        self.round.pop()
    }
}
