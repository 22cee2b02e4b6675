//! The maps of the program that measures forwarders. It is no part of a router.

/// Destinations in one measurement at most.
pub const DESTINATIONS: u32 = 1 << 21;

/// An IPv6 address, or an IPv4 address and then the header checksum that goes with it.
pub type Destination = [u16; 8];

/// The indexes of the per-CPU words that steer a measurement.
pub mod control {
    /// The destination of the next round.
    pub const CURSOR: usize = 0;
    /// How many destinations there are.
    pub const COUNT: usize = 1;
    /// The receiving port's MAC address, as [`MacBits::words`](crate::MacBits::words), a word each.
    pub const MAC: usize = 2;
    pub const WORDS: usize = 5;
}

/// The TTL that each round starts with.
pub const TTL: u8 = 64;
