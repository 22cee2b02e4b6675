//! The steps of forwarding that need no map, which are the same for both families.

use crate::MacBits;
use crate::bond::HashPolicy;
use crate::frame::{Frame, FrameView};
use crate::header::{
    Ethernet, Family, ICMP, ICMPV6, IPV6_FRAGMENT, IcmpHeader, TCP, UDP, fold, mix,
};
use crate::interface::{Flags, Interface};
use crate::link_header::LinkHeader;
use crate::outcome::{OrFail, Outcome, fail, require};
use crate::vlan::TagHeader;

/// These are VXLAN's two ports and Geneve's. What a tunnel carries may have an unfinished checksum.
const TUNNEL_PORTS: [u16; 3] = [4789, 8472, 6081];

/// How a packet lies in its frame.
#[derive(Clone, Copy, Default)]
pub struct Framing {
    /// The length of the frame, over all its buffers.
    pub length: usize,
    /// How many tags come before the IP header.
    pub tags: u8,
}

impl Framing {
    /// The length of the Ethernet header with its tags.
    #[inline(always)]
    pub fn header_length(self) -> usize {
        size_of::<Ethernet>() + usize::from(self.tags) * size_of::<TagHeader>()
    }
}

/// A well-formed IP packet that was sent to this router to be forwarded.
pub struct Packet<'a, F> {
    header: &'a F,
    payload: Frame<'a>,
}

impl<'a, F: Family> Packet<'a, F> {
    #[inline(always)]
    pub fn parse(frame: Frame<'a>, framing: Framing, ingress: &Interface) -> Result<Self, Outcome> {
        let (ethernet, rest) = frame.split::<Ethernet>().or_fail(Outcome::Malformed)?;
        require(MacBits::from_words(ethernet.destination) == ingress.mac, Outcome::OtherMac)?;
        if ingress.flags & (F::FORWARD | F::STAND_DOWN) != F::FORWARD {
            require(ingress.flags.contains(F::FORWARD), Outcome::ForwardingOff)?;
            return fail(Outcome::StandingDown);
        }

        let rest = rest.skip_words(2 * framing.tags);
        let (header, payload) = rest.split::<F>().or_fail(Outcome::Malformed)?;
        header.check()?;
        let room = framing.length - framing.header_length();
        require((size_of::<F>()..=room).contains(&header.length()), Outcome::Malformed)?;
        Ok(Self { header, payload })
    }

    #[inline(always)]
    pub fn header(&self) -> &F {
        self.header
    }

    #[inline(always)]
    pub fn check_alive(&self) -> Result<(), Outcome> {
        require(self.header.hops_left() > 1, Outcome::Expiring)
    }

    #[inline(always)]
    pub fn check_fits(&self, mtu: u16) -> Result<(), Outcome> {
        require(self.header.length() <= mtu.into(), Outcome::TooBig)
    }

    /// Reassembly never ends if the kernel gets some of a datagram's fragments and not the others.
    #[inline(always)]
    pub fn check_whole(&self, ingress: &Interface) -> Result<(), Outcome> {
        require(
            !(ingress.flags.contains(F::REASSEMBLE) && self.header.may_be_fragment()),
            Outcome::Fragment,
        )
    }

    /// A virtual sender marks a packet whose checksum it has only begun, and a redirect loses the
    /// mark. Such a checksum is the sum of the pseudo-header alone.
    #[inline(always)]
    pub fn check_finished(&self, ingress: &Interface) -> Result<(), Outcome> {
        if !ingress.flags.contains(Flags::UNFINISHED_CHECKSUMS) {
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
            Some(TCP) => {
                self.payload.view().peek::<[u16; 9]>().is_some_and(|tcp| tcp[8] != begun(TCP))
            }
            Some(UDP) => self.payload.view().peek::<[u16; 4]>().is_some_and(|udp| {
                udp[3] != begun(UDP) && TUNNEL_PORTS.iter().all(|port| udp[1] != port.to_be())
            }),
            Some(_) => false,
        };
        require(finished, Outcome::UnfinishedChecksum)
    }

    /// A hash that is the same for every packet of a flow, whichever port it comes in on.
    ///
    /// An ICMP error quotes a reply of its flow. It takes that flow's path, so that path MTU
    /// discovery reaches the right one of several servers with one address.
    #[inline(always)]
    pub fn flow_hash(&self, ingress: &Interface, seed: u32) -> u32 {
        let payload = self.payload.view();
        let is_error = payload
            .peek::<[u16; 1]>()
            .is_some_and(|icmp| self.header.is_icmp_error(icmp[0].to_ne_bytes()[0]));

        let quote = payload.after::<IcmpHeader>();
        if is_error && let Some(quoted) = quote.peek::<F>() {
            let [source, destination] = quoted.address_hashes();
            let [source_port, destination_port] = ports(quoted, quote.after::<F>(), ingress);
            return hash_flow(
                seed,
                [destination, source],
                [destination_port, source_port],
                quoted.flow_label(),
            );
        }
        let ports = ports(self.header(), payload, ingress);
        hash_flow(seed, self.header.address_hashes(), ports, self.header.flow_label())
    }

    /// The hash by which a bond with this `policy` chooses a member, once the packet has `link`.
    #[inline(always)]
    pub fn bond_hash(&self, policy: HashPolicy, link: &LinkHeader) -> u32 {
        policy.hash(link, self.header, self.payload.view())
    }
}

/// The ports in the `payload` behind `header`, if the hash takes them in. Fragments have none.
#[inline(always)]
fn ports<F: Family>(header: &F, payload: FrameView<'_>, ingress: &Interface) -> [u16; 2] {
    if ingress.flags.contains(F::HASH_PORTS) && matches!(header.transport(), Some(TCP | UDP)) {
        return payload.peek().map_or([0; 2], |ports| *ports);
    }
    [0; 2]
}

#[inline(always)]
fn hash_flow(seed: u32, [source, destination]: [u32; 2], ports: [u16; 2], label: [u16; 2]) -> u32 {
    mix(mix(seed ^ source ^ destination.rotate_left(16), ports), label)
}
