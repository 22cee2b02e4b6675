//! The IP version as a value.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::{Index, IndexMut};

use xrl_interfaces::Family;

/// An address family as a value. It indexes arrays that have one element for each family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Version {
    V4,
    V6,
}

impl Version {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(addr: impl Into<IpAddr>) -> Self {
        if addr.into().is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn of_family<F: Family>() -> Self {
        Self::of(F::UNSPECIFIED)
    }

    /// The family's all-zero address.
    pub fn unspecified(self) -> IpAddr {
        [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()][self]
    }

    /// The prefix that has every address of the family.
    pub fn default_route(self) -> ipnet::IpNet {
        ipnet::IpNet::new_assert(self.unspecified(), 0)
    }

    pub fn name(self) -> &'static str {
        ["ipv4", "ipv6"][self]
    }
}

impl<T> Index<Version> for [T; 2] {
    type Output = T;

    fn index(&self, version: Version) -> &T {
        &self[version as usize]
    }
}

impl<T> IndexMut<Version> for [T; 2] {
    fn index_mut(&mut self, version: Version) -> &mut T {
        &mut self[version as usize]
    }
}
