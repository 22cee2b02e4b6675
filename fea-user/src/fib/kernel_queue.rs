//! The prefixes that the kernel has yet to hear of.

use foldhash::HashMap;
use xrl_interfaces::Family;

use crate::kernel::order::scattered;

/// It is worked off in rounds, so steady change cannot hold a prefix back.
#[derive(Default)]
pub(super) struct KernelQueue<F: Family> {
    /// With whether the kernel has a route of ours there.
    due: HashMap<F::Net, bool>,
    /// What is left of this round, last first.
    round: Vec<F::Net>,
}

impl<F: Family> KernelQueue<F> {
    pub(super) fn len(&self) -> usize {
        self.due.len()
    }

    pub(super) fn contains(&self, net: F::Net) -> bool {
        self.due.contains_key(&net)
    }

    /// Queues a prefix. If it is queued already, what is known of the kernel's route stands.
    pub(super) fn add(&mut self, net: F::Net, present: bool) -> &mut bool {
        self.due.entry(net).or_insert(present)
    }

    pub(super) fn get_mut(&mut self, net: F::Net) -> Option<&mut bool> {
        self.due.get_mut(&net)
    }

    pub(super) fn pop(&mut self) -> Option<(F::Net, bool)> {
        if self.round.is_empty() {
            self.due.shrink_to_fit();
            self.round = self.due.keys().copied().collect();
            self.round.sort_unstable_by_key(|&net| std::cmp::Reverse(scattered(net.into())));
        }
        self.due.remove_entry(&self.round.pop()?)
    }
}
