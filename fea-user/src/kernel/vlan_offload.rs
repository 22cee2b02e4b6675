//! Whether a device strips VLAN tags in hardware, and switching that.

use std::io;
use std::sync::LazyLock;

use netlink_packet_route::link::VlanProtocol;

use super::ethtool;

bitflags::bitflags! {
    /// A set of kinds of tag.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct TagKinds: u8 {
        /// The tags of 802.1Q.
        const CUSTOMER = 1;
        /// The tags of 802.1ad.
        const SERVICE = 1 << 1;
    }
}

impl From<VlanProtocol> for TagKinds {
    fn from(protocol: VlanProtocol) -> Self {
        if protocol == VlanProtocol::Ieee8021Ad { Self::SERVICE } else { Self::CUSTOMER }
    }
}

/// The name of an offload for each kind of tag.
pub(crate) struct Offloads([(TagKinds, &'static str); 2]);

pub(crate) const STRIPPING: Offloads = Offloads([
    (TagKinds::CUSTOMER, "rx-vlan-hw-parse"),
    (TagKinds::SERVICE, "rx-vlan-stag-hw-parse"),
]);
pub(crate) const INSERTION: Offloads = Offloads([
    (TagKinds::CUSTOMER, "tx-vlan-hw-insert"),
    (TagKinds::SERVICE, "tx-vlan-stag-hw-insert"),
]);

impl Offloads {
    pub(crate) fn names(&self, kinds: TagKinds) -> impl Iterator<Item = &'static str> {
        self.0.iter().filter(move |one| kinds.contains(one.0)).map(|one| one.1)
    }

    /// The kinds for which this offload is among the `features` of a device.
    pub(crate) fn among(&self, features: u64) -> TagKinds {
        TagKinds::all().iter().filter(|&kind| self.mask(kind) & features != 0).collect()
    }

    /// The offloads' bits, which differ between kernels.
    fn mask(&self, kinds: TagKinds) -> u64 {
        static NAMES: LazyLock<Vec<String>> =
            LazyLock::new(|| ethtool::feature_names().unwrap_or_default());
        let bit = |name| NAMES.iter().take(64).position(|known| known == name);
        self.names(kinds).filter_map(bit).map(|bit| 1 << bit).sum()
    }
}

/// The tags that a device takes out of the frames that it receives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stripping {
    pub active: TagKinds,
    /// The device cannot be told to leave these alone.
    pub fixed: TagKinds,
}

impl Stripping {
    /// A device that cannot be asked is taken to strip all tags.
    pub(crate) fn read(device: &str) -> Self {
        let Ok((active, switchable)) = ethtool::features(device) else {
            return Self { active: TagKinds::all(), fixed: TagKinds::all() };
        };
        Self { active: STRIPPING.among(active), fixed: STRIPPING.among(active & !switchable) }
    }
}

/// Fails unless the device then does as it was told, since a driver may overrule the request.
pub(crate) fn set_stripping(device: &str, kinds: TagKinds, on: bool) -> io::Result<()> {
    ethtool::set_features(device, STRIPPING.mask(kinds), on)?;
    let active = Stripping::read(device).active & kinds;
    if active == if on { kinds } else { TagKinds::empty() } {
        return Ok(());
    }
    Err(io::Error::other("the driver has overruled the request"))
}
