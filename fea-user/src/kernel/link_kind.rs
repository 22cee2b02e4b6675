//! What kind of device a link is, with the settings of VLANs and bonds, as netlink describes them.

use itertools::Itertools;
use netlink_packet_route::link::{
    BondLacpRate, BondMode, BondPortState, BondXmitHashPolicy, InfoBond, InfoBondPort, InfoData,
    InfoMacVlan, InfoMacVtap, InfoPortData, InfoVlan, InfoVxlan, LinkInfo, MacVlanMode, MiiStatus,
    VlanFlags, VlanProtocol, VlanQosMapping,
};

use super::IfIndex;

/// The value of the first setting of that variant.
macro_rules! setting {
    ($settings:expr, $variant:path) => {
        $settings.iter().find_map(|one| if let $variant(value) = one { Some(value) } else { None })
    };
}

/// What a link is. A `parent` is in this namespace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LinkKind {
    Vlan {
        id: u16,
        parent: IfIndex,
        options: VlanOptions,
    },
    Bond(BondOptions),
    /// A macvlan that takes only the frames for its own MAC address.
    Macvlan {
        parent: IfIndex,
    },
    /// A tunnel that is bound to its parent, and gets its packets from a socket.
    Vxlan {
        parent: IfIndex,
    },
    /// A device that may take frames for its parent's own MAC address, such as an ipvlan.
    Upper {
        parent: IfIndex,
    },
    #[default]
    Other,
}

impl LinkKind {
    pub(super) fn parse(details: &[LinkInfo], parent: IfIndex) -> Option<Self> {
        let macvlan = |mode: Option<&MacVlanMode>| match mode {
            Some(MacVlanMode::Bridge | MacVlanMode::Private | MacVlanMode::Vepa) => {
                Self::Macvlan { parent }
            }
            _ => Self::Upper { parent },
        };
        Some(match setting!(details, LinkInfo::Data)? {
            InfoData::Vlan(all) => Self::Vlan {
                id: *setting!(all, InfoVlan::Id)?,
                parent,
                options: VlanOptions::parse(all),
            },
            InfoData::Bond(all) => Self::Bond(BondOptions::parse(all)?),
            InfoData::Vxlan(all) => {
                Self::Vxlan { parent: IfIndex(*setting!(all, InfoVxlan::Link)?) }
            }
            InfoData::MacVlan(all) => macvlan(setting!(all, InfoMacVlan::Mode)),
            InfoData::MacVtap(all) => macvlan(setting!(all, InfoMacVtap::Mode)),
            InfoData::IpVlan(_) | InfoData::IpVtap(_) | InfoData::MacSec(_) => {
                Self::Upper { parent }
            }
            _ => return None,
        })
    }

    pub(crate) fn parent(self) -> Option<IfIndex> {
        match self {
            Self::Vlan { parent, .. }
            | Self::Macvlan { parent }
            | Self::Vxlan { parent }
            | Self::Upper { parent } => Some(parent),
            Self::Bond(_) | Self::Other => None,
        }
    }

    /// The parent, if this is a VLAN.
    pub(crate) fn vlan_parent(self) -> Option<IfIndex> {
        self.parent().filter(|_| matches!(self, Self::Vlan { .. }))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct VlanOptions {
    pub protocol: VlanProtocol,
    /// The flag `reorder_hdr` is off, so the VLAN's frames keep their tags inside the kernel.
    pub keeps_tags: bool,
    /// The priority that a packet gets for each priority code point.
    pub ingress_qos: [u32; 8],
    /// The priority code point for each of the priorities 0 to 7.
    pub egress_qos: [u32; 8],
}

impl VlanOptions {
    fn parse(all: &[InfoVlan]) -> Self {
        let qos = |mappings: Option<&Vec<VlanQosMapping>>| {
            let mut map = [0; 8];
            for mapping in mappings.into_iter().flatten() {
                if let VlanQosMapping::Mapping(from, to) = *mapping
                    && let Some(entry) = map.get_mut(from as usize)
                {
                    *entry = to;
                }
            }
            map
        };
        let flags = setting!(all, InfoVlan::Flags).map(|(flags, _)| flags);
        Self {
            protocol: setting!(all, InfoVlan::Protocol).copied().unwrap_or_default(),
            keeps_tags: flags.is_some_and(|flags| !flags.contains(VlanFlags::ReorderHdr)),
            ingress_qos: qos(setting!(all, InfoVlan::IngressQos)),
            egress_qos: qos(setting!(all, InfoVlan::EgressQos)),
        }
    }
}

/// Those of a bond's options that the configuration can set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BondOptions {
    pub mode: BondMode,
    pub xmit_hash_policy: BondXmitHashPolicy,
    /// The partner is asked for an LACP frame each second, and not every 30 seconds.
    pub lacp_is_fast: bool,
    /// The milliseconds between two looks at the members' carriers.
    pub miimon: u32,
}

/// These suit a router better than the kernel's own, by which all traffic to a neighbour takes one member.
impl Default for BondOptions {
    fn default() -> Self {
        let (mode, xmit_hash_policy) = (BondMode::Ieee8023Ad, BondXmitHashPolicy::Layer34);
        Self { mode, xmit_hash_policy, lacp_is_fast: false, miimon: 100 }
    }
}

impl BondOptions {
    fn parse(all: &[InfoBond]) -> Option<Self> {
        Some(Self {
            mode: *setting!(all, InfoBond::Mode)?,
            xmit_hash_policy: *setting!(all, InfoBond::XmitHashPolicy)?,
            lacp_is_fast: setting!(all, InfoBond::AdLacpRate) == Some(&BondLacpRate::Fast),
            miimon: *setting!(all, InfoBond::MiiMon)?,
        })
    }
}

/// The values of a setting, with the names that `ip link` has for them.
pub(crate) struct Names<T: 'static>(&'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Names<T> {
    pub(crate) fn of(&self, value: T) -> &'static str {
        self.0.iter().find(|known| known.1 == value).map_or("unknown", |known| known.0)
    }

    pub(crate) fn parse(&self, name: &str) -> Result<T, String> {
        let found = self.0.iter().find(|known| known.0.eq_ignore_ascii_case(name));
        let all = || self.0.iter().map(|known| known.0).join(", ");
        found.map(|known| known.1).ok_or_else(|| format!("{name:?} is not one of {}", all()))
    }
}

pub(crate) const VLAN_PROTOCOLS: Names<VlanProtocol> =
    Names(&[("802.1Q", VlanProtocol::Ieee8021Q), ("802.1ad", VlanProtocol::Ieee8021Ad)]);
pub(crate) const BOND_MODES: Names<BondMode> = Names(&[
    ("balance-rr", BondMode::BalanceRr),
    ("active-backup", BondMode::ActiveBackup),
    ("balance-xor", BondMode::BalanceXor),
    ("broadcast", BondMode::Broadcast),
    ("802.3ad", BondMode::Ieee8023Ad),
    ("balance-tlb", BondMode::BalanceTlb),
    ("balance-alb", BondMode::BalanceAlb),
]);
pub(crate) const HASH_POLICIES: Names<BondXmitHashPolicy> = Names(&[
    ("layer2", BondXmitHashPolicy::Layer2),
    ("layer2+3", BondXmitHashPolicy::Layer23),
    ("layer3+4", BondXmitHashPolicy::Layer34),
    ("encap2+3", BondXmitHashPolicy::Encap23),
    ("encap3+4", BondXmitHashPolicy::Encap34),
    ("vlan+srcmac", BondXmitHashPolicy::VlanSrcMac),
]);
/// The value says whether the rate is the fast one.
pub(crate) const LACP_RATES: Names<bool> = Names(&[("slow", false), ("fast", true)]);

/// What a bond makes of one of its members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MemberState {
    /// It is no backup. In mode 802.3ad that means that it collects and distributes.
    pub is_active: bool,
    /// The bond's link monitoring holds it to be up.
    pub mii_is_up: bool,
}

impl MemberState {
    pub(super) fn parse(details: &[LinkInfo]) -> Option<Self> {
        let InfoPortData::BondPort(all) = setting!(details, LinkInfo::PortData)? else {
            return None;
        };
        Some(Self {
            is_active: setting!(all, InfoBondPort::BondPortState) == Some(&BondPortState::Active),
            mii_is_up: setting!(all, InfoBondPort::MiiStatus) == Some(&MiiStatus::Up),
        })
    }
}
