//! The ports of layout 1, in which every interface was a port. The FEA reads them when it takes
//! that layout's pinned maps over.

use crate::MacBits;
pub use crate::interface::Slot as PortSlot;
use crate::interface::{self, Interface};

pub const PORTS: u16 = 512;
/// How many slots, from the one that its index gives, may hold an interface.
pub const PROBES: u16 = 4;
/// How many counters layout 1 has for each port.
pub const COUNTERS_PER_PORT: u32 = 24;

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

impl Port {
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

impl From<Port> for Interface {
    fn from(Port { ifindex, mtu4, mtu6, mac, flags }: Port) -> Self {
        let flags = interface::Flags::from_bits_retain(flags.bits().into());
        Self { ifindex, mtu4, mtu6, mac, flags, ..Self::default() }
    }
}
