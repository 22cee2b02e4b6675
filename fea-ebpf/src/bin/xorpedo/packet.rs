//! The steps that are the same for both families.

use aya_ebpf::helpers::{bpf_redirect, bpf_xdp_adjust_tail};
use fea_ebpf::MacBits;
use fea_ebpf::outcome::Outcome;
use fea_ebpf::port::{Flags, Port};

use crate::family::{Family, mix};
use crate::fib::{self, Group, Hop};
use crate::frame::{Ethernet, Frame, fold};
use crate::maps::Ingress;

const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const IPV6_FRAGMENT: u8 = 44;
pub const ICMPV6: u8 = 58;
/// VXLAN's two and Geneve's. What a tunnel carries may have an unfinished checksum of its own.
const TUNNEL_PORTS: [u16; 3] = [4789, 8472, 6081];

#[inline(always)]
pub fn require(condition: bool, otherwise: Outcome) -> Result<(), Outcome> {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// A well-formed IP packet that was sent to this router to be forwarded.
pub struct Packet<'a, F> {
    frame: Frame<'a>,
    ethernet: &'a mut Ethernet,
    pub header: &'a mut F,
}

impl<'a, F: Family> Packet<'a, F> {
    #[inline(always)]
    pub fn parse(frame: Frame<'a>, ingress: &Ingress) -> Result<Self, Outcome> {
        let ethernet: &mut Ethernet = frame.at(0).ok_or(Outcome::Malformed)?;
        require(MacBits::from_words(ethernet.destination) == ingress.port.mac, Outcome::OtherMac)?;
        require(ingress.has(F::FORWARD), Outcome::ForwardingOff)?;
        require(!ingress.has(F::STAND_DOWN), Outcome::StandingDown)?;
        let header: &mut F = frame.at(size_of::<Ethernet>()).ok_or(Outcome::Malformed)?;
        header.check()?;
        let room = frame.length - size_of::<Ethernet>();
        require((size_of::<F>()..=room).contains(&header.length()), Outcome::Malformed)?;
        Ok(Self { frame, ethernet, header })
    }

    /// The first `N` words after the IP header.
    #[inline(always)]
    fn transport<const N: usize>(&self) -> Option<&[u16; N]> {
        self.frame.at(size_of::<Ethernet>() + size_of::<F>()).map(|words| &*words)
    }

    #[inline(always)]
    pub fn route(&self, ingress: &Ingress) -> Result<Group, Outcome> {
        fib::group(self.header.look_up_destination(ingress))
    }

    #[inline(always)]
    pub fn check_alive(&self) -> Result<(), Outcome> {
        require(self.header.hops_left() > 1, Outcome::Expiring)
    }

    #[inline(always)]
    pub fn check_fits(&self, egress: &Port) -> Result<(), Outcome> {
        require(self.header.length() <= F::mtu(egress).into(), Outcome::TooBig)
    }

    /// A virtual sender marks a packet whose checksum it has only begun, and a redirect loses the
    /// mark. Such a checksum is the sum of the pseudo-header alone.
    #[inline(always)]
    pub fn check_finished(&self, ingress: &Ingress) -> Result<(), Outcome> {
        if !ingress.has(Flags::UNFINISHED_CHECKSUMS) {
            return Ok(());
        }
        let begun = |protocol: u8| {
            #[expect(clippy::cast_possible_truncation, reason = "it came from a 16-bit field")]
            let length = (self.header.length() - size_of::<F>()) as u16;
            let rest = u32::from(length.to_be()) + u32::from(u16::from(protocol).to_be());
            fold(self.header.address_sum() + rest)
        };
        let finished = match self.header.transport() {
            // Senders finish a checksum before they fragment.
            None | Some(ICMP | ICMPV6 | IPV6_FRAGMENT) => true,
            Some(TCP) => self.transport::<9>().is_some_and(|tcp| tcp[8] != begun(TCP)),
            Some(UDP) => self.transport::<4>().is_some_and(|udp| {
                udp[3] != begun(UDP) && TUNNEL_PORTS.iter().all(|port| udp[1] != port.to_be())
            }),
            Some(_) => false,
        };
        require(finished, Outcome::UnfinishedChecksum)
    }

    /// The same for every packet of a flow. Fragments have no ports to offer.
    #[inline(always)]
    pub fn flow_hash(&self, ingress: &Ingress) -> u32 {
        let has_ports =
            ingress.has(F::HASH_PORTS) && matches!(self.header.transport(), Some(TCP | UDP));
        let ports = self.transport::<2>().filter(|_| has_ports).copied().unwrap_or_default();
        // With the port's own address mixed in, routers in a row do not all choose alike.
        mix(mix(self.header.flow_hash(), ports), ingress.port.mac.words())
    }

    /// Returns the XDP action.
    #[inline(always)]
    pub fn forward_to(self, hop: &Hop) -> u32 {
        self.header.count_hop();
        self.ethernet.destination = hop.mac.words();
        self.ethernet.source = hop.port.mac.words();
        let padding = self.frame.length - size_of::<Ethernet>() - self.header.length();
        if let Ok(padding @ 1..) = i32::try_from(padding) {
            // SAFETY: no reference into the frame is used after this. If it fails, the frame keeps
            // its padding, which receivers ignore.
            unsafe { bpf_xdp_adjust_tail(self.frame.ctx.ctx, -padding) };
        }
        // SAFETY: the helper takes no pointers.
        let action = unsafe { bpf_redirect(hop.port.ifindex, 0) };
        action.try_into().unwrap_or_default()
    }
}
