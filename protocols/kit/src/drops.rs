//! Counting the packets that a protocol drops, and telling the operator why.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

/// The least time between two log lines about one kind of fault on one interface.
const LOG_INTERVAL: Duration = Duration::from_mins(1);

/// Why a packet was dropped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PacketError {
    /// One word that the packet is counted under, such as `malformed` or `area`.
    pub reason: &'static str,
    pub message: String,
}

impl PacketError {
    pub fn new(reason: &'static str, message: impl Display) -> Self {
        Self { reason, message: message.to_string() }
    }

    pub fn malformed(message: impl Display) -> Self {
        Self::new("malformed", message)
    }

    pub fn truncated() -> Self {
        Self::malformed("the packet is truncated")
    }

    pub fn authentication(message: impl Display) -> Self {
        Self::new("authentication", format_args!("authentication failed: {message}"))
    }

    /// Fails unless both ends of a link have the same value of a setting.
    pub fn expect_same<T: PartialEq + Display>(
        reason: &'static str,
        theirs: &T,
        ours: &T,
    ) -> Result<(), Self> {
        if theirs == ours {
            return Ok(());
        }
        Err(Self::new(
            reason,
            format_args!("{reason} mismatch: theirs is {theirs}, ours is {ours}"),
        ))
    }
}

impl Display for PacketError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for PacketError {}

impl From<bytes::TryGetError> for PacketError {
    fn from(_: bytes::TryGetError) -> Self {
        Self::truncated()
    }
}

/// Takes bytes off the front of a packet.
pub fn take<'a>(packet: &mut &'a [u8], length: usize) -> Result<&'a [u8], PacketError> {
    packet.split_off(..length).ok_or_else(PacketError::truncated)
}

/// Takes a field of a fixed size off the front of a packet.
pub fn take_array<const N: usize>(packet: &mut &[u8]) -> Result<[u8; N], PacketError> {
    take(packet, N)?.try_into().map_err(|_| PacketError::truncated())
}

#[derive(Debug)]
struct Count {
    packets: u64,
    logged: Option<Instant>,
}

/// The dropped packets of one interface.
#[derive(Debug, Default)]
pub struct Drops {
    counts: BTreeMap<&'static str, Count>,
    last: Option<(Instant, String)>,
}

impl Drops {
    /// Counts a packet, and logs it unless one like it has just been logged.
    pub fn record(&mut self, error: &PacketError, from: impl Display, on: &str, now: Instant) {
        let count = self.counts.entry(error.reason).or_insert(Count { packets: 0, logged: None });
        count.packets += 1;
        if count.logged.is_none_or(|logged| now >= logged + LOG_INTERVAL) {
            count.logged = Some(now);
            tracing::warn!(interface = on, "dropped a packet from {from}: {error}");
        }
        self.last = Some((now, format!("{from}: {error}")));
    }

    pub fn total(&self) -> u64 {
        self.counts.values().map(|count| count.packets).sum()
    }

    /// The sender and the fault of the last dropped packet.
    pub fn last(&self) -> Option<&str> {
        self.last.as_ref().map(|(_, text)| &**text)
    }

    /// A line for a `show` command, if a packet has been dropped in the last two minutes.
    pub fn note(&self, interface: &str, now: Instant) -> Option<String> {
        let (_, text) = self.last.as_ref().filter(|(at, _)| now < *at + 2 * LOG_INTERVAL)?;
        Some(format!("{interface}: dropped a packet from {text}"))
    }

    /// The counts, as an object by reason.
    pub fn to_json(&self) -> Value {
        self.counts.iter().map(|(&reason, count)| (reason, json!(count.packets))).collect()
    }
}
