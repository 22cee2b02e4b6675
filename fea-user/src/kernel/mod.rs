//! Everything that the FEA asks of the kernel or hears from it, apart from BPF.

pub(crate) mod conditions;
mod connection;
pub(crate) mod devices;
pub(crate) mod drivers;
mod ethtool;
pub(crate) mod event;
pub(crate) mod features;
mod ipsec;
mod ipvs;
pub(crate) mod link;
pub(crate) mod link_conditions;
pub(crate) mod link_kind;
pub(crate) mod macvlan;
mod message;
#[cfg(test)]
pub(crate) mod mock;
pub(crate) mod monitor;
pub(crate) mod neighbour;
mod netfilter;
pub(crate) mod nftables;
pub(crate) mod order;
pub(crate) mod reader;
pub(crate) mod route;
pub(crate) mod route_read;
pub(crate) mod route_write;
pub(crate) mod rules;
pub(crate) mod socket;
pub(crate) mod statistics;
pub(crate) mod sysctl;
pub(crate) mod tc;
mod transport;
pub(crate) mod virtual_devices;
pub(crate) mod vlan_offload;
pub(crate) mod worker;

use std::fmt;

/// The protocol number that marks our routes and addresses.
pub(crate) const XORP: u8 = 14;

/// The kernel's number for a network device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct IfIndex(pub u32);

/// The kernel's number for a routing table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TableId(pub u32);

impl TableId {
    pub(crate) const MAIN: Self = Self(254);
    pub(crate) const LOCAL: Self = Self(255);
}

/// An address family as a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Version {
    V4,
    V6,
}

impl Version {
    pub(crate) const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub(crate) fn of(addr: impl Into<std::net::IpAddr>) -> Self {
        if addr.into().is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// The family that an XRL's argument `ipv4` names.
    pub(crate) fn from_flag(is_ipv4: bool) -> Self {
        if is_ipv4 { Self::V4 } else { Self::V6 }
    }

    pub(crate) fn of_family<F: xrl_interfaces::Family>() -> Self {
        Self::of(F::UNSPECIFIED)
    }

    fn netlink(self) -> netlink_packet_route::AddressFamily {
        match self {
            Self::V4 => netlink_packet_route::AddressFamily::Inet,
            Self::V6 => netlink_packet_route::AddressFamily::Inet6,
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::V4 { "IPv4" } else { "IPv6" })
    }
}

/// One value for each family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ByVersion<T>(pub [T; 2]);

impl<T> ByVersion<T> {
    pub(crate) fn from_fn(value: impl FnMut(Version) -> T) -> Self {
        Self(Version::BOTH.map(value))
    }
}

impl<T> std::ops::Index<Version> for ByVersion<T> {
    type Output = T;

    fn index(&self, version: Version) -> &T {
        &self.0[version as usize]
    }
}

impl<T> std::ops::IndexMut<Version> for ByVersion<T> {
    fn index_mut(&mut self, version: Version) -> &mut T {
        &mut self.0[version as usize]
    }
}

/// Reads a file of `/proc` that exists only while its module is loaded. Without it, the text is empty.
fn read_module_file(path: &str) -> std::io::Result<String> {
    match std::fs::read_to_string(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(String::new()),
        text => text,
    }
}
