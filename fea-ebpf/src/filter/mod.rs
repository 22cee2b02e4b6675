//! Packet filters: the form that the FEA compiles nftables and policy routing rules to.
//!
//! Each family has one list of [rules](Rule), with every chain inlined in the order in which the
//! kernel runs them. A rule is a row of [tests](Test) on the packet's [key](key::Key), and an
//! action. The rules come in [blocks](Block) of 64, whose tables exclude most of them at one go.
//! A set is a tree of [nodes](Node).
//!
//! All of that lies in the [pages](Page) of one array map, which is never changed. The FEA replaces
//! the whole map in one step, so a packet meets either the old rules or the new.

pub mod evaluation;
pub mod key;

use crate::outcome::Counter;

pub const PAGE_BYTES: usize = 32 << 10;
pub const RULES_PER_BLOCK: usize = 64;
pub const TABLES_PER_BLOCK: usize = 15;
/// The 32-bit words in a set's key at most.
pub const MAX_OPERANDS: usize = 14;

pub const COUNTERS_PER_VALUE: usize = 256;
/// The number of rule counters. Number 0 stands for none.
pub const COUNTERS: usize = 1 << 14;
pub type Counters = [Counter; COUNTERS_PER_VALUE];

/// Something that a page can be an array of.
///
/// # Safety
///
/// The type must consist of integers without padding, and its size must divide [`PAGE_BYTES`].
pub unsafe trait Record: Sized {
    const PER_PAGE: usize = PAGE_BYTES / size_of::<Self>();
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Page([u64; PAGE_BYTES / 8]);

impl Page {
    #[expect(clippy::large_stack_arrays, reason = "only the FEA makes pages")]
    pub const EMPTY: Self = Self([0; PAGE_BYTES / 8]);

    /// The record with this `index` among those of all pages, if this is its page.
    #[inline(always)]
    pub fn record<T: Record>(&self, index: usize) -> &T {
        // An older verifier needs to see the mask.
        let index = crate::opaque(index) % T::PER_PAGE;
        // SAFETY: the record lies within the page, is aligned, and is valid whatever its bytes.
        unsafe { &*self.0.as_ptr().cast::<T>().add(index) }
    }

    pub fn records_mut<T: Record>(&mut self) -> &mut [T] {
        // SAFETY: the records fill the page, are aligned, and are valid whatever their bytes.
        unsafe { core::slice::from_raw_parts_mut(self.0.as_mut_ptr().cast(), T::PER_PAGE) }
    }
}

/// The page of a family's block. The families take turns, IPv4 first.
#[inline(always)]
pub const fn block_page(is_ipv6: bool, block: u32) -> u32 {
    2 * block + is_ipv6 as u32
}

/// 64 consecutive rules, each of which has one bit in the tables' entries.
#[repr(C)]
pub struct Block {
    /// For each value of one byte of the key, the rules that may match.
    pub tables: [[u64; 256]; TABLES_PER_BLOCK],
    /// The byte of the key that each table is for.
    pub positions: [u8; TABLES_PER_BLOCK + 1],
    /// The rules, in the order of [`Block::slot`].
    pub rules: [Rule; RULES_PER_BLOCK],
    unused: [u8; 1008],
}

impl Block {
    /// The place of the rule with this bit. BPF cannot count zeros, so a de Bruijn sequence gives
    /// each bit a number.
    #[inline(always)]
    pub const fn slot(bit: u64) -> usize {
        (bit.wrapping_mul(0x03f7_9d71_b4cb_0a89) >> 58) as usize
    }
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(8))]
pub struct Rule {
    /// Its position in the family's list.
    pub number: u32,
    pub first_test: u32,
    pub tests: u16,
    /// The counter of the packets that match, or 0.
    pub counter: u16,
    /// One of the constants, or else the number of a later rule to go on at.
    pub action: u32,
}

impl Rule {
    pub const ACCEPT: u32 = u32::MAX;
    pub const DROP: u32 = u32::MAX - 1;
    pub const PASS_UP: u32 = u32::MAX - 2;
}

/// The 32 bits that start at bit `offset` of the key, as a big-endian number under a mask.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Operand {
    pub offset: u32,
    pub mask: u32,
}

/// Whether a value lies in a range. The value is the first operand, or what a set has for all of them.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Test {
    pub low: u32,
    /// The range ends this far above `low`, and may wrap around. So its complement is a range too.
    pub span: u32,
    /// The node that the set's tree is numbered from, which is its root. It is 0 without a set.
    pub tree: u32,
    pub unused: u32,
    pub operands: [Operand; MAX_OPERANDS],
}

/// One cache line of a set's tree. Its entries are values, or with [`Node::CHILD`] other nodes.
///
/// | Kind | Words |
/// |---|---|
/// | Ranges | The operand's number; the last value of each of 7 ranges; the entries of 8 ranges |
/// | Radix | The operand's number with [`Node::RADIX`]; a base; a shift; the last bucket; the first node of buckets |
/// | Buckets | 16 entries of a radix node |
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Node(pub [u32; Self::WORDS]);

impl Node {
    pub const WORDS: usize = 16;
    pub const RANGES: usize = 8;
    pub const CHILD: u32 = 1 << 31;
    pub const RADIX: u32 = 1 << 8;
}

const _: () = assert!(size_of::<Block>() == PAGE_BYTES && size_of::<Test>() == 128);
// SAFETY: it is `repr(C)` and has only integers, which by the assertion above fill a page.
unsafe impl Record for Block {}
// SAFETY: it is `repr(C)` and has 32 words of 32 bits.
unsafe impl Record for Test {}
// SAFETY: it is `repr(C)` and has 16 words of 32 bits.
unsafe impl Record for Node {}
