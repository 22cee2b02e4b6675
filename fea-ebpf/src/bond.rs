//! Bonds: their members, and the hash by which the kernel chooses one for a frame.
//!
//! The program chooses as the kernel's `bond_xmit_hash` does, so a flow keeps to one member even
//! when the kernel forwards some of its packets.

use crate::MacBits;
use crate::frame::FrameView;
use crate::header::{Family, ICMP, ICMPV6, IcmpHeader, TCP, UDP, join};
use crate::link_header::LinkHeader;

/// The most members that a bond sends by.
pub const MAX_MEMBERS: usize = 30;

/// The words [`COUNT`] and [`POLICY`], and from [`FIRST_MEMBER`] on the slots of the members that
/// the bond sends by. While it is rewritten, each slot is an old one or a new one.
pub type Members = [u16; FIRST_MEMBER + MAX_MEMBERS];
pub const COUNT: usize = 0;
pub const POLICY: usize = 1;
pub const FIRST_MEMBER: usize = 2;

/// A bond's `xmit_hash_policy`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HashPolicy(pub u16);

impl HashPolicy {
    pub const LAYER2: Self = Self(0);
    pub const LAYER3_4: Self = Self(1);
    pub const LAYER2_3: Self = Self(2);
    pub const VLAN_SRCMAC: Self = Self(5);

    /// The hash of a frame with this `link` header, if nothing behind that enters into it.
    #[inline(always)]
    pub fn hash_of_link(self, link: &LinkHeader, ether_type: u16) -> Option<u32> {
        // The bond holds the outer tag apart from the frame, but cannot see past an inner one.
        let [outer, inner] = link.tags;
        if self == Self::VLAN_SRCMAC {
            let [high, middle, low] = link.source.words().map(|word| u32::from(u16::from_be(word)));
            let (vendor, device) = (high << 8 | middle >> 8, (middle & 0xff) << 16 | low);
            return Some(u32::from(u16::from_be(outer.control)) ^ vendor ^ device);
        }
        if inner.protocol != 0 {
            return Some(layer2(link, inner.protocol));
        }
        (self == Self::LAYER2).then(|| layer2(link, ether_type))
    }

    /// Hashes the frame that consists of `link`, `header` and `payload`.
    #[inline(always)]
    pub fn hash<F: Family>(self, link: &LinkHeader, header: &F, payload: FrameView<'_>) -> u32 {
        if let Some(hash) = self.hash_of_link(link, F::ETHER_TYPE) {
            return hash;
        }
        let layer2 = layer2(link, F::ETHER_TYPE);
        let Some((addresses, layer4)) = dissect(header, payload) else { return layer2 };
        let hash = addresses ^ if self == Self::LAYER3_4 { layer4 } else { layer2 };
        let hash = hash ^ hash >> 16;
        (hash ^ hash >> 8) >> u32::from(self == Self::LAYER3_4)
    }
}

#[inline(always)]
fn layer2(link: &LinkHeader, ether_type: u16) -> u32 {
    let last_octet = |mac: MacBits| u32::from(mac.words()[2].to_ne_bytes()[1]);
    last_octet(link.destination) ^ last_octet(link.source) ^ u32::from(u16::from_be(ether_type))
}

/// What the addresses and the transport header add to the hash. An ICMP error stands for the packet
/// that it quotes, and gives nothing if that is cut short.
#[inline(always)]
fn dissect<F: Family>(header: &F, payload: FrameView<'_>) -> Option<(u32, u32)> {
    let payload_bytes = header.length() - size_of::<F>();
    let is_icmp = matches!(header.transport(), Some(ICMP | ICMPV6));
    if is_icmp
        && payload_bytes >= size_of::<IcmpHeader>()
        && let Some(&[type_and_code, _, id, _]) = payload.peek::<IcmpHeader>()
    {
        let icmp_type = type_and_code.to_ne_bytes()[0];
        if header.is_icmp_error(icmp_type) {
            let quote = payload.after::<IcmpHeader>();
            let rest = payload_bytes.checked_sub(size_of::<IcmpHeader>() + size_of::<F>())?;
            let quoted = quote.peek::<F>()?;
            return Some((quoted.address_xor(), ports(quoted, quote.after::<F>(), rest)));
        }
        // Echoes and timestamps have an identifier, in which the kernel takes zero for one.
        if matches!(icmp_type, 0 | 8 | 13 | 14 | 128 | 129) {
            return Some((header.address_xor(), join(type_and_code, u16::from_be(id).max(1))));
        }
    }
    Some((header.address_xor(), ports(header, payload, payload_bytes)))
}

/// The ports or the security parameter index in a `payload` of that many `bytes`.
#[inline(always)]
fn ports<F: Family>(header: &F, payload: FrameView<'_>, bytes: usize) -> u32 {
    const DCCP: u8 = 33;
    const ESP: u8 = 50;
    const AH: u8 = 51;
    const SCTP: u8 = 132;
    const UDP_LITE: u8 = 136;

    match header.transport() {
        Some(TCP | UDP | DCCP | ESP | SCTP | UDP_LITE) if bytes >= 4 => {
            payload.peek::<[u16; 2]>().map_or(0, |words| join(words[0], words[1]))
        }
        Some(AH) if bytes >= 8 => {
            payload.peek::<[u16; 4]>().map_or(0, |words| join(words[2], words[3]))
        }
        _ => 0,
    }
}
