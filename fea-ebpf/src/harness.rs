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
    /// Not zero if frames come from the [unlisted](super::blocklist::source) addresses.
    pub const MANY_SOURCES: usize = 6;
    pub const WORDS: usize = 7;

    pub const WARM_UP: u64 = 50_000;
    /// Frames for 198.18.N.1 go to next hop N modulo this on subnet 2, and for 198.19.N.1 on subnet 1.
    pub const NEXT_HOPS: u8 = 16;
}

/// The indexes of the per-CPU words of a flood, which is a stream of frames that the router drops.
pub mod flood {
    /// Rounds of the frame that is copied.
    pub const ROUNDS: usize = 0;
    /// The round in which it ends.
    pub const LAST_ROUND: usize = 1;
    /// The times, in nanoseconds, of the rounds [`WARM_UP`] and `LAST_ROUND`.
    pub const START: usize = 2;
    pub const END: usize = 3;
    /// Copies that have been sent to the router.
    pub const SENT: usize = 4;
    /// Not zero if their sources are on the [blocklist](super::blocklist).
    pub const LISTED: usize = 5;
    /// Copies that `discard` has dropped.
    pub const DISCARDED: usize = 6;
    pub const WORDS: usize = 7;

    pub const WARM_UP: u64 = 1000;
    /// How many copies a round sends. The router takes them in one poll, so none finds its ring full.
    pub const COPIES: u32 = 60;
}

/// The set of prefixes that filters are measured with. Each begins a /26 of 10.128.0.0/9, and
/// leaves the second half of that free.
pub mod blocklist {
    pub const PREFIXES: u32 = 100_000;
    pub const SHORTEST: u8 = 27;

    /// The first address of a prefix.
    #[inline]
    pub const fn network(index: u32) -> u32 {
        0x0a80_0000 + 64 * index
    }

    /// The source of the frame with this number, which is in a prefix or just behind it. Frames that
    /// follow each other are far apart in the set.
    #[inline]
    #[expect(clippy::cast_possible_truncation, reason = "the remainder is below `PREFIXES`")]
    pub const fn source(number: u64, is_listed: bool) -> u32 {
        const STRIDE: u64 = 61_803;
        let index = (number.wrapping_mul(STRIDE) % PREFIXES as u64) as u32;
        network(index) + if is_listed { 0 } else { 33 }
    }
}

/// Takes in the last word of one more packet's destination MAC address.
#[inline]
pub const fn digest(so_far: u64, word: u16) -> u64 {
    so_far.wrapping_mul(31).wrapping_add(word as u64)
}

/// The TTL that each round starts with.
pub const TTL: u8 = 64;
