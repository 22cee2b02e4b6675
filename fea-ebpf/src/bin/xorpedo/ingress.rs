//! From the port that a frame came in on to the interface that it is routed on.

use core::hint::cold_path;

use aya_ebpf::helpers::bpf_xdp_get_buff_len;
use aya_ebpf::programs::XdpContext;
use fea_ebpf::header::Ethernet;
use fea_ebpf::interface::{Direction, Flags, Interface, PROBES, Slot, SlotKey};
use fea_ebpf::link_header::MacAddresses;
use fea_ebpf::outcome::{OrFail, Outcome, require};
use fea_ebpf::packet::Framing;
use fea_ebpf::vlan::{STRIPPED_TAG_HELPER, Tag, TagHeader};

use crate::context::frame;
use crate::counters::{count_outcome, count_traffic};
use crate::maps;

/// How a frame has come in.
pub struct Ingress {
    /// The index of the port's device.
    pub port: u32,
    port_slot: Slot,
    /// The slot of `interface`.
    pub slot: Slot,
    /// The port, bond or VLAN that the frame belongs to, with the [flags](Flags::OF_PORT) of the port.
    pub interface: Interface,
    pub framing: Framing,
    /// The priority that the frame's VLAN has given it.
    pub priority: u8,
}

impl Ingress {
    /// Finds the port, which is the frame's interface until [`Self::find_interface`].
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "aya widens 32-bit fields")]
    pub fn of(ctx: &mut XdpContext) -> Option<Self> {
        let port = ctx.ingress_ifindex() as u32;
        let (slot, interface) = find_port(port)?;

        let mut length = frame(ctx).length();
        if interface.flags.contains(Flags::RECEIVES_MULTI_BUFFER) {
            cold_path();
            // SAFETY: the helper only reads the context.
            length = unsafe { bpf_xdp_get_buff_len(ctx.ctx) as usize };
        }
        let framing = Framing { length, tags: 0 };
        Some(Self { port, port_slot: slot, slot, interface, framing, priority: 0 })
    }

    /// Follows the frame to its port's bond, through its tags, and to any virtual router that it is
    /// addressed to. Returns its payload's `EtherType`.
    #[inline(always)]
    pub fn find_interface(&mut self, ctx: &mut XdpContext) -> Result<u16, Outcome> {
        let ether_type = self.find_vlan(ctx)?;
        let destination = *frame(ctx).view().peek::<[u16; 3]>().or_fail(Outcome::NotIp)?;
        if let Some(tag) = Tag::of_virtual_router(destination) {
            cold_path();
            let key = SlotKey { ifindex: self.interface.ifindex, tag };
            // Without an entry, the address may still be the interface's own.
            if let Some(router) = maps::find_slot(key) {
                self.enter(router.slot).or_fail(Outcome::OtherMac)?;
            }
        }
        Ok(ether_type)
    }

    #[inline(always)]
    fn find_vlan(&mut self, ctx: &mut XdpContext) -> Result<u16, Outcome> {
        if self.has(Flags::MEMBER) {
            cold_path();
            self.enter(self.interface.next).or_fail(Outcome::BondMember)?;
        }
        let stripped = stripped_tag(ctx);
        if stripped.protocol != 0 {
            cold_path();
            self.enter_vlan(stripped)?;
        }

        let frame = frame(ctx);
        let mut rest = frame.view().after::<MacAddresses>();
        for _ in 0..2 {
            let header = *rest.peek::<TagHeader>().or_fail(Outcome::NotIp)?;
            if !header.is_tag() {
                return Ok(header.protocol);
            }
            self.enter_vlan(header)?;
            self.framing.tags += 1;
            rest = rest.after::<TagHeader>();
        }
        rest.peek::<[u16; 1]>().map(|ether_type| ether_type[0]).or_fail(Outcome::NotIp)
    }

    #[inline(always)]
    fn enter_vlan(&mut self, header: TagHeader) -> Result<(), Outcome> {
        let key = SlotKey { ifindex: self.interface.ifindex, tag: header.tag() };
        let Some(vlan) = maps::find_slot(key) else {
            return require(
                key.tag.id() == 0 && self.has(Flags::PRIORITY_TAGS),
                Outcome::UnknownVlan,
            );
        };
        self.priority = vlan.ingress_priorities.get(header.priority_code_point());
        self.enter(vlan.slot).or_fail(Outcome::UnknownVlan)
    }

    #[inline(always)]
    fn enter(&mut self, slot: Slot) -> Option<()> {
        let upper = maps::interface(slot)?;
        let flags = upper.flags | (self.interface.flags & Flags::OF_PORT);
        (self.slot, self.interface) = (slot, Interface { flags, ..upper });
        Some(())
    }

    #[inline(always)]
    pub fn has(&self, flag: Flags) -> bool {
        self.interface.flags.intersects(flag)
    }

    /// Counts the frame's outcome. The kernel counts the frame itself if it `is_passed_up`.
    #[inline(always)]
    pub fn count(&self, outcome: Outcome, is_passed_up: bool) {
        // Tags are left out, so that the count is the same whether or not the NIC strips them.
        let tag_bytes = self.framing.header_length() - size_of::<Ethernet>();
        count_outcome(self.slot, outcome, self.framing.length - tag_bytes);
        if self.has(Flags::UNCOUNTED) && !is_passed_up {
            cold_path();
            count_traffic(self.port_slot, Direction::Received, self.framing.length);
        }
    }
}

#[inline(always)]
fn find_port(ifindex: u32) -> Option<(Slot, Interface)> {
    for probe in 0..PROBES {
        if let Some(found) = port_in(Slot::candidate(ifindex, probe), ifindex) {
            return Some(found);
        }
        cold_path();
    }
    port_in(maps::find_slot(SlotKey { ifindex, tag: Tag::NONE })?.slot, ifindex)
}

#[inline(always)]
fn port_in(slot: Slot, ifindex: u32) -> Option<(Slot, Interface)> {
    let interface = maps::interface(slot)?;
    (interface.ifindex == ifindex).then_some((slot, interface))
}

/// The tag that the NIC has taken out of the frame, or one whose protocol is zero.
///
/// Only a program that is bound to one device may ask its driver. The call here goes to a helper
/// that leaves its arguments alone, and the FEA turns it into `bpf_xdp_metadata_rx_vlan_tag` in the
/// copies of the program that it binds.
#[inline(always)]
fn stripped_tag(ctx: &XdpContext) -> TagHeader {
    type Helper = unsafe extern "C" fn(*const core::ffi::c_void, *mut u16, *mut u16) -> i32;

    let (mut protocol, mut control) = (0, 0);
    // SAFETY: in BPF a helper's address is its number, and both functions accept these arguments.
    unsafe {
        let helper: Helper = core::mem::transmute(STRIPPED_TAG_HELPER as usize);
        helper(ctx.ctx.cast(), &raw mut protocol, &raw mut control);
    }
    TagHeader { protocol, control: control.to_be() }
}
