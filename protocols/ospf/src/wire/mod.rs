//! The formats of packets and LSAs. The address family stands for the version of OSPF.

pub(crate) mod authentication;
mod body;
mod lsa;
mod packet;

use kit::drops::PacketError;

pub use body::{Body, External, LinkKind, Prefix, PrefixOptions, RouterFlags, RouterLink};
pub use lsa::{Function, LsType, Lsa, LsaHeader, LsaId, MAX_AGE, SequenceNumber};
pub use packet::{Description, DescriptionFlags, Header, Hello, Message, PROTOCOL};

pub use crate::ids::{AreaId, Designation, LinkStateId, RouterId};

/// The metric of a destination that cannot be reached.
pub const LS_INFINITY: u32 = 0x00ff_ffff;

bitflags::bitflags! {
    /// The Options field. The bits that both versions have are in the same places.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Options: u32 {
        const V6 = 0x01;
        /// The area carries AS-external-LSAs.
        const E = 0x02;
        /// The area is an NSSA. In a version 2 NSSA-LSA this is the P-bit.
        const N = 0x08;
        /// The router forwards packets for others.
        const R = 0x10;
        /// The router takes opaque LSAs.
        const O = 0x40;
        /// A block of link-local signalling follows the version 3 packet.
        const L = 0x200;
        /// An authentication trailer follows the version 3 packet.
        const AT = 0x400;
    }
}

/// Splits a word into its first byte and the 24-bit number after that.
fn split_word(word: u32) -> (u8, u32) {
    (word.to_be_bytes()[0], word & LS_INFINITY)
}

fn join_word(first: u8, rest: u32) -> u32 {
    u32::from(first) << 24 | rest.min(LS_INFINITY)
}

/// Reads items until nothing is left.
fn list<T>(
    mut bytes: &[u8],
    mut item: impl FnMut(&mut &[u8]) -> Result<T, PacketError>,
) -> Result<Vec<T>, PacketError> {
    std::iter::from_fn(|| (!bytes.is_empty()).then(|| item(&mut bytes))).collect()
}
