//! Our own graceful restart (RFC 4724, section 4.1). The router has gone on forwarding by our old
//! routes, so nothing is decided until the peers have sent theirs again.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::Speaker;
use crate::config::Version;
use crate::wire::GracefulRestart;

/// One family's wait for its peers.
pub(super) struct Deferral {
    pub until: Instant,
    /// The peers that have sent all their routes, or will not say when they have.
    pub finished: BTreeSet<IpAddr>,
}

impl Speaker {
    /// Says, after the first configuration, for which families old routes are still in use.
    pub fn resume(&mut self, preserved: [bool; 2]) {
        let Some(seconds) = self.config.restart_seconds else { return };
        for version in Version::BOTH.into_iter().filter(|&version| preserved[version]) {
            // Better some of the new routes than none, before the old ones go.
            let time =
                (self.config.retention[version] * 3 / 4).min(Duration::from_secs(seconds.into()));
            self.deferrals[version] =
                Some(Deferral { until: self.cx.now + time, finished: BTreeSet::new() });
            for_version!(self, version, |table| table.is_deferring = true);
            tracing::info!("restarting gracefully: {} routes wait for the peers", version.name());
        }
        self.preserved = preserved;
        self.update_capability();
    }

    pub(super) fn update_capability(&mut self) {
        let can_preserve = |version: Version| !self.config.retention[version].is_zero();
        self.cx.restart = self.config.restart_seconds.map(|seconds| GracefulRestart {
            is_restarting: self.deferrals.iter().any(Option::is_some),
            seconds,
            preserved: Version::BOTH.map(|one| can_preserve(one).then_some(self.preserved[one])),
        });
    }

    pub(super) fn stop_waiting_for(&mut self, peer: IpAddr, version: Version) {
        if let Some(deferral) = &mut self.deferrals[version] {
            deferral.finished.insert(peer);
        }
    }

    pub(super) fn end_deferrals_if_due(&mut self) {
        for version in Version::BOTH {
            let Some(Deferral { until, finished }) = &self.deferrals[version] else { continue };
            let has_heard_all = self.config.neighbours.iter().all(|(address, one)| {
                one.disabled || !one.terms.families[version] || finished.contains(address)
            });
            let is_settled = for_version!(self, version, |table| table.is_settled());
            if (has_heard_all && is_settled) || *until <= self.cx.now {
                self.deferrals[version] = None;
                for_version!(self, version, |table| table.is_deferring = false);
                self.update_capability();
                tracing::info!(has_heard_all, "the {} restart is over", version.name());
            }
        }
    }

    /// Whether the peers are to keep our routes when we stop.
    pub fn can_restart(&self) -> bool {
        self.cx.restart.is_some_and(|restart| restart.preserved != [None; 2])
    }
}
