//! A timer for a core, which reads no clock.

use std::time::{Duration, Instant};

/// A one-shot timer. It is stopped at first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timer(Option<Instant>);

impl Timer {
    /// A timer that is running.
    pub fn at(deadline: Instant) -> Self {
        Self(Some(deadline))
    }

    /// Sets the deadline, unless the timer is running with an earlier one.
    pub fn no_later_than(&mut self, deadline: Instant) {
        self.0 = Some(self.0.map_or(deadline, |old| old.min(deadline)));
    }

    pub fn stop(&mut self) {
        self.0 = None;
    }

    pub fn is_running(self) -> bool {
        self.0.is_some()
    }

    /// Returns whether the deadline has come, and then stops the timer.
    pub fn fires(&mut self, now: Instant) -> bool {
        self.0.take_if(|deadline| *deadline <= now).is_some()
    }

    pub fn deadline(self) -> Option<Instant> {
        self.0
    }

    /// The time that is left, which is zero for a stopped timer.
    pub fn remaining(self, now: Instant) -> Duration {
        self.0.map_or(Duration::ZERO, |deadline| deadline.saturating_duration_since(now))
    }

    /// The first deadline of the timers that are running.
    pub fn earliest(timers: impl IntoIterator<Item = Self>) -> Self {
        Self(timers.into_iter().filter_map(Self::deadline).min())
    }
}
