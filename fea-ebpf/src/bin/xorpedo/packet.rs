//! The steps that are the same for both families.

use aya_ebpf::Global;
use aya_ebpf::helpers::{bpf_redirect, bpf_xdp_adjust_tail};
use aya_ebpf::programs::XdpContext;
use fea_ebpf::MacBits;
use fea_ebpf::outcome::Outcome;
use fea_ebpf::port::{Flags, Port};

use crate::family::{Family, mix};
use crate::fib::{self, Group, Hop};
use crate::frame::{Ethernet, Frame, fold};
use crate::maps::Ingress;

pub const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
pub const IPV6_FRAGMENT: u8 = 44;
pub const ICMPV6: u8 = 58;
/// VXLAN's two and Geneve's. What a tunnel carries may have an unfinished checksum of its own.
const TUNNEL_PORTS: [u16; 3] = [4789, 8472, 6081];
/// Ethernet's shortest frame, without its checksum.
const MINIMUM_FRAME: usize = 60;
const ICMP_HEADER_BYTES: usize = 8;

/// Differs between routers, so that those in a row do not all choose the same paths.
#[unsafe(no_mangle)]
static HASH_SEED: Global<u32> = Global::new(0);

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

    /// Reassembly never ends if the kernel gets some of a datagram's fragments and not the others.
    #[inline(always)]
    pub fn check_whole(&self, ingress: &Ingress) -> Result<(), Outcome> {
        require(!(ingress.has(F::REASSEMBLE) && self.header.may_be_fragment()), Outcome::Fragment)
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

    /// The same for every packet of a flow, whichever port it comes in on.
    ///
    /// An ICMP error quotes a reply of its flow. It takes that flow's path, so that path MTU
    /// discovery reaches the right one of several servers with one address.
    #[inline(always)]
    pub fn flow_hash(&self, ingress: &Ingress) -> u32 {
        let payload = size_of::<Ethernet>() + size_of::<F>();
        let is_error = self
            .transport::<1>()
            .is_some_and(|icmp| self.header.is_icmp_error(icmp[0].to_ne_bytes()[0]));
        let quote = payload + ICMP_HEADER_BYTES;
        if is_error && let Some(quoted) = self.frame.at::<F>(quote) {
            let [source, destination] = quoted.address_hashes();
            let [source_port, destination_port] =
                self.ports(quoted, quote + size_of::<F>(), ingress);
            let ports = [destination_port, source_port];
            return hash_flow([destination, source], ports, quoted.flow_label());
        }
        let ports = self.ports(self.header, payload, ingress);
        hash_flow(self.header.address_hashes(), ports, self.header.flow_label())
    }

    /// The ports at `offset`, behind `header`, if the hash takes them in. Fragments have none.
    #[inline(always)]
    fn ports(&self, header: &F, offset: usize, ingress: &Ingress) -> [u16; 2] {
        if ingress.has(F::HASH_PORTS) && matches!(header.transport(), Some(TCP | UDP)) {
            return self.frame.at(offset).map_or([0; 2], |ports| *ports);
        }
        [0; 2]
    }

    /// Returns the XDP action.
    #[inline(always)]
    pub fn forward_to(self, hop: &Hop) -> u32 {
        self.header.count_hop();
        self.ethernet.destination = hop.mac.words();
        self.ethernet.source = hop.port.mac.words();
        let length = size_of::<Ethernet>() + self.header.length();
        resize(self.frame.ctx, self.frame.length, length);
        if length < MINIMUM_FRAME && hop.port.flags.contains(Flags::NEEDS_PADDING) {
            resize(self.frame.ctx, length, MINIMUM_FRAME);
        }
        // SAFETY: the helper takes no pointers.
        let action = unsafe { bpf_redirect(hop.port.ifindex, 0) };
        action.try_into().unwrap_or_default()
    }
}

#[inline(always)]
fn hash_flow([source, destination]: [u32; 2], ports: [u16; 2], label: [u16; 2]) -> u32 {
    let addresses = HASH_SEED.load() ^ source ^ destination.rotate_left(16);
    mix(mix(addresses, ports), label)
}

/// Cuts a frame's padding off, or adds zeros. It invalidates every reference into the frame.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, clippy::cast_possible_wrap, reason = "frames are short")]
fn resize(ctx: &XdpContext, from: usize, to: usize) {
    if from != to {
        // SAFETY: the caller uses no reference into the frame after this. If it fails, the frame
        // keeps its length.
        unsafe { bpf_xdp_adjust_tail(ctx.ctx, to as i32 - from as i32) };
    }
}
