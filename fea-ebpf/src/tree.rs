//! The IPv6 direct table: a root for the first 16 bits, and below it a node for each 4 bits more.
//!
//! A node is one cache line. The Internet's table needs about 140,000 of them, or 9 MB, where
//! 8-bit strides would need 54 MB.

use crate::group::GroupId;

pub const ROOT_BITS: u8 = 16;
pub const STRIDE: u8 = 4;
pub const NODE_ENTRIES: usize = 1 << STRIDE;
/// The root takes the place of the first nodes.
pub const ROOT_NODES: u32 = 1 << (ROOT_BITS - STRIDE);
pub const NODES: u32 = 1 << 18;

const NODE_BIT: u32 = 1 << 31;
const ASK_TRIE: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Group(GroupId),
    Node(u32),
    /// The prefix is divided and no node was free.
    AskTrie,
}

impl Entry {
    #[inline]
    #[expect(clippy::cast_possible_truncation, reason = "the value is below `ASK_TRIE`")]
    pub const fn from_bits(bits: u32) -> Self {
        match bits {
            NODE_BIT.. => Self::Node(bits & !NODE_BIT),
            ..ASK_TRIE => Self::Group(GroupId(bits as u16)),
            _ => Self::AskTrie,
        }
    }

    pub const fn bits(self) -> u32 {
        match self {
            Self::Group(group) => group.0 as u32,
            Self::Node(node) => node | NODE_BIT,
            Self::AskTrie => ASK_TRIE,
        }
    }
}
