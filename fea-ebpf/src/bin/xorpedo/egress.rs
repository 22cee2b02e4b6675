//! From the adjacency that a packet is routed to, to the port that sends it.

use core::hint::cold_path;

use aya_ebpf::bindings::xdp_action::XDP_ABORTED;
use aya_ebpf::helpers::{bpf_redirect, bpf_xdp_adjust_head, bpf_xdp_adjust_tail};
use aya_ebpf::programs::XdpContext;
use fea_ebpf::bond::{self, HashPolicy};
use fea_ebpf::header::{Ethernet, Family};
use fea_ebpf::interface::{Direction, Flags, Slot};
use fea_ebpf::link_header::LinkHeader;
use fea_ebpf::outcome::{OrFail, Outcome, require};
use fea_ebpf::packet::Packet;

use crate::context::frame;
use crate::counters::count_traffic;
use crate::ingress::Ingress;
use crate::maps::{self, MEMBERS, Row};

/// The length of Ethernet's shortest frame, without its checksum.
const MINIMUM_FRAME: usize = 60;

/// How a packet goes out.
pub struct Egress {
    /// The index of the port's device.
    pub port: u32,
    port_slot: Slot,
    port_flags: Flags,
    /// The slot of the interface that the packet is routed to.
    pub slot: Slot,
    link: LinkHeader,
    /// The MTU of that interface for the packet's family.
    pub mtu: u16,
    /// The length of the IP packet.
    length: usize,
}

impl Egress {
    /// Takes the way out that the FEA has worked out for an adjacency, if it has.
    #[inline(always)]
    pub fn by_rewrite<F: Family>(packet: &Packet<'_, F>, adjacency: u16) -> Option<Self> {
        let rewrite = maps::rewrite(adjacency)?;
        Some(Self {
            port: rewrite.port,
            port_slot: rewrite.port_slot,
            port_flags: rewrite.port_flags,
            slot: rewrite.adjacency.port,
            link: LinkHeader::of_rewrite(&rewrite),
            mtu: F::mtu([rewrite.mtu4, rewrite.mtu6]),
            length: packet.header().length(),
        })
    }

    /// Follows an adjacency to its interface, a VLAN down to its port or bond, and a bond to a member.
    #[inline(always)]
    pub fn by_interfaces<F: Family>(
        packet: &Packet<'_, F>,
        adjacency: u16,
        ingress: &Ingress,
    ) -> Result<Self, Outcome> {
        let adjacency = maps::use_adjacency(adjacency).or_fail(Outcome::Unresolved)?;
        let interface = maps::interface(adjacency.port).or_fail(Outcome::EgressPort)?;
        let priority = || packet.header().priority(ingress.priority, ingress.interface.flags);
        let mut egress = Self {
            port: interface.ifindex,
            port_slot: adjacency.port,
            port_flags: interface.flags,
            slot: adjacency.port,
            link: LinkHeader::new(&interface, adjacency.mac, priority),
            mtu: F::mtu([interface.mtu4, interface.mtu6]),
            length: packet.header().length(),
        };

        if interface.is_vlan() {
            egress.descend(interface.next).or_fail(Outcome::EgressPort)?;
        }
        if egress.port_flags.contains(Flags::BOND) {
            let member = egress.choose_member(packet).or_fail(Outcome::EgressPort)?;
            egress.descend(member).or_fail(Outcome::EgressPort)?;
        }
        Ok(egress)
    }

    /// Fails unless a packet that has come in by `ingress` can be redirected this way.
    #[inline(always)]
    pub fn check_reachable(&self, ingress: &Ingress) -> Result<(), Outcome> {
        // The kernel may owe the sender a redirect.
        require(self.slot != ingress.slot, Outcome::SameLink)?;
        require(ingress.interface.flags.can_send_to(self.port_flags), Outcome::EgressPort)
    }

    /// Steps down to a lower interface, unless the present one sends nothing.
    #[inline(always)]
    fn descend(&mut self, slot: Slot) -> Option<()> {
        let lower = maps::interface(slot).filter(|_| self.port_flags.contains(Flags::UP))?;
        (self.port, self.port_slot, self.port_flags) = (lower.ifindex, slot, lower.flags);
        Some(())
    }

    #[inline(always)]
    fn choose_member<F: Family>(&self, packet: &Packet<'_, F>) -> Option<Slot> {
        let members = Row::of(&MEMBERS, self.port_slot.0.into())?;
        let hash = packet.bond_hash(HashPolicy(members.at::<{ bond::POLICY }>()), &self.link);
        let chosen = hash.checked_rem(members.at::<{ bond::COUNT }>().into())?;
        Some(Slot(members.word(bond::FIRST_MEMBER + chosen as usize)))
    }

    /// Fails for a frame in several buffers, unless the port takes such frames.
    #[inline(always)]
    pub fn check_buffers(&self, ctx: &mut XdpContext, ingress: &Ingress) -> Result<(), Outcome> {
        let is_multi_buffer = ingress.has(Flags::RECEIVES_MULTI_BUFFER)
            && frame(ctx).length() != ingress.framing.length;
        let takes_it = !is_multi_buffer || self.port_flags.contains(Flags::SENDS_MULTI_BUFFER);
        require(takes_it, Outcome::MultiBuffer)
    }

    /// Rewrites the frame, and returns the XDP action that sends it. After an error it is untouched.
    #[inline(always)]
    pub fn send<F: Family>(&self, ctx: &mut XdpContext, ingress: &Ingress) -> Result<u32, Outcome> {
        let (old_header, new_header) = (ingress.framing.header_length(), self.link.length());
        require(resize_head(ctx, old_header, new_header), Outcome::EgressPort)?;
        if self.link.write::<F>(frame(ctx)).is_none() {
            return Ok(XDP_ABORTED);
        }

        let (length, padded) = (new_header + self.length, ingress.framing.length - old_header);
        resize_tail(ctx, padded, self.length);
        if self.port_flags.intersects(Flags::NEEDS_PADDING | Flags::UNCOUNTED) {
            cold_path();
            if length < MINIMUM_FRAME && self.port_flags.contains(Flags::NEEDS_PADDING) {
                resize_tail(ctx, length, MINIMUM_FRAME);
            }
            if self.port_flags.contains(Flags::UNCOUNTED) {
                count_traffic(self.port_slot, Direction::Sent, length);
            }
        }
        if new_header > size_of::<Ethernet>() {
            // A VLAN counts what it sends without its tags.
            count_traffic(self.slot, Direction::Sent, size_of::<Ethernet>() + self.length);
        }

        // SAFETY: the helper takes no pointers.
        let action = unsafe { bpf_redirect(self.port, 0) };
        #[expect(
            clippy::cast_possible_truncation,
            clippy::cast_sign_loss,
            reason = "it is an action"
        )]
        Ok(action as u32)
    }
}

/// Makes room for a longer or a shorter Ethernet header. Returns whether the driver has left enough.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, clippy::cast_possible_wrap, reason = "frames are short")]
fn resize_head(ctx: &mut XdpContext, from: usize, to: usize) -> bool {
    // SAFETY: no reference into the frame exists, since the context is borrowed.
    from == to || unsafe { bpf_xdp_adjust_head(ctx.ctx, from as i32 - to as i32) } == 0
}

/// Cuts a frame's padding off, or adds zeros. If that fails, the frame keeps its length.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, clippy::cast_possible_wrap, reason = "frames are short")]
fn resize_tail(ctx: &mut XdpContext, from: usize, to: usize) {
    if from != to {
        // SAFETY: no reference into the frame exists, since the context is borrowed.
        unsafe { bpf_xdp_adjust_tail(ctx.ctx, to as i32 - from as i32) };
    }
}
