//! Timing a sample of the route changes on their way to the two outputs.

use std::time::{Duration, Instant};

use xrl_interfaces::Family;

/// In seconds.
pub(super) const BOUNDS: [f64; 7] = [0.0001, 0.001, 0.01, 0.1, 1.0, 10.0, 100.0];

#[derive(Default)]
pub(super) struct Histogram {
    /// One for each of [`BOUNDS`], and one for what is above them.
    pub counts: [u64; BOUNDS.len() + 1],
    pub total: Duration,
}

impl Histogram {
    pub(super) fn record(&mut self, since: Option<Instant>) {
        if let Some(time) = since.map(|since| since.elapsed()) {
            self.counts[BOUNDS.partition_point(|&bound| bound < time.as_secs_f64())] += 1;
            self.total += time;
        }
    }
}

#[derive(Default)]
pub(super) struct InstallTimes {
    pub xdp: Histogram,
    pub kernel: Histogram,
}

/// Follows one change at a time, so that the others cost nothing.
#[derive(Default)]
pub(super) struct Stopwatch<F: Family>(Option<(F::Net, Instant)>);

impl<F: Family> Stopwatch<F> {
    pub(super) fn start_unless_running(&mut self, net: F::Net) {
        self.0.get_or_insert_with(|| (net, Instant::now()));
    }

    /// When the change came, if it has left the queue.
    pub(super) fn stop_unless(&mut self, is_queued: impl Fn(F::Net) -> bool) -> Option<Instant> {
        self.0.take_if(|&mut (net, _)| !is_queued(net)).map(|(_, since)| since)
    }
}
