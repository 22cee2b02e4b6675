//! The IPv4 direct table: one entry for each /24, and a block of 256 for a /24 that is divided.
//!
//! A lookup costs what its cache miss costs, so the entries that fit in a byte are also kept in a
//! table of half the size, which is read first.

use crate::group::GroupId;

/// One for each /24.
pub const ENTRIES: u32 = 1 << 24;
/// An array map rounds its values up to 8 bytes, so each value holds this many entries.
pub const ENTRIES_PER_VALUE: u32 = 4;
pub const SHORT_ENTRIES_PER_VALUE: u32 = 8;
/// The short entry that says to read the whole one. Each lower value is a group.
pub const NOT_SHORT: u8 = u8::MAX;
pub const BLOCKS: u16 = 8192;
pub const BLOCK_ENTRIES: usize = 256;

const BLOCK_BIT: u16 = 0x8000;
const ASK_TRIE: u16 = 0xffff;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Group(GroupId),
    Block(u16),
    /// The /24 is divided and no block was free.
    AskTrie,
}

impl Entry {
    #[inline]
    pub const fn from_bits(bits: u16) -> Self {
        match bits {
            ..BLOCK_BIT => Self::Group(GroupId(bits)),
            ASK_TRIE => Self::AskTrie,
            _ => Self::Block(bits & !BLOCK_BIT),
        }
    }

    pub fn short(self) -> u8 {
        self.bits().try_into().unwrap_or(NOT_SHORT)
    }

    pub const fn bits(self) -> u16 {
        match self {
            Self::Group(group) => group.0,
            Self::Block(block) => block | BLOCK_BIT,
            Self::AskTrie => ASK_TRIE,
        }
    }
}
