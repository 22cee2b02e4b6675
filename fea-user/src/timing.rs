//! Timing a sample of the route changes on their way to the two outputs.

use std::time::{Duration, Instant};

use ipnet::IpNet;
use xrl_interfaces::Family;

use crate::kernel::{ByVersion, Version};

/// The upper bounds of the buckets, in seconds.
pub(crate) const BOUNDS: [f64; 7] = [0.0001, 0.001, 0.01, 0.1, 1.0, 10.0, 100.0];

#[derive(Default)]
pub(crate) struct Histogram {
    /// One for each of [`BOUNDS`], and one for what is above them.
    pub counts: [u64; BOUNDS.len() + 1],
    pub total: Duration,
}

impl Histogram {
    pub(crate) fn record(&mut self, since: Option<Instant>) {
        if let Some(time) = since.map(|since| since.elapsed()) {
            self.counts[BOUNDS.partition_point(|&bound| bound < time.as_secs_f64())] += 1;
            self.total += time;
        }
    }
}

/// Times one change of each family at a time, so that the others cost nothing.
#[derive(Default)]
pub(crate) struct Stopwatch(ByVersion<Option<(IpNet, Instant)>>);

impl Stopwatch {
    pub(crate) fn start_unless_running(&mut self, net: impl Into<IpNet>) {
        let net = net.into();
        self.0[Version::of(net.addr())].get_or_insert_with(|| (net, Instant::now()));
    }

    /// Returns when the timed change came, if it has left the queue.
    pub(crate) fn stop_unless<F: Family>(
        &mut self,
        is_queued: impl Fn(F::Net) -> bool,
    ) -> Option<Instant> {
        let has_left = |&mut (net, _): &mut (IpNet, Instant)| !F::net(net).is_some_and(&is_queued);
        self.0[Version::of_family::<F>()].take_if(has_left).map(|(_, since)| since)
    }
}
