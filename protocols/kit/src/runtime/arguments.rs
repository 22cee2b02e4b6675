//! Calling XORP's interfaces, which have a method for each family, with code for both.

use std::net::IpAddr;

use ipnet::IpNet;
use xrl::Value;

use crate::Version;

/// The digit that ends the name of a family's method or interface.
pub(super) fn suffix(version: Version) -> char {
    ['4', '6'][version]
}

pub(super) fn address(address: IpAddr) -> Value {
    match address {
        IpAddr::V4(address) => address.into(),
        IpAddr::V6(address) => address.into(),
    }
}

pub(super) fn network(network: IpNet) -> Value {
    match network {
        IpNet::V4(network) => network.into(),
        IpNet::V6(network) => network.into(),
    }
}
