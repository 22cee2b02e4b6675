//! Next-hop groups and adjacencies.

use crate::MacBits;
use crate::interface::Slot;
use crate::outcome::Outcome;

pub const GROUPS: u16 = 0x8000;
pub const ADJACENCIES: u16 = 0x8000;
/// Adjacencies in one group at most.
pub const MAX_PATHS: usize = 31;

/// What a prefix leads to: one of the constants, or an index into the groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct GroupId(pub u16);

impl GroupId {
    /// Zero, so that a new table is empty.
    pub const NO_ROUTE: Self = Self(0);
    /// An address of the router.
    pub const LOCAL: Self = Self(1);
    /// A route that only the kernel can follow.
    pub const KERNEL: Self = Self(2);
    /// A host on a link, whose MAC address we lack.
    pub const CONNECTED: Self = Self(3);
    pub const BLACKHOLE: Self = Self(4);
    /// The first that is an index.
    pub const FIRST_GROUP: Self = Self(8);

    /// What becomes of a packet that finds one of the constants.
    #[inline]
    pub const fn outcome(self) -> Outcome {
        match self {
            Self::NO_ROUTE => Outcome::NoRoute,
            Self::LOCAL => Outcome::Local,
            Self::CONNECTED => Outcome::Unresolved,
            Self::BLACKHOLE => Outcome::Blackhole,
            _ => Outcome::KernelRoute,
        }
    }
}

/// The number of adjacencies, then their indexes. With none, the kernel forwards. While it is
/// rewritten, each index is an old one or a new one.
pub type Group = [u16; 1 + MAX_PATHS];

/// A neighbour whose MAC address is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adjacency {
    /// The interface that the neighbour is on, which may also be a bond or a VLAN.
    pub port: Slot,
    pub mac: MacBits,
}

impl Adjacency {
    pub const UNRESOLVED: u64 = 0;
    /// Set beside the other bits while the kernel holds the neighbour to be stale. The program then
    /// notes each use, so that the FEA can have the neighbour confirmed.
    pub const STALE: u64 = 1 << 63;

    #[inline]
    pub const fn from_bits(bits: u64) -> Option<Self> {
        match MacBits::unpack(bits & !Self::STALE) {
            (_, 0) => None,
            (mac, port) => Some(Self { port: Slot(port - 1), mac }),
        }
    }

    pub const fn bits(self) -> u64 {
        self.mac.pack(self.port.0 + 1)
    }
}
