//! Interfaces: the ports, bonds and VLANs that packets are routed on.
//!
//! A frame arrives on a port. If the port is a member of a bond, the frame belongs to the bond, and
//! each of its tags then leads to a VLAN. On its way out it takes the same steps in reverse.

use crate::MacBits;
use crate::vlan::{PriorityMap, Tag};

/// How many interfaces the maps hold.
pub const INTERFACES: u16 = 16384;
/// The first slots, in which a port is found and packets are counted without a hash map.
pub const DIRECT_SLOTS: u16 = 512;
/// How many direct slots, from the one that its index gives, may hold a port.
pub const PROBES: u16 = 4;

/// An index into the interfaces, the bonds' members and the counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot(pub u16);

impl Slot {
    /// This lies beyond the maps, so it holds no interface.
    pub const NONE: Self = Self(u16::MAX);

    /// Where the port with this index may be, for each `probe` below [`PROBES`].
    #[inline]
    #[expect(clippy::cast_possible_truncation, reason = "the remainder is below `DIRECT_SLOTS`")]
    pub const fn candidate(ifindex: u32, probe: u16) -> Self {
        Self(((ifindex % DIRECT_SLOTS as u32) as u16 + probe) % DIRECT_SLOTS)
    }
}

impl Default for Slot {
    fn default() -> Self {
        Self::NONE
    }
}

bitflags::bitflags! {
    /// The low 16 bits mean what they do in [layout 1](crate::port::Flags).
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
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
        /// The program runs in generic mode on this port, from where any port can be reached.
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
        /// It is a bond, which sends by its [members](crate::bond::Members).
        const BOND = 1 << 16;
        /// It is a member of a bond.
        const MEMBER = 1 << 17;
        /// No device for VLAN 0 stands on it, so a frame with that VLAN ID counts as untagged.
        const PRIORITY_TAGS = 1 << 18;
        /// The port runs a copy of the program that asks the driver for stripped tags.
        const TAGS_IN_METADATA = 1 << 19;
        /// The port may receive a frame in several buffers.
        const RECEIVES_MULTI_BUFFER = 1 << 20;
        /// The port sends a redirected frame in several buffers.
        const SENDS_MULTI_BUFFER = 1 << 21;
        /// The sysctl `ip_forward_update_priority` is on.
        const UPDATE_PRIORITY = 1 << 22;
        /// The port's driver leaves XDP's frames out of its statistics.
        const UNCOUNTED = 1 << 23;
        /// IPv4 must pass the [filters](crate::filter).
        const FILTER4 = 1 << 24;
        const FILTER6 = 1 << 25;
        /// Some filter looks at the route back to a packet's source.
        const FILTER_REVERSE_PATH = 1 << 26;
        /// A capture or sFlow may want [copies](crate::sample) of frames.
        const SAMPLE = 1 << 28;
    }
}

impl Flags {
    /// The flags of a port that hold for its frames on whichever interface they are routed.
    pub const OF_PORT: Self = Self::UNFINISHED_CHECKSUMS
        .union(Self::GENERIC)
        .union(Self::RECEIVES_MULTI_BUFFER)
        .union(Self::SAMPLE)
        .union(Self::UNCOUNTED);

    /// Whether a frame that came in on this port can be redirected to a port with these flags.
    #[inline]
    pub const fn can_send_to(self, egress: Self) -> bool {
        if egress.contains(Self::UP.union(Self::TAKES_REDIRECTS)) {
            return true;
        }
        core::hint::cold_path();
        egress.contains(Self::UP) && self.contains(Self::GENERIC)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    /// Zero in a free slot.
    pub ifindex: u32,
    pub mtu4: u16,
    /// Zero if IPv6 is disabled here.
    pub mtu6: u16,
    pub mac: MacBits,
    /// The port or bond that a VLAN sends by, or the bond that takes a member's frames.
    pub next: Slot,
    pub flags: Flags,
    /// The tags that a VLAN sends, the outer one first.
    pub tags: [Tag; 2],
    /// The priority code point that each of those tags gets for a packet's priority.
    pub egress_priorities: [PriorityMap; 2],
}

/// An interface in its map. Each word is valid without the others, for one interface.
pub type InterfaceWords = [u64; 4];
/// The word with the interface's index. It is stored last, and cleared first.
pub const INDEX_WORD: usize = 0;

impl Interface {
    /// Reads an interface that the FEA may be writing. Returns nothing if its first word has changed
    /// meanwhile, since the others may then be another interface's.
    #[inline(always)]
    pub fn read(load: impl Fn(usize) -> u64) -> Option<Self> {
        let words = [load(INDEX_WORD), load(1), load(2), load(3)];
        (load(INDEX_WORD) == words[INDEX_WORD]).then_some(Self::from_words(words))
    }

    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "each cast takes one field")]
    pub const fn from_words([link, address, settings, priorities]: InterfaceWords) -> Self {
        let (mac, next) = MacBits::unpack(address);
        Self {
            ifindex: link as u32,
            mtu4: (link >> 32) as u16,
            mtu6: (link >> 48) as u16,
            mac,
            next: Slot(next),
            flags: Flags::from_bits_retain(settings as u32),
            tags: [Tag((settings >> 32) as u16), Tag((settings >> 48) as u16)],
            egress_priorities: [
                PriorityMap(priorities as u32),
                PriorityMap((priorities >> 32) as u32),
            ],
        }
    }

    pub const fn words(self) -> InterfaceWords {
        let ([outer, inner], [outer_map, inner_map]) = (self.tags, self.egress_priorities);
        [
            self.ifindex as u64 | (self.mtu4 as u64) << 32 | (self.mtu6 as u64) << 48,
            self.mac.pack(self.next.0),
            self.flags.bits() as u64 | (outer.0 as u64) << 32 | (inner.0 as u64) << 48,
            outer_map.0 as u64 | (inner_map.0 as u64) << 32,
        ]
    }

    #[inline(always)]
    pub fn is_vlan(&self) -> bool {
        self.tags[0] != Tag::NONE
    }
}

/// A key of the hash map that finds the VLANs, and the ports that have no direct slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SlotKey {
    /// The index of a VLAN's parent, or of the port.
    pub ifindex: u32,
    /// The VLAN's own tag, or none for the port.
    pub tag: Tag,
}

impl SlotKey {
    #[expect(clippy::cast_possible_truncation, reason = "each cast takes one field")]
    pub const fn from_bits(bits: u64) -> Self {
        Self { ifindex: bits as u32, tag: Tag((bits >> 32) as u16) }
    }

    #[inline(always)]
    pub const fn bits(self) -> u64 {
        self.ifindex as u64 | (self.tag.0 as u64) << 32
    }

    /// The one entry of the [cache](SLOT_CACHE_ENTRIES) that may hold this key. The VLANs of one
    /// parent never share an entry.
    #[inline(always)]
    pub const fn cache_index(self) -> u32 {
        const PRIME_ABOVE_VLAN_IDS: u32 = 4099;
        self.ifindex.wrapping_mul(PRIME_ABOVE_VLAN_IDS).wrapping_add(self.tag.0 as u32)
            % SLOT_CACHE_ENTRIES
    }

    /// The cache's entry for this key and its slot.
    pub const fn cache_entry(self, slot: Slot) -> u64 {
        self.bits() | (slot.0 as u64) << 48
    }

    /// The slot in an entry of the cache, if the entry is for this key.
    #[inline(always)]
    pub const fn cached_slot(self, entry: u64) -> Option<Slot> {
        if entry << 16 == self.bits() << 16 { Some(Slot((entry >> 48) as u16)) } else { None }
    }
}

/// An array answers ahead of the hash map, which costs a helper call, for the keys whose values have
/// no ingress priorities. It has this many entries.
pub const SLOT_CACHE_ENTRIES: u32 = 1 << 15;

/// A value of that hash map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotValue {
    pub slot: Slot,
    /// The priority that a VLAN gives a packet for its tag's priority code point.
    pub ingress_priorities: PriorityMap,
}

impl SlotValue {
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "each cast takes one field")]
    pub const fn from_bits(bits: u64) -> Self {
        Self { slot: Slot(bits as u16), ingress_priorities: PriorityMap((bits >> 32) as u32) }
    }

    pub const fn bits(self) -> u64 {
        self.slot.0 as u64 | (self.ingress_priorities.0 as u64) << 32
    }
}

/// The packets and bytes that an interface has received and sent without the kernel counting them.
/// The program leaves what a VLAN receives out, since that follows from its outcomes.
pub type Traffic = [crate::outcome::Counter; 2];

/// An index into [`Traffic`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Received,
    Sent,
}
