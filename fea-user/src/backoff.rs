//! When to put back a setting that another program has changed. No I/O.

use std::time::{Duration, Instant};

/// It leaves time for a short sequence, such as taking a link down, changing it and bringing it up.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(64);
/// A setting that has stayed right for this long has no rival any more.
const RESET_TIME: Duration = Duration::from_mins(5);

/// The pause doubles with each repair, so that two managers of one setting do not race.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backoff {
    wrong_since: Option<Instant>,
    /// The time of the last repair, and the pause before the next.
    last_repair: Option<(Instant, Duration)>,
}

impl Backoff {
    /// Notes whether the setting is wrong. If it is to be repaired now, returns the next pause.
    pub(crate) fn observe(&mut self, is_wrong: bool, now: Instant) -> Option<Duration> {
        self.last_repair.take_if(|(time, _)| now - *time >= RESET_TIME);
        self.wrong_since = is_wrong.then(|| self.wrong_since.unwrap_or(now));
        let pause = self.last_repair.map_or(FIRST_PAUSE, |last| last.1);
        self.wrong_since.take_if(|since| now - *since >= pause)?;
        Some(self.last_repair.insert((now, (pause * 2).min(LONGEST_PAUSE))).1)
    }

    /// Whether it remembers nothing.
    pub(crate) fn is_idle(&self) -> bool {
        self.wrong_since.is_none() && self.last_repair.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_while_a_rival_persists_and_is_short_again_once_it_has_stopped() {
        let (mut backoff, start) = (Backoff::default(), Instant::now());
        let is_wrong = |second| matches!(second, 0 | 10..300 | 700..702);
        let is_repaired = |&second: &u64| {
            backoff.observe(is_wrong(second), start + Duration::from_secs(second)).is_some()
        };
        let repairs: Vec<_> = (0..1100).filter(is_repaired).collect();
        assert_eq!(repairs, [11, 14, 19, 28, 45, 78, 143, 208, 273, 701]);
        assert!(backoff.is_idle());
    }
}
