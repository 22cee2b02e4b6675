//! The maps of the program that measures forwarders. It is no part of a router.

/// Values of the destinations' map.
pub const DESTINATIONS: u32 = 1 << 22;

/// Half an IPv6 address, or an IPv4 address and then the header checksum that goes with it. It is
/// small because reading the destinations pushes the tables being measured out of the caches.
pub type Destination = [u16; 4];

/// The indexes of the per-CPU words that steer a measurement.
pub mod control {
    /// The destination of the next round.
    pub const CURSOR: usize = 0;
    /// How many values are in use.
    pub const COUNT: usize = 1;
    /// The receiving port's MAC address, as [`MacBits::words`](crate::MacBits::words), a word each.
    pub const MAC: usize = 2;
    pub const WORDS: usize = 5;
}

/// The TTL that each round starts with.
pub const TTL: u8 = 64;
