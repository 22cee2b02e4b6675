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
    /// [`digest`](super::digest) of where the packets so far were sent.
    pub const DIGEST: usize = 5;
    pub const WORDS: usize = 6;
}

/// The indexes of the per-CPU words of a measurement on the wire.
pub mod wire {
    /// Frames that have reached a host.
    pub const COUNT: usize = 0;
    /// Those of them with the wrong MAC address or TTL.
    pub const WRONG: usize = 1;
    /// The count from which they are not sent round again.
    pub const BUDGET: usize = 2;
    /// The times, in nanoseconds, of the counts [`WARM_UP`] and `BUDGET`.
    pub const START: usize = 3;
    pub const END: usize = 4;
    /// Of the indexes of the router's two interfaces.
    pub const PORT_SUM: usize = 5;
    pub const WORDS: usize = 6;

    pub const WARM_UP: u64 = 50_000;
    /// Frames for 198.18.N.1 go to next hop N modulo this on subnet 2, and for 198.19.N.1 on subnet 1.
    pub const NEXT_HOPS: u8 = 16;
}

/// Takes in the last word of one more packet's destination MAC address.
#[inline]
pub const fn digest(so_far: u64, word: u16) -> u64 {
    so_far.wrapping_mul(31).wrapping_add(word as u64)
}

/// The TTL that each round starts with.
pub const TTL: u8 = 64;
