//! The Ethernet and IP headers, and what differs between IPv4 and IPv6.

use crate::frame::Words;
use crate::interface::Flags;
use crate::outcome::{Outcome, fail, require};
use crate::vlan::PriorityMap;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const IPV6_FRAGMENT: u8 = 44;
pub const ICMPV6: u8 = 58;

/// The type and the code, the checksum, and two words that depend on the type.
pub type IcmpHeader = [u16; 4];

#[repr(C)]
pub struct Ethernet {
    pub destination: [u16; 3],
    pub source: [u16; 3],
    pub kind: u16,
}

#[repr(C)]
pub struct Ipv4 {
    pub version_and_tos: u16,
    pub length: u16,
    pub id: u16,
    pub fragment: u16,
    pub ttl_and_protocol: u16,
    pub checksum: u16,
    pub source: [u16; 2],
    pub destination: [u16; 2],
}

#[repr(C)]
pub struct Ipv6 {
    pub version_and_flow: [u16; 2],
    pub payload_length: u16,
    pub next_header_and_hop_limit: u16,
    pub source: [u16; 8],
    pub destination: [u16; 8],
}

// SAFETY: it is `repr(C)`, and each field is a `u16` or an array of them.
unsafe impl Words for Ethernet {}
// SAFETY: it is `repr(C)`, and each field is a `u16` or an array of them.
unsafe impl Words for Ipv4 {}
// SAFETY: it is `repr(C)`, and each field is a `u16` or an array of them.
unsafe impl Words for Ipv6 {}

/// An IP header.
pub trait Family: Words {
    /// The family's number in an Ethernet header, in network order.
    const ETHER_TYPE: u16;
    const FORWARD: Flags;
    const STAND_DOWN: Flags;
    const HASH_PORTS: Flags;
    const REASSEMBLE: Flags;
    const FILTER: Flags;

    /// Accepts only a well-formed header with no options and ordinary unicast addresses.
    fn check(&self) -> Result<(), Outcome>;
    /// The length of the whole packet.
    fn length(&self) -> usize;
    fn hops_left(&self) -> u8;
    fn count_hop(&mut self);
    /// The protocol of the header that follows, unless this is an IPv4 fragment.
    fn transport(&self) -> Option<u8>;
    /// The sum of the words of both addresses.
    fn address_sum(&self) -> u32;
    fn may_be_fragment(&self) -> bool;
    /// Whether this is an ICMP error, given the first byte after the header.
    fn is_icmp_error(&self, icmp_type: u8) -> bool;
    /// Hashes the source and the destination address.
    fn address_hashes(&self) -> [u32; 2];
    /// The words of IPv6's flow label.
    fn flow_label(&self) -> [u16; 2];
    /// The exclusive or of the 32-bit words of both addresses.
    fn address_xor(&self) -> u32;
    /// The priority that the kernel forwards the packet with, if it `arrived` with that one.
    fn priority(&self, arrived: u8, ingress: Flags) -> u8;
    /// Picks this family's of the MTUs for IPv4 and for IPv6.
    fn mtu(both: [u16; 2]) -> u16;
}

#[inline(always)]
pub fn mix<const N: usize>(hash: u32, words: [u16; N]) -> u32 {
    words.iter().fold(hash, |hash, &word| {
        (hash.rotate_left(13) ^ u32::from(word)).wrapping_mul(0x9e37_79b1)
    })
}

/// Two words of a frame as one 32-bit load would give them.
#[inline(always)]
pub fn join(first: u16, second: u16) -> u32 {
    let ([a, b], [c, d]) = (first.to_ne_bytes(), second.to_ne_bytes());
    u32::from_ne_bytes([a, b, c, d])
}

#[inline(always)]
fn octets(word: u16) -> [u8; 2] {
    word.to_ne_bytes()
}

impl Family for Ipv4 {
    const ETHER_TYPE: u16 = 0x0800_u16.to_be();
    const FORWARD: Flags = Flags::FORWARD4;
    const STAND_DOWN: Flags = Flags::STAND_DOWN4;
    const HASH_PORTS: Flags = Flags::HASH_PORTS4;
    const REASSEMBLE: Flags = Flags::REASSEMBLE4;
    const FILTER: Flags = Flags::FILTER4;

    #[inline(always)]
    fn check(&self) -> Result<(), Outcome> {
        match octets(self.version_and_tos)[0] {
            0x45 => {}
            0x46..=0x4f => return fail(Outcome::Options),
            _ => return fail(Outcome::Malformed),
        }
        let Self { version_and_tos, length, id, fragment, ttl_and_protocol, checksum, .. } = *self;
        let others = sum(&[version_and_tos, length, id, fragment, ttl_and_protocol, checksum]);
        require(fold(others + self.address_sum()) == 0xffff, Outcome::Malformed)?;
        let ordinary = |address: [u16; 2]| crate::is_ordinary4(octets(address[0])[0]);
        require(ordinary(self.source) && ordinary(self.destination), Outcome::SpecialAddress)
    }

    #[inline(always)]
    fn length(&self) -> usize {
        u16::from_be(self.length).into()
    }

    #[inline(always)]
    fn hops_left(&self) -> u8 {
        octets(self.ttl_and_protocol)[0]
    }

    #[inline(always)]
    fn count_hop(&mut self) {
        self.ttl_and_protocol = self.ttl_and_protocol.wrapping_sub(u16::from_ne_bytes([1, 0]));
        self.checksum = checksum_after_hop(self.checksum);
    }

    #[inline(always)]
    fn transport(&self) -> Option<u8> {
        const MORE_FRAGMENTS_OR_OFFSET: u16 = 0x3fff_u16.to_be();
        (self.fragment & MORE_FRAGMENTS_OR_OFFSET == 0).then_some(octets(self.ttl_and_protocol)[1])
    }

    #[inline(always)]
    fn address_sum(&self) -> u32 {
        sum(&self.source) + sum(&self.destination)
    }

    #[inline(always)]
    fn may_be_fragment(&self) -> bool {
        self.transport().is_none()
    }

    /// The types are those of the kernel's `icmp_is_err`.
    #[inline(always)]
    fn is_icmp_error(&self, icmp_type: u8) -> bool {
        self.transport() == Some(ICMP) && matches!(icmp_type, 3..=5 | 11 | 12)
    }

    #[inline(always)]
    fn address_hashes(&self) -> [u32; 2] {
        [mix(0, self.source), mix(0, self.destination)]
    }

    #[inline(always)]
    fn flow_label(&self) -> [u16; 2] {
        [0; 2]
    }

    #[inline(always)]
    fn address_xor(&self) -> u32 {
        join(self.source[0] ^ self.destination[0], self.source[1] ^ self.destination[1])
    }

    /// As the kernel's `rt_tos2priority`, this goes by the type of service's bits of RFC 1349.
    #[inline(always)]
    fn priority(&self, arrived: u8, ingress: Flags) -> u8 {
        const BY_DELAY_AND_THROUGHPUT: PriorityMap = PriorityMap(0x4620);
        if !ingress.contains(Flags::UPDATE_PRIORITY) {
            return arrived;
        }
        BY_DELAY_AND_THROUGHPUT.get(octets(self.version_and_tos)[1] >> 3 & 0b11)
    }

    #[inline(always)]
    fn mtu([mtu4, _]: [u16; 2]) -> u16 {
        mtu4
    }
}

impl Family for Ipv6 {
    const ETHER_TYPE: u16 = 0x86dd_u16.to_be();
    const FORWARD: Flags = Flags::FORWARD6;
    const STAND_DOWN: Flags = Flags::STAND_DOWN6;
    const HASH_PORTS: Flags = Flags::HASH_PORTS6;
    const REASSEMBLE: Flags = Flags::REASSEMBLE6;
    const FILTER: Flags = Flags::FILTER6;

    #[inline(always)]
    fn check(&self) -> Result<(), Outcome> {
        const HOP_BY_HOP: u8 = 0;
        require(octets(self.version_and_flow[0])[0] >> 4 == 6, Outcome::Malformed)?;
        require(self.transport() != Some(HOP_BY_HOP), Outcome::Options)?;
        // The kernel may answer neighbour discovery for the destination, as its proxy.
        require(octets(self.next_header_and_hop_limit) != [ICMPV6, u8::MAX], Outcome::Options)?;
        // A zero length may stand for one that the field cannot hold.
        require(self.payload_length != 0, Outcome::Malformed)?;
        let ordinary = |address: &[u16; 8]| crate::is_ordinary6(octets(address[0])[0]);
        require(ordinary(&self.source) && ordinary(&self.destination), Outcome::SpecialAddress)
    }

    #[inline(always)]
    fn length(&self) -> usize {
        size_of::<Self>() + usize::from(u16::from_be(self.payload_length))
    }

    #[inline(always)]
    fn hops_left(&self) -> u8 {
        octets(self.next_header_and_hop_limit)[1]
    }

    #[inline(always)]
    fn count_hop(&mut self) {
        let word = &mut self.next_header_and_hop_limit;
        *word = word.wrapping_sub(u16::from_ne_bytes([0, 1]));
    }

    #[inline(always)]
    fn transport(&self) -> Option<u8> {
        Some(octets(self.next_header_and_hop_limit)[0])
    }

    #[inline(always)]
    fn address_sum(&self) -> u32 {
        sum(&self.source) + sum(&self.destination)
    }

    #[inline(always)]
    fn may_be_fragment(&self) -> bool {
        // A fragment header may follow a routing, authentication or destination options header.
        matches!(self.transport(), Some(IPV6_FRAGMENT | 43 | 51 | 60))
    }

    /// The types are those of the kernel's `icmpv6_is_err`.
    #[inline(always)]
    fn is_icmp_error(&self, icmp_type: u8) -> bool {
        self.transport() == Some(ICMPV6) && matches!(icmp_type, 1..=4)
    }

    #[inline(always)]
    fn address_hashes(&self) -> [u32; 2] {
        [mix(0, self.source), mix(0, self.destination)]
    }

    #[inline(always)]
    fn flow_label(&self) -> [u16; 2] {
        [self.version_and_flow[0] & 0x000f_u16.to_be(), self.version_and_flow[1]]
    }

    #[inline(always)]
    fn address_xor(&self) -> u32 {
        let every_other = |address: &[u16; 8], first: usize| {
            address[first] ^ address[first + 2] ^ address[first + 4] ^ address[first + 6]
        };
        let half = |first| every_other(&self.source, first) ^ every_other(&self.destination, first);
        join(half(0), half(1))
    }

    #[inline(always)]
    fn priority(&self, arrived: u8, _: Flags) -> u8 {
        arrived
    }

    #[inline(always)]
    fn mtu([_, mtu6]: [u16; 2]) -> u16 {
        mtu6
    }
}

/// The 16-bit ones' complement sum of words that have been added up.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the carries are folded in first")]
pub fn fold(sum: u32) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

#[inline(always)]
pub fn sum<const N: usize>(words: &[u16; N]) -> u32 {
    words.iter().map(|&word| u32::from(word)).sum()
}

/// An IPv4 header's checksum after its TTL has gone down by one, to the bit as the kernel has it.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the carry is added back")]
pub fn checksum_after_hop(checksum: u16) -> u16 {
    let sum = u32::from(checksum) + u32::from(0x0100_u16.to_be());
    (sum + u32::from(sum >= 0xffff)) as u16
}
