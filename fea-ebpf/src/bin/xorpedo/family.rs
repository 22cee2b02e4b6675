//! What differs between IPv4 and IPv6.

use fea_ebpf::group::GroupId;
use fea_ebpf::outcome::Outcome;
use fea_ebpf::port::{Flags, Port};

use crate::fib;
pub use crate::frame::{Ipv4Header as Ipv4, Ipv6Header as Ipv6};
use crate::frame::{Words, checksum_after_hop, fold, sum};
use crate::maps::Ingress;
use crate::packet::{ICMP, ICMPV6, IPV6_FRAGMENT, require};

/// An IP header.
pub trait Family: Words + Sized {
    /// In network order.
    const ETHER_TYPE: u16;
    const FORWARD: Flags;
    const STAND_DOWN: Flags;
    const HASH_PORTS: Flags;
    const REASSEMBLE: Flags;

    /// Accepts only a well-formed header with no options and ordinary unicast addresses.
    fn check(&self) -> Result<(), Outcome>;
    /// Of the whole packet.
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
    fn mtu(port: &Port) -> u16;
    fn look_up_destination(&self, ingress: &Ingress) -> GroupId;
    fn check_source(&self, ingress: &Ingress) -> Result<(), Outcome>;
}

#[inline(always)]
pub fn mix<const N: usize>(hash: u32, words: [u16; N]) -> u32 {
    words.iter().fold(hash, |hash, &word| {
        (hash.rotate_left(13) ^ u32::from(word)).wrapping_mul(0x9e37_79b1)
    })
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

    #[inline(always)]
    fn check(&self) -> Result<(), Outcome> {
        match octets(self.version_and_tos)[0] {
            0x45 => {}
            0x46..=0x4f => return Err(Outcome::Options),
            _ => return Err(Outcome::Malformed),
        }
        let Self { version_and_tos, length, id, fragment, ttl_and_protocol, checksum, .. } = *self;
        let others = sum(&[version_and_tos, length, id, fragment, ttl_and_protocol, checksum]);
        require(fold(others + self.address_sum()) == 0xffff, Outcome::Malformed)?;
        let ordinary = |address: [u16; 2]| fea_ebpf::is_ordinary4(octets(address[0])[0]);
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
    fn mtu(port: &Port) -> u16 {
        port.mtu4
    }

    #[inline(always)]
    fn look_up_destination(&self, ingress: &Ingress) -> GroupId {
        fib::look_up4(self.destination, ingress)
    }

    #[inline(always)]
    fn check_source(&self, ingress: &Ingress) -> Result<(), Outcome> {
        fib::check_source4(self.source, ingress)
    }
}

impl Family for Ipv6 {
    const ETHER_TYPE: u16 = 0x86dd_u16.to_be();
    const FORWARD: Flags = Flags::FORWARD6;
    const STAND_DOWN: Flags = Flags::STAND_DOWN6;
    const HASH_PORTS: Flags = Flags::HASH_PORTS6;
    const REASSEMBLE: Flags = Flags::REASSEMBLE6;

    #[inline(always)]
    fn check(&self) -> Result<(), Outcome> {
        const HOP_BY_HOP: u8 = 0;
        require(octets(self.version_and_flow[0])[0] >> 4 == 6, Outcome::Malformed)?;
        require(self.transport() != Some(HOP_BY_HOP), Outcome::Options)?;
        // The kernel may answer neighbour discovery for the destination, as its proxy.
        require(octets(self.next_header_and_hop_limit) != [ICMPV6, u8::MAX], Outcome::Options)?;
        // A zero length may stand for one that the field cannot hold.
        require(self.payload_length != 0, Outcome::Malformed)?;
        let ordinary = |address: &[u16; 8]| fea_ebpf::is_ordinary6(octets(address[0])[0]);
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
    fn mtu(port: &Port) -> u16 {
        port.mtu6
    }

    #[inline(always)]
    fn look_up_destination(&self, ingress: &Ingress) -> GroupId {
        fib::look_up6(&self.destination, ingress)
    }

    /// IPv6 has no `rp_filter`, and the kernel forwards even its own addresses.
    #[inline(always)]
    fn check_source(&self, _: &Ingress) -> Result<(), Outcome> {
        Ok(())
    }
}
