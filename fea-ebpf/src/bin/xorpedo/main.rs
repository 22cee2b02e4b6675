//! The XDP program. It forwards a packet only when it is sure that the kernel would do the same,
//! and otherwise passes it up untouched.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]
#![expect(
    clippy::inline_always,
    reason = "the verifier follows packet pointers best in one function"
)]

mod context;
mod counters;
mod egress;
mod fib;
mod filter;
mod ingress;
mod maps;
mod sampling;

use core::hint::cold_path;

use aya_ebpf::Global;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use fea_ebpf::header::{Family, Ipv4, Ipv6};
use fea_ebpf::interface::Flags;
use fea_ebpf::outcome::Outcome;
use fea_ebpf::packet::Packet;

use context::frame;
use egress::Egress;
use fib::Routed;
use ingress::Ingress;

#[xdp(frags)]
#[inline(always)]
pub fn xorpedo(mut ctx: XdpContext) -> u32 {
    let Some(mut ingress) = Ingress::of(&mut ctx) else { return XDP_PASS };
    sampling::begin(&ctx, &ingress);
    let result = match ingress.find_interface(&mut ctx) {
        Ok(Ipv4::ETHER_TYPE) => forward::<Ipv4>(&mut ctx, &ingress),
        Ok(Ipv6::ETHER_TYPE) => forward::<Ipv6>(&mut ctx, &ingress),
        Ok(_) => Err(Outcome::NotIp),
        Err(reason) => Err(reason),
    };
    match result {
        Ok(redirect) => finish(&ingress, Outcome::Forwarded, redirect),
        Err(reason) => {
            cold_path();
            let outcome = filter::overrule(&ctx, &ingress, reason);
            let is_dropped = matches!(outcome, Outcome::Blackhole | Outcome::Dropped);
            finish(&ingress, outcome, if is_dropped { XDP_DROP } else { XDP_PASS })
        }
    }
}

#[inline(always)]
fn forward<F: Routed>(ctx: &mut XdpContext, ingress: &Ingress) -> Result<u32, Outcome> {
    let packet = Packet::<F>::parse(frame(ctx), ingress.framing, &ingress.interface)?;
    // The lookup comes as late as it can, so that the driver's work overlaps its cache miss. What
    // it finds still outranks these two checks: an expiring packet for the router is local.
    let checked = packet.header().check_source(ingress).and_then(|()| packet.check_alive());
    checked.map_err(|reason| packet.header().route(ingress).err().unwrap_or(reason))?;
    let group = packet.header().route(ingress)?;
    let adjacency = group.choose(&packet, ingress)?;

    // Each of the two ways gets a copy of the steps that follow, and the first is the leaner for that.
    if let Some(egress) = Egress::by_rewrite(&packet, adjacency) {
        check(&packet, ingress, &egress)?;
        return send::<F>(ctx, ingress, &egress);
    }
    cold_path();
    let egress = Egress::by_interfaces(&packet, adjacency, ingress)?;
    check(&packet, ingress, &egress)?;
    send::<F>(ctx, ingress, &egress)
}

/// Fails if the kernel would do more to the packet than send it this way.
#[inline(always)]
fn check<F: Routed>(
    packet: &Packet<'_, F>,
    ingress: &Ingress,
    egress: &Egress,
) -> Result<(), Outcome> {
    egress.check_reachable(ingress)?;
    packet.check_fits(egress.mtu)?;
    if ingress.has(F::REASSEMBLE | Flags::UNFINISHED_CHECKSUMS) {
        cold_path();
        packet.check_whole(&ingress.interface)?;
        packet.check_finished(&ingress.interface)?;
    }
    Ok(())
}

/// Sends the packet, unless its port or the filters refuse it.
#[inline(always)]
fn send<F: Routed>(
    ctx: &mut XdpContext,
    ingress: &Ingress,
    egress: &Egress,
) -> Result<u32, Outcome> {
    if ingress.has(Flags::RECEIVES_MULTI_BUFFER | F::FILTER | Flags::SAMPLE) {
        cold_path();
        egress.check_buffers(ctx, ingress)?;
        if ingress.has(F::FILTER) {
            filter::check(ctx, ingress, egress)?;
        }
        sampling::note_egress(ingress, egress);
    }
    egress.send::<F>(ctx, ingress)
}

/// Counts, samples and logs what has become of a frame, and returns the `action`.
#[inline(always)]
fn finish(ingress: &Ingress, outcome: Outcome, action: u32) -> u32 {
    sampling::finish(ingress, outcome, action);
    ingress.count(outcome, action == XDP_PASS);
    if LOGS_PACKETS.load() != 0 {
        log_packet(ingress.port, ingress.framing.length, outcome as u32);
    }
    action
}

#[unsafe(no_mangle)]
static LOGS_PACKETS: Global<u32> = Global::new(0);

/// The FEA puts these numbers into words. The function is global, so that the verifier checks it once.
/// Checked for every path to it, it would take the program close to the verifier's limit.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn log_packet(ifindex: u32, length: usize, outcome: u32) -> u32 {
    let [outcome, ..] = outcome.to_le_bytes();
    // The macro takes a context, and does not use it.
    aya_log_ebpf::debug!((), target: "xdp", "{} {} {}", ifindex, length, outcome);
    // With a constant result, the compiler would leave the register unset.
    core::hint::black_box(0)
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
