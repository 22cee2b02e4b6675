//! Keeping the kernel's routes equal to the winners, and what stands in the way of that.

use std::collections::BTreeSet;

use ipnet::IpNet;
use xrl_interfaces::Family;

use super::Table;
use crate::fib::winners::{InKernel, Winner};
use crate::kernel::route::{KernelRoute, Protocol};
use crate::kernel::route_write::{Change, Operation};

/// Somebody else's route in the place of ours.
pub(crate) struct Conflict {
    pub net: IpNet,
    pub protocol: Protocol,
    /// Their route does what ours would.
    pub same: bool,
}

/// The prefixes for which the kernel does not have what the table says, although they are not queued.
#[derive(Default)]
pub(super) struct Mirror<F: Family> {
    /// The prefixes whose route the kernel has turned down.
    pub refused: BTreeSet<F::Net>,
    /// The prefixes where somebody else's route is in the way, which the RIB has yet to hear of.
    conflicts: BTreeSet<F::Net>,
    /// The prefixes where the RIB wants somebody else's route overwritten.
    overruled: BTreeSet<F::Net>,
}

impl<F: Family> Table<F> {
    /// How many prefixes the kernel has yet to hear of.
    pub(crate) fn kernel_backlog(&self) -> usize {
        self.routes.winners.queued_count()
    }

    pub(crate) fn is_queued_for_kernel(&self, net: F::Net) -> bool {
        self.routes.winners.is_queued(net)
    }

    /// Has our route for `net`, if there is one, written again. `is_in_kernel` says whether the
    /// kernel has a route of ours there, if that has just become known.
    pub(super) fn rewrite(&mut self, net: F::Net, is_in_kernel: Option<bool>) {
        if let Some(winner) = self.routes.winners.get(&net) {
            let known = self.routes.winners.enqueue(net, winner.in_kernel == InKernel::Yes);
            *known = is_in_kernel.unwrap_or(*known);
        }
        self.touch(net);
    }

    /// Looks at `count` more winners for those whose group has changed.
    pub(in crate::fib) fn advance_rescan(&mut self, count: usize) {
        for net in self.rescan.advance(&self.routes.winners, count) {
            self.rewrite(net, None);
        }
    }

    /// Tries the routes again that the kernel has refused.
    pub(in crate::fib) fn retry_refused(&mut self) {
        for net in std::mem::take(&mut self.mirror.refused) {
            self.rewrite(net, None);
        }
    }

    /// The next changes for the kernel, from up to `limit` prefixes.
    pub(crate) fn next_for_kernel(&mut self, limit: usize) -> Vec<Change> {
        let mut changes = Vec::with_capacity(limit.min(self.kernel_backlog()));
        for _ in 0..limit {
            let Some((net, is_in_kernel)) = self.routes.winners.dequeue() else { break };
            if let Some(operation) = self.operation_for(net, is_in_kernel) {
                changes.push(Change {
                    net: net.into(),
                    table: self.routes.placement.table,
                    operation,
                });
            }
        }
        changes
    }

    fn operation_for(&mut self, net: F::Net, is_in_kernel: bool) -> Option<Operation> {
        let mut action = self.routes.winners.get(&net).and_then(Winner::action);

        // The routes in our place that carry our protocol number are about to be overwritten.
        let (placement, overrules) =
            (self.routes.placement, self.mirror.overruled.remove(&net) && action.is_some());
        let is_overwritten =
            |route: &KernelRoute| placement.holds(route) && (overrules || route.is_tagged());
        let overwrites = self.routes.foreign.remove_where(net, is_overwritten);

        if action.take_if(|_| self.routes.conflicting(net).is_some()).is_some() {
            self.mirror.conflicts.insert(net);
        }
        let now = if action.is_some() { InKernel::Yes } else { InKernel::No };
        let before = self.routes.winners.set_in_kernel(net, now);
        if overwrites || before == Some(InKernel::Refused) {
            self.touch(net);
        }

        match (action, is_in_kernel || overwrites) {
            (Some(action), true) => Some(Operation::Replace(action)),
            (Some(action), false) => Some(Operation::Add(action)),
            (None, true) => Some(Operation::Delete),
            (None, false) => None,
        }
    }

    /// Takes note that the kernel has no route of ours for `net`.
    pub(in crate::fib) fn refused(&mut self, net: F::Net) {
        if let Some(is_in_kernel) = self.routes.winners.queued_mut(net) {
            *is_in_kernel = false;
        } else if self.routes.winners.set_in_kernel(net, InKernel::Refused).is_some() {
            self.mirror.refused.insert(net);
            self.touch(net);
        }
    }

    /// Takes up to `limit` of the conflicts that have not been reported.
    pub(crate) fn take_conflicts(&mut self, limit: usize) -> Vec<Conflict> {
        let unreported = std::iter::from_fn(|| self.mirror.conflicts.pop_first());
        let conflicts = unreported.filter_map(|net| {
            let (ours, theirs) =
                (self.routes.winners.get(&net)?.action()?, self.routes.conflicting(net)?);
            Some(Conflict {
                net: net.into(),
                protocol: theirs.protocol,
                same: ours.digest() == theirs.digest,
            })
        });
        conflicts.take(limit).collect()
    }

    pub(crate) fn report_conflicts_again(&mut self) {
        let theirs = self.routes.foreign.by_prefix().keys();
        self.mirror.conflicts.extend(theirs.filter(|net| self.routes.winners.contains_key(net)));
    }

    /// Has our route overwrite somebody else's.
    pub(in crate::fib) fn overrule(&mut self, net: F::Net) {
        if self.routes.winners.contains_key(&net) {
            self.mirror.overruled.insert(net);
            self.rewrite(net, None);
        }
    }
}
