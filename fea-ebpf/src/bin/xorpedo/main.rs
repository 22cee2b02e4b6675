//! The XDP program. It forwards a packet only when it is sure that the kernel would do the same,
//! and otherwise passes it up untouched.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]
#![expect(clippy::needless_pass_by_value, reason = "aya gives a program its context by value")]
#![expect(
    clippy::inline_always,
    reason = "the verifier follows packet pointers best in one function"
)]

mod family;
mod fib;
mod frame;
mod maps;
mod packet;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use fea_ebpf::outcome::Outcome;

use family::{Family, Ipv4, Ipv6};
use frame::{Ethernet, Frame};
use maps::Ingress;
use packet::Packet;

#[xdp(frags)]
pub fn xorpedo(ctx: XdpContext) -> u32 {
    let frame = Frame::new(&ctx);
    let Some(ingress) = Ingress::of(&ctx) else { return XDP_PASS };
    let result = match frame.at::<Ethernet>(0).map(|ethernet| ethernet.kind) {
        Some(Ipv4::ETHER_TYPE) => forward::<Ipv4>(frame, &ingress),
        Some(Ipv6::ETHER_TYPE) => forward::<Ipv6>(frame, &ingress),
        _ => Err(Outcome::NotIp),
    };
    let (outcome, action) = match result {
        Ok(redirect) => (Outcome::Forwarded, redirect),
        Err(Outcome::Blackhole) => (Outcome::Blackhole, XDP_DROP),
        Err(reason) => (reason, XDP_PASS),
    };
    ingress.count(outcome, frame.length);
    // The FEA puts these numbers into words.
    aya_log_ebpf::debug!(&ctx, target: "xdp", "{} {} {}", ingress.port.ifindex, frame.length, outcome as u8);
    action
}

#[inline(always)]
fn forward<F: Family>(frame: Frame<'_>, ingress: &Ingress) -> Result<u32, Outcome> {
    let packet = Packet::<F>::parse(frame, ingress)?;
    // The lookup comes as late as it can, so that the driver's work overlaps its cache miss. What
    // it finds still outranks these two checks: an expiring packet for the router is local.
    let checked = packet.header.check_source(ingress).and_then(|()| packet.check_alive());
    checked.map_err(|reason| packet.route(ingress).err().unwrap_or(reason))?;
    let group = packet.route(ingress)?;
    let hop = group.choose(&packet, ingress)?;
    packet.check_fits(&hop.port)?;
    packet.check_whole(ingress)?;
    packet.check_finished(ingress)?;
    Ok(packet.forward_to(&hop))
}

/// aya-log's helpers are open to GPL-compatible programs only, which the MIT licence makes this.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}
