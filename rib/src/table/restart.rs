//! Graceful restart: how long the routes of a dead process stay, and who has sent end-of-RIB.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::origins::OriginId;

#[derive(Default)]
pub(super) struct GracefulRestart {
    /// The origins with stale routes, and the deadline of each once it is set.
    stale: BTreeMap<OriginId, Option<Instant>>,
    /// The origins whose process has announced all its routes.
    finished: BTreeSet<OriginId>,
}

impl GracefulRestart {
    /// Notes that an origin's routes are stale. A deadline that is already set stays, so a process
    /// that keeps dying does not keep its routes alive.
    pub(super) fn begin(&mut self, id: OriginId) {
        self.finished.remove(&id);
        self.stale.entry(id).or_default();
    }

    /// Notes an origin's end-of-RIB, and returns whether it has stale routes to sweep.
    pub(super) fn finish(&mut self, id: OriginId) -> bool {
        self.finished.insert(id);
        self.stale.remove(&id).is_some()
    }

    pub(super) fn forget(&mut self, id: OriginId) {
        self.stale.remove(&id);
        self.finished.remove(&id);
    }

    pub(super) fn is_finished(&self, id: OriginId) -> bool {
        id == OriginId::CONNECTED || self.finished.contains(&id)
    }

    pub(super) fn has_stale_routes(&self) -> bool {
        !self.stale.is_empty()
    }

    pub(super) fn lacks_deadlines(&self) -> bool {
        self.stale.values().any(Option::is_none)
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.stale.values().flatten().min().copied()
    }

    /// Sets the missing deadlines, and returns the origins whose deadline has passed.
    pub(super) fn expire(&mut self, retention: Duration, now: Instant) -> Vec<OriginId> {
        let is_due = |_: &OriginId, deadline: &mut Option<Instant>| {
            *deadline.get_or_insert(now + retention) <= now
        };
        self.stale.extract_if(.., is_due).map(|(id, _)| id).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_death_keeps_the_first_deadline() {
        let (mut restart, start) = (GracefulRestart::default(), Instant::now());
        let (id, retention) = (OriginId::CONNECTED, Duration::from_secs(10));
        restart.begin(id);
        assert!(restart.lacks_deadlines());
        assert_eq!(restart.expire(retention, start), []);

        restart.begin(id);
        assert_eq!(restart.expire(retention, start + retention / 2), []);
        assert_eq!(restart.expire(retention, start + retention), [id]);
        assert!(!restart.finish(id));
    }
}
