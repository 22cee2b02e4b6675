//! Keeping the kernel's routes equal to the winners, and what stands in the way of that.

use xrl_interfaces::Family;

use super::{Fib, Mirrored, Plan};
use crate::kernel::routes::{Change, Found, Operation};

/// Somebody else's route in the place of ours.
pub(crate) struct Conflict<F: Family> {
    pub net: F::Net,
    pub theirs: Found,
    /// It does what ours would.
    pub same: bool,
}

/// A walk round and round the table, for as long as some plan's routes need writing again.
#[derive(Default)]
pub(super) struct Review<F: Family> {
    /// How many laps are finished.
    laps: u64,
    /// How many must be.
    wanted: u64,
    last: Option<F::Net>,
}

impl<F: Family> Review<F> {
    pub(super) fn is_on(&self) -> bool {
        self.laps < self.wanted
    }
}

impl<F: Family> Fib<F> {
    /// Has a plan's routes written again, without looking at any of them now.
    pub(crate) fn review(&mut self, plan: &Plan) {
        let review = &mut self.review;
        review.wanted = review.laps + 1 + u64::from(review.last.is_some());
        plan.due_through.set(review.wanted);
    }

    /// Looks at `count` more routes.
    pub(crate) fn advance_review(&mut self, count: usize) {
        let Review { laps, last, .. } = self.review;
        if !self.review.is_on() {
            return;
        }
        let (mut due, mut reached) = (Vec::new(), None);
        for (net, entry) in
            self.routes.iter_from(&last.unwrap_or_default(), last.is_none()).take(count)
        {
            due.extend((entry.plan.due_through.get() > laps).then_some(net));
            reached = Some(net);
        }
        (self.review.last, self.review.laps) = (reached, laps + u64::from(reached.is_none()));
        for net in due {
            self.rewrite(net, None);
        }
    }

    /// Tries the routes again that the kernel has refused.
    pub(crate) fn retry_refused(&mut self) {
        for net in std::mem::take(&mut self.refusals) {
            self.rewrite(net, None);
        }
    }

    /// The next changes for the kernel, from up to `limit` prefixes.
    pub(crate) fn next_for_kernel(&mut self, limit: usize) -> Vec<Change> {
        let mut changes = Vec::new();
        for _ in 0..limit {
            let Some((net, present)) = self.kernel_backlog.pop() else { break };
            let mut action =
                self.routes.get(&net).and_then(|entry| entry.plan.effect().action.clone());
            let overrules = self.overruled.remove(&net) && action.is_some();
            let taken_over = self.take_place(net, overrules);
            if action.take_if(|_| self.rival(net).is_some()).is_some() {
                self.conflicts.insert(net);
            }
            if let Some(entry) = self.routes.get_mut(&net) {
                let now = if action.is_some() { Mirrored::Yes } else { Mirrored::No };
                if std::mem::replace(&mut entry.mirrored, now) == Mirrored::Refused {
                    self.touch(net);
                }
            }
            let operation = match (action, present || taken_over) {
                (Some(action), true) => Operation::Replace(action),
                (Some(action), false) => Operation::Add(action),
                (None, true) => Operation::Delete,
                (None, false) => continue,
            };
            changes.push(Change { net: net.into(), table: self.table, operation });
        }
        changes
    }

    /// Somebody else's route where ours for `net` would go.
    pub(crate) fn rival(&self, net: F::Net) -> Option<&Found> {
        self.foreign
            .get(&net)?
            .iter()
            .find(|route| !route.is_tagged() && self.is_in_our_place(route))
    }

    /// Forgets the routes in our place that are about to be overwritten: those with our tag, and
    /// if we `overrule` them the others. Returns whether there are any.
    fn take_place(&mut self, net: F::Net, overrule: bool) -> bool {
        let Some(mut known) = self.foreign.get(&net).cloned() else { return false };
        let before = known.len();
        known.retain(|route| !(self.is_in_our_place(route) && (overrule || route.is_tagged())));
        if known.len() == before {
            return false;
        }
        if known.is_empty() {
            self.foreign.remove(&net)
        } else {
            self.foreign.insert(net, known)
        };
        self.touch(net);
        true
    }

    /// Up to `limit` of the conflicts that have not been reported.
    pub(crate) fn take_conflicts(&mut self, limit: usize) -> Vec<Conflict<F>> {
        let mut conflicts = Vec::new();
        while conflicts.len() < limit
            && let Some(net) = self.conflicts.pop_first()
        {
            let ours = self.routes.get(&net).and_then(|entry| entry.plan.effect().action.clone());
            if let Some((ours, &theirs)) = ours.zip(self.rival(net)) {
                conflicts.push(Conflict { net, theirs, same: ours.digest() == theirs.digest });
            }
        }
        conflicts
    }

    pub(crate) fn report_conflicts_again(&mut self) {
        self.conflicts.extend(self.foreign.keys().filter(|net| self.routes.contains_key(net)));
    }

    /// Has our route overwrite somebody else's.
    pub(crate) fn overrule(&mut self, net: F::Net) {
        if self.routes.contains_key(&net) {
            self.overruled.insert(net);
            self.rewrite(net, None);
        }
    }

    /// Whether the kernel has turned down our longest match for an address.
    pub(crate) fn is_refused(&self, addr: F::Addr) -> bool {
        self.routes
            .get_lpm(&F::Net::from(addr))
            .is_some_and(|(_, entry)| entry.mirrored == Mirrored::Refused)
    }

    /// Takes note that the kernel has no route of ours for `net`.
    pub(crate) fn refused(&mut self, net: F::Net) {
        if let Some(present) = self.kernel_backlog.get_mut(net) {
            *present = false;
        } else if let Some(entry) = self.routes.get_mut(&net) {
            entry.mirrored = Mirrored::Refused;
            self.refusals.insert(net);
            self.touch(net);
        }
    }
}
