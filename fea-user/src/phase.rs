//! How far the FEA's life has come.

use std::time::{Duration, Instant};

/// How long after the last call a starting FEA takes its settings to be complete.
const QUIET: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The settings may still be arriving, until this time at least. The FIB is left untouched.
    Starting(Instant),
    /// The settings are complete.
    Configured,
    /// What an earlier run has left is being read, and forwards meanwhile.
    Inheriting,
    Running,
    /// The router is about to stop.
    Stopping,
    /// What is not retained is being removed.
    Stopped,
}

impl Phase {
    pub(crate) fn start() -> Self {
        Self::Starting(Instant::now() + QUIET)
    }

    pub(crate) fn has_started(self) -> bool {
        matches!(self, Self::Running | Self::Stopping | Self::Stopped)
    }

    /// Waits longer, since a call shows that more settings may follow.
    pub(crate) fn expect_settings(&mut self) {
        if matches!(self, Self::Starting(_)) {
            *self = Self::start();
        }
    }

    pub(crate) fn end_wait_for_settings(&mut self) {
        if matches!(self, Self::Starting(_)) {
            *self = Self::Configured;
        }
    }

    pub(crate) fn end_wait_if_quiet(&mut self) {
        if matches!(*self, Self::Starting(until) if until <= Instant::now()) {
            *self = Self::Configured;
        }
    }
}
