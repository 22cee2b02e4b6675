//! Routes that outlive the process that offered them, until its successor has offered its own.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use xrl::Instance;
use xrl_interfaces::Family;

use super::view::OriginId;
use super::{Refusal, Table};
use crate::route::Origin;

#[derive(Default)]
pub(super) struct Restarts {
    /// The origins with stale routes, and when those go, once that is decided.
    stale: BTreeMap<OriginId, Option<Instant>>,
    /// Those whose process has announced all its routes.
    finished: BTreeSet<OriginId>,
}

impl Restarts {
    pub(super) fn forget(&mut self, id: OriginId) {
        self.stale.remove(&id);
        self.finished.remove(&id);
    }
}

impl<F: Family> Table<F> {
    /// Gives an origin another owner, or none, which makes its routes stale.
    pub(super) fn hand_over(&mut self, id: OriginId, owner: Option<Instance>) {
        for candidate in self.entries.values_mut().flatten().filter(|one| one.origin == id) {
            candidate.stale = true;
        }
        self.view.replace_origin(id, Origin { owner, ..Origin::clone(self.view.origin(id)) });
        self.restarts.finished.remove(&id);
        // A process that keeps dying does not keep its routes alive by that.
        self.restarts.stale.entry(id).or_default();
    }

    /// Whether some stale routes are waiting for [`Self::retain_for`].
    pub fn has_orphans(&self) -> bool {
        self.restarts.stale.values().any(Option::is_none)
    }

    /// Sets the time of the routes that have just become stale, and sweeps those whose time is up.
    pub fn retain_for(&mut self, time: Duration, now: Instant) {
        let is_due = |deadline: &mut Option<Instant>| *deadline.get_or_insert(now + time) <= now;
        let due = self.restarts.stale.extract_if(.., |_, deadline| is_due(deadline));
        for (id, _) in due.collect::<Vec<_>>() {
            self.sweep(id);
        }
    }

    pub fn has_stale_routes(&self) -> bool {
        !self.restarts.stale.is_empty()
    }

    pub fn next_sweep(&self) -> Option<Instant> {
        self.restarts.stale.values().flatten().min().copied()
    }

    /// A protocol has announced all its routes.
    pub fn finish(&mut self, protocol: &str) -> Result<(), Refusal> {
        let id = self.writable(protocol)?;
        self.restarts.finished.insert(id);
        if self.restarts.stale.remove(&id).is_some() {
            self.sweep(id);
        }
        Ok(())
    }

    /// Whether every protocol has.
    pub fn is_finished(&self) -> bool {
        let is_finished = |id| id == OriginId::CONNECTED || self.restarts.finished.contains(&id);
        self.view.origins().all(|(id, _)| is_finished(id))
    }

    fn sweep(&mut self, id: OriginId) {
        if self.view.origin(id).owner.is_some() {
            self.withdraw_where(id, |one| one.stale);
        } else {
            self.drop_origin(id);
        }
    }
}
