//! VLAN tags (IEEE 802.1Q and 802.1ad), and the priorities that they carry.

use crate::frame::Words;

/// The tag protocol identifiers of a customer tag and of a service tag, in network order.
const ETH_P_8021Q: u16 = 0x8100_u16.to_be();
const ETH_P_8021AD: u16 = 0x88a8_u16.to_be();
const VLAN_VID_MASK: u16 = 0x0fff;
const VLAN_PRIO_SHIFT: u32 = 13;

/// The number of `bpf_jiffies64`, which the program calls only in the place of the kernel's function
/// that gives a stripped tag.
pub const STRIPPED_TAG_HELPER: u16 = 118;

/// A tag as a frame has it, in network order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct TagHeader {
    /// The tag protocol identifier, which is zero where there is no tag.
    pub protocol: u16,
    /// The tag control information: the priority code point, the drop eligible bit and the VLAN ID.
    pub control: u16,
}

// SAFETY: it is `repr(C)`, and each field is a `u16`.
unsafe impl Words for TagHeader {}

impl TagHeader {
    /// Whether this is a tag, and not the beginning of a payload.
    #[inline(always)]
    pub const fn is_tag(self) -> bool {
        matches!(self.protocol, ETH_P_8021Q | ETH_P_8021AD)
    }

    #[inline(always)]
    pub const fn tag(self) -> Tag {
        Tag::new(u16::from_be(self.control), self.protocol == ETH_P_8021AD)
    }

    #[inline(always)]
    pub const fn priority_code_point(self) -> u8 {
        (u16::from_be(self.control) >> VLAN_PRIO_SHIFT) as u8
    }
}

/// What identifies a VLAN on its parent: the VLAN ID and the kind of tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tag(pub u16);

impl Tag {
    pub const NONE: Self = Self(0);
    const PRESENT: u16 = 1 << 12;
    const SERVICE: u16 = 1 << 13;
    const VIRTUAL_ROUTER: u16 = 1 << 14;

    /// What stands for a tag in the key of a virtual router, if the MAC address is one of VRRP's:
    /// 00:00:5e:00:01 for IPv4 or 00:00:5e:00:02 for IPv6, and then the router's identifier.
    #[inline(always)]
    pub const fn of_virtual_router(mac: [u16; 3]) -> Option<Self> {
        let [prefix, last] = [u16::from_be(mac[1]), u16::from_be(mac[2])];
        let is_vrrp = prefix == 0x5e00 && mac[0] == 0 && matches!(last >> 8, 1 | 2);
        if is_vrrp { Some(Self(last | Self::VIRTUAL_ROUTER)) } else { None }
    }

    /// A service tag is one of 802.1ad.
    #[inline(always)]
    pub const fn new(id: u16, is_service: bool) -> Self {
        Self(id & VLAN_VID_MASK | Self::PRESENT | if is_service { Self::SERVICE } else { 0 })
    }

    #[inline(always)]
    pub const fn id(self) -> u16 {
        self.0 & VLAN_VID_MASK
    }

    #[inline(always)]
    pub const fn is_service(self) -> bool {
        self.0 & Self::SERVICE != 0
    }

    /// The tag as the kernel sends it, which is never drop eligible.
    #[inline(always)]
    pub const fn header(self, priority_code_point: u8) -> TagHeader {
        let protocol = match self {
            Self::NONE => 0,
            _ if self.is_service() => ETH_P_8021AD,
            _ => ETH_P_8021Q,
        };
        let control = (priority_code_point as u16) << VLAN_PRIO_SHIFT | self.id();
        TagHeader { protocol, control: control.to_be() }
    }
}

/// A VLAN's `ingress-qos-map` or `egress-qos-map`, for the priorities 0 to 7. Each has four bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PriorityMap(pub u32);

impl PriorityMap {
    pub const HIGHEST: u8 = 7;

    #[inline(always)]
    pub const fn get(self, from: u8) -> u8 {
        (self.0 >> (4 * (from & Self::HIGHEST))).to_le_bytes()[0] & Self::HIGHEST
    }

    /// Returns nothing if either number is above [`Self::HIGHEST`].
    pub fn with(self, from: u32, to: u32) -> Option<Self> {
        let highest = u32::from(Self::HIGHEST);
        (from.max(to) <= highest)
            .then(|| Self(self.0 & !(highest << (4 * from)) | to << (4 * from)))
    }
}
