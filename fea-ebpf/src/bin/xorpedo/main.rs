//! The XDP program. It forwards a packet only when it is sure that the kernel would do the same,
//! and otherwise passes it up untouched.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]
#![expect(
    clippy::inline_always,
    reason = "the verifier follows packet pointers best in one function"
)]

mod context;
mod fib;
mod maps;
mod redirect;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use fea_ebpf::header::{Ethernet, Family, Ipv4, Ipv6};
use fea_ebpf::outcome::Outcome;
use fea_ebpf::packet::Packet;

use context::frame;
use fib::Routed;
use maps::Ingress;
use redirect::redirect;

#[xdp(frags)]
pub fn xorpedo(mut ctx: XdpContext) -> u32 {
    let Some(ingress) = Ingress::of(&ctx) else { return XDP_PASS };
    let length = frame(&mut ctx).length();
    let result = match frame(&mut ctx).view().peek::<Ethernet>().map(|ethernet| ethernet.kind) {
        Some(Ipv4::ETHER_TYPE) => forward::<Ipv4>(&mut ctx, length, &ingress),
        Some(Ipv6::ETHER_TYPE) => forward::<Ipv6>(&mut ctx, length, &ingress),
        _ => Err(Outcome::NotIp),
    };

    let (outcome, action) = match result {
        Ok(redirect) => (Outcome::Forwarded, redirect),
        Err(Outcome::Blackhole) => (Outcome::Blackhole, XDP_DROP),
        Err(reason) => (reason, XDP_PASS),
    };
    ingress.count(outcome, length);
    // The FEA puts these numbers into words.
    aya_log_ebpf::debug!(&ctx, target: "xdp", "{} {} {}", ingress.port.ifindex, length, outcome as u8);
    action
}

#[inline(always)]
fn forward<F: Routed>(
    ctx: &mut XdpContext,
    length: usize,
    ingress: &Ingress,
) -> Result<u32, Outcome> {
    let packet = Packet::<F>::parse(frame(ctx), length, &ingress.port)?;
    // The lookup comes as late as it can, so that the driver's work overlaps its cache miss. What
    // it finds still outranks these two checks: an expiring packet for the router is local.
    let checked = packet.header().check_source(ingress).and_then(|()| packet.check_alive());
    checked.map_err(|reason| packet.header().route(ingress).err().unwrap_or(reason))?;
    let group = packet.header().route(ingress)?;
    let hop = group.choose(&packet, ingress)?;
    packet.check_fits(&hop.port)?;
    packet.check_whole(&ingress.port)?;
    packet.check_finished(&ingress.port)?;
    let unpadded = packet.rewrite(&hop.port, hop.mac);
    Ok(redirect(ctx, length, unpadded, &hop.port))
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
