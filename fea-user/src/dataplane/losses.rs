//! The frames that were lost after XDP had redirected them, and the ports that keep refusing. No I/O.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, Instant};

use fea_ebpf::tracing::LossKey;

use crate::kernel::IfIndex;

/// A port keeps refusing frames if it does so at two readings that are no further apart than this.
const REFUSAL_WINDOW: Duration = Duration::from_secs(30);
/// Readings that are closer together than this may have seen one moment's trouble twice.
const SAME_MOMENT: Duration = Duration::from_millis(250);

/// Why a redirected frame was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cause {
    /// The driver had no room for it, as happens to the kernel's own frames too.
    QueueFull,
    /// The kernel or the driver refused it with this error number.
    Refused(u32),
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::QueueFull => f.write_str("queue-full"),
            Self::Refused(errno) => match nix::errno::Errno::from_raw(errno.cast_signed()) {
                nix::errno::Errno::UnknownErrno => write!(f, "error-{errno}"),
                name => write!(f, "{name:?}"),
            },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Loss {
    pub egress: IfIndex,
    /// In generic mode the kernel does not say where the frame came in.
    pub ingress: Option<IfIndex>,
    pub cause: Cause,
}

impl From<LossKey> for Loss {
    fn from(LossKey { ingress, egress, errno }: LossKey) -> Self {
        Self {
            egress: IfIndex(egress),
            ingress: (ingress != 0).then_some(IfIndex(ingress)),
            cause: if errno == 0 { Cause::QueueFull } else { Cause::Refused(errno) },
        }
    }
}

#[derive(Default)]
pub(crate) struct Losses {
    last_reading: BTreeMap<LossKey, u64>,
    totals: BTreeMap<Loss, u64>,
    /// When each port began to refuse frames.
    refusing_since: BTreeMap<IfIndex, Instant>,
    /// The ports that keep refusing, until the caller takes them.
    refusing: Vec<(IfIndex, Cause)>,
    /// What was last reported as forwarded from each port.
    delivered: BTreeMap<IfIndex, u64>,
}

impl Losses {
    /// Takes in a reading of the kernel's counts.
    pub(crate) fn record(&mut self, reading: Vec<(LossKey, u64)>, now: Instant) {
        let before = std::mem::replace(&mut self.last_reading, reading.into_iter().collect());
        self.refusing_since.retain(|_, since| now - *since <= REFUSAL_WINDOW);

        for (&key, &count) in &self.last_reading {
            // A count that has fallen was forgotten by the kernel, and has started again.
            let new = count.checked_sub(before.get(&key).copied().unwrap_or(0)).unwrap_or(count);
            if new == 0 {
                continue;
            }
            let loss = Loss::from(key);
            *self.totals.entry(loss).or_default() += new;

            if loss.cause != Cause::QueueFull
                && now - *self.refusing_since.entry(loss.egress).or_insert(now) >= SAME_MOMENT
            {
                self.refusing.push((loss.egress, loss.cause));
            }
        }
    }

    /// The ports that have been found to keep refusing since the last call.
    pub(crate) fn take_refusing(&mut self) -> Vec<(IfIndex, Cause)> {
        std::mem::take(&mut self.refusing)
    }

    /// Gives a port a clean record, since a change to it explains the refusals so far.
    pub(crate) fn excuse(&mut self, port: IfIndex) {
        self.refusing_since.remove(&port);
    }

    /// Forgets the counts of ports that have left the fast path, as their other counters are forgotten.
    pub(crate) fn retain(&mut self, is_port: impl Fn(IfIndex) -> bool) {
        self.totals.retain(|loss, _| is_port(loss.ingress.unwrap_or(loss.egress)));
        self.delivered.retain(|&port, _| is_port(port));
    }

    pub(crate) fn totals(&self) -> &BTreeMap<Loss, u64> {
        &self.totals
    }

    /// Splits the frames that were `redirected` from a port into those forwarded and those lost.
    pub(crate) fn split(&mut self, ingress: IfIndex, redirected: u64) -> (u64, u64) {
        let from_here = self.totals.iter().filter(|(loss, _)| loss.ingress == Some(ingress));
        let lost = from_here.map(|(_, count)| count).sum();

        // The two counts are read at different moments, and a counter must never fall.
        let delivered = self.delivered.entry(ingress).or_default();
        *delivered = redirected.saturating_sub(lost).max(*delivered);
        (*delivered, lost)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ENXIO: u32 = libc::ENXIO.cast_unsigned();

    /// Feeds readings of one count at the given milliseconds.
    fn after(errno: u32, readings: &[(u64, u64)]) -> Losses {
        let (mut losses, start) = (Losses::default(), Instant::now());
        for &(time, count) in readings {
            let reading = vec![(LossKey { ingress: 2, egress: 3, errno }, count)];
            losses.record(reading, start + Duration::from_millis(time));
        }
        losses
    }

    #[test]
    fn only_a_port_that_refuses_again_and_again_is_reported() {
        for (errno, readings, keeps_refusing) in [
            (ENXIO, &[(0, 1), (500, 2)][..], true),
            (ENXIO, &[(0, 1), (500, 1), (9000, 2)], true),
            (ENXIO, &[(0, 5000), (500, 5000)], false),
            (ENXIO, &[(0, 1), (10, 2)], false),
            (ENXIO, &[(0, 1), (60_000, 2)], false),
            (0, &[(0, 1000), (500, 2000)], false),
        ] {
            let refusing = after(errno, readings).take_refusing();
            assert_eq!(
                refusing == [(IfIndex(3), Cause::Refused(ENXIO))],
                keeps_refusing,
                "{readings:?}"
            );
        }
    }

    #[test]
    fn a_count_that_the_kernel_has_forgotten_goes_on_from_where_it_was() {
        let mut losses = after(0, &[(0, 10), (500, 3)]);
        assert_eq!(losses.split(IfIndex(2), 100), (87, 13));
        assert_eq!(losses.split(IfIndex(3), 100), (100, 0));
    }
}
