//! The layouts of the XDP program's maps, defined once for the program and for the FEA.
//!
//! A destination leads to a [group](group::GroupId), through a direct table ([IPv4](direct),
//! [IPv6](tree)) or a trie. A group
//! lists [adjacencies](group::Adjacency), and an adjacency names an
//! [interface](interface::Interface) and a neighbour's MAC address. Most adjacencies also have a
//! [rewrite](rewrite::Rewrite), which sums up what follows from those. The FEA changes whatever a
//! packet may be reading with one aligned store, so a packet sees the old value or the new one. An
//! interface has several words, and [is read](interface::Interface::read) so that all are its own.
//!
//! The steps that need no map, from [parsing](packet::Packet::parse) to rewriting, are here too, so
//! that they can be fuzzed outside the kernel.

#![no_std]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]
#![expect(
    clippy::inline_always,
    reason = "the verifier follows packet pointers best in one function"
)]

pub mod bond;
pub mod cbpf;
pub mod direct;
pub mod filter;
pub mod frame;
pub mod group;
pub mod harness;
pub mod header;
pub mod interface;
pub mod link_header;
pub mod outcome;
pub mod packet;
pub mod port;
pub mod rewrite;
pub mod sample;
pub mod source_filter;
pub mod tracing;
pub mod tree;
pub mod vlan;

/// The name of the program that forwards.
pub const PROGRAM: &str = "xorpedo";

/// The maps that can outlive the FEA. The others are derived from them.
pub const LASTING_MAPS: [&str; 10] = [
    "TRIE4",
    "TRIE6",
    "GROUPS",
    "ADJACENCIES",
    "INTERFACES",
    "SLOTS",
    "MEMBERS",
    "COUNTERS",
    "MORE_COUNTERS",
    "TRAFFIC",
];
/// The maps that layout 1 has pinned. The first four are the same today.
pub const PINNED_MAPS: [&str; 6] = ["TRIE4", "TRIE6", "GROUPS", "ADJACENCIES", "PORTS", "COUNTERS"];
/// It goes up whenever one of the lasting maps changes in size or meaning.
pub const LAYOUT: u32 = 2;

/// Entries in each trie at most. Memory is taken only for those in use.
pub const TRIE_ENTRIES: u32 = 1 << 26;

/// Whether an IPv4 address that starts with this octet is plain unicast.
#[inline]
pub const fn is_ordinary4(octet: u8) -> bool {
    octet.wrapping_sub(1) < 223 && octet != 127
}

/// Whether an IPv6 address that starts with this octet is plain unicast, and not link-local.
#[inline]
pub const fn is_ordinary6(octet: u8) -> bool {
    !matches!(octet, 0 | 0xfe..)
}

/// Hides what is known of a number from the compiler. Unlike `black_box`, it leaves it in its register.
#[inline(always)]
pub fn opaque(number: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    {
        let mut number = number;
        // SAFETY: the instruction changes nothing.
        unsafe { core::arch::asm!("{0} = {0}", inout(reg) number, options(pure, nomem, nostack)) };
        number
    }
    #[cfg(not(target_arch = "bpf"))]
    number
}

/// A MAC address in the low 48 bits, as three 16-bit loads from a frame give it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MacBits(u64);

impl MacBits {
    const MASK: u64 = (1 << 48) - 1;

    #[inline]
    pub const fn from_words(words: [u16; 3]) -> Self {
        Self(words[0] as u64 | (words[1] as u64) << 16 | (words[2] as u64) << 32)
    }

    #[inline]
    #[expect(clippy::cast_possible_truncation, reason = "each cast takes one word")]
    pub const fn words(self) -> [u16; 3] {
        [self.0 as u16, (self.0 >> 16) as u16, (self.0 >> 32) as u16]
    }

    #[inline]
    pub const fn from_octets(octets: [u8; 6]) -> Self {
        let word = u16::from_ne_bytes;
        Self::from_words([
            word([octets[0], octets[1]]),
            word([octets[2], octets[3]]),
            word([octets[4], octets[5]]),
        ])
    }

    pub fn octets(self) -> [u8; 6] {
        let words = self.words().map(u16::to_ne_bytes);
        core::array::from_fn(|index| words[index / 2][index % 2])
    }

    /// Shares one 64-bit word with 16 other bits.
    #[inline]
    const fn pack(self, high: u16) -> u64 {
        self.0 | (high as u64) << 48
    }

    #[inline]
    const fn unpack(word: u64) -> (Self, u16) {
        (Self(word & Self::MASK), (word >> 48) as u16)
    }
}
