//! The FEA's interface tree, which `fea_ifmgr_mirror/0.1` copies to other processes.

mod receive;
mod send;

use std::collections::BTreeMap;
use std::net::IpAddr;

pub use receive::Mirror;
pub use send::replicate;
use xrl::Mac;

/// Interfaces by name.
pub type Tree = BTreeMap<String, Interface>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[expect(clippy::struct_excessive_bools, reason = "the interface sets each flag by itself")]
pub struct Interface {
    pub enabled: bool,
    pub discard: bool,
    pub unreachable: bool,
    pub management: bool,
    pub no_carrier: bool,
    pub mtu: u32,
    pub mac: Mac,
    pub index: u32,
    pub baudrate: u64,
    pub parent: String,
    pub kind: String,
    pub vid: String,
    pub vifs: BTreeMap<String, Vif>,
}

impl Interface {
    /// Whether traffic can leave by it.
    pub fn is_up(&self) -> bool {
        self.enabled && !self.no_carrier
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[expect(clippy::struct_excessive_bools, reason = "the interface sets each flag by itself")]
pub struct Vif {
    pub enabled: bool,
    pub multicast: bool,
    pub broadcast: bool,
    pub point_to_point: bool,
    pub loopback: bool,
    pub pim_register: bool,
    pub device_index: u32,
    pub index: u32,
    pub addresses: BTreeMap<IpAddr, Address>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    pub enabled: bool,
    pub multicast: bool,
    pub loopback: bool,
    pub prefix_len: u32,
    pub broadcast: Option<IpAddr>,
    /// The far end of a point-to-point address.
    pub endpoint: Option<IpAddr>,
}

/// XRLs write "none" as the all-zero address.
pub fn specified(address: impl Into<IpAddr>) -> Option<IpAddr> {
    Some(address.into()).filter(|address| !address.is_unspecified())
}
