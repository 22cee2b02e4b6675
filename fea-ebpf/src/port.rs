//! Ports: the interfaces that the program receives on and sends out of.

use crate::MacBits;

pub const PORTS: u16 = 512;
/// How many slots, from the one that its index gives, may hold an interface.
pub const PROBES: u16 = 4;

/// An index into the ports and the counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PortSlot(pub u16);

impl PortSlot {
    /// Where the interface with this index may be, for each `probe` below [`PROBES`].
    #[inline]
    #[expect(clippy::cast_possible_truncation, reason = "the remainder is below `PORTS`")]
    pub const fn candidate(ifindex: u32, probe: u16) -> Self {
        Self(((ifindex % PORTS as u32) as u16 + probe) % PORTS)
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u16 {
        /// The kernel forwards IPv4 that arrives here.
        const FORWARD4 = 1;
        const FORWARD6 = 1 << 1;
        /// The kernel would do something to IPv4 that we would not.
        const STAND_DOWN4 = 1 << 2;
        const STAND_DOWN6 = 1 << 3;
        /// Multipath hashes take in the transport ports.
        const HASH_PORTS4 = 1 << 4;
        const HASH_PORTS6 = 1 << 5;
        /// `rp_filter` is on, in either mode.
        const SOURCE_NEEDS_ROUTE = 1 << 6;
        /// `rp_filter` is strict.
        const SOURCE_NEEDS_THIS_PORT = 1 << 7;
        /// Senders may leave checksums for hardware to finish.
        const UNFINISHED_CHECKSUMS = 1 << 8;
        /// Ignore the direct table.
        const TRIE_ONLY = 1 << 9;
        /// The program runs in generic mode here, from where any port can be reached.
        const GENERIC = 1 << 10;
        /// Frames can leave by it.
        const UP = 1 << 11;
        /// Its driver sends frames that are redirected in native mode.
        const TAKES_REDIRECTS = 1 << 12;
        /// Its driver may send a redirected frame without padding it to Ethernet's minimum.
        const NEEDS_PADDING = 1 << 13;
        /// The kernel reassembles the IPv4 fragments that it forwards, so it needs all of them.
        const REASSEMBLE4 = 1 << 14;
        /// The kernel reassembles the IPv6 fragments that it forwards.
        const REASSEMBLE6 = 1 << 15;
    }
}

impl Flags {
    /// Whether a frame that came in on this port can be redirected to one with these flags.
    #[inline]
    pub const fn can_send_to(self, egress: Self) -> bool {
        egress.contains(Self::UP)
            && (self.contains(Self::GENERIC) || egress.contains(Self::TAKES_REDIRECTS))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Port {
    /// Zero in a free slot.
    pub ifindex: u32,
    pub mtu4: u16,
    /// Zero if IPv6 is disabled here.
    pub mtu6: u16,
    pub mac: MacBits,
    pub flags: Flags,
}

/// The two words of a port in its map. Each is valid without the other, for one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortWord {
    /// The interface's index and its MTUs. It is stored last, and cleared first.
    Link,
    /// The MAC address and the flags.
    Settings,
}

impl Port {
    /// Reads a port that the FEA may be writing. Returns nothing if its first word has changed
    /// meanwhile, since the second may then be another interface's.
    #[inline]
    pub fn read(load: impl Fn(PortWord) -> u64) -> Option<Self> {
        let words = [load(PortWord::Link), load(PortWord::Settings)];
        (load(PortWord::Link) == words[0]).then_some(Self::from_words(words))
    }

    #[inline]
    #[expect(clippy::cast_possible_truncation, reason = "each cast takes one field")]
    pub const fn from_words([link, settings]: [u64; 2]) -> Self {
        let (mac, flags) = MacBits::unpack(settings);
        let (ifindex, mtu4, mtu6) = (link as u32, (link >> 32) as u16, (link >> 48) as u16);
        Self { ifindex, mtu4, mtu6, mac, flags: Flags::from_bits_retain(flags) }
    }

    pub const fn words(self) -> [u64; 2] {
        let link = self.ifindex as u64 | (self.mtu4 as u64) << 32 | (self.mtu6 as u64) << 48;
        [link, self.mac.pack(self.flags.bits())]
    }
}
