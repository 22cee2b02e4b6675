//! Programs for measuring on the wire. The two test hosts send a few frames to and fro through the
//! router, far faster than a socket could, until a budget is spent.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::helpers::{bpf_ktime_get_ns, bpf_redirect};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::XdpContext;
use fea_ebpf::frame::Frame;
use fea_ebpf::harness::{TTL, wire};
use fea_ebpf::header::{Ethernet, Family, Ipv4, UDP, fold, sum};

use crate::context::frame;

#[map]
static WIRE: PerCpuArray<[u64; wire::WORDS]> = PerCpuArray::with_max_entries(1, 0);

/// Runs on both hosts.
#[xdp(frags)]
pub fn bounce(mut ctx: XdpContext) -> u32 {
    turn_round(frame(&mut ctx)).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn turn_round(frame: Frame<'_>) -> Option<u32> {
    let word = u16::from_ne_bytes;
    let (ethernet, rest) = frame.split::<Ethernet>()?;
    let (header, _) = rest.split::<Ipv4>()?;
    let ([first, second], [third, _]) =
        (header.destination[0].to_ne_bytes(), header.destination[1].to_ne_bytes());
    if ethernet.kind != Ipv4::ETHER_TYPE || first != 198 || second & !1 != 18 {
        return None;
    }
    // SAFETY: the value belongs to this CPU, where nothing else runs meanwhile.
    let words = unsafe { &mut *WIRE.get_ptr_mut(0)? };
    let subnet = 20 - second;
    let is_right = ethernet.destination[2] == word([subnet, 2 + third % wire::NEXT_HOPS])
        && header.ttl_and_protocol == word([TTL - 1, UDP]);
    words[wire::WRONG] += u64::from(!is_right);
    words[wire::COUNT] += 1;
    let count = words[wire::COUNT];
    // SAFETY: the helper takes no arguments.
    let now = || unsafe { bpf_ktime_get_ns() };
    if count == wire::WARM_UP {
        words[wire::START] = now();
    } else if count == words[wire::BUDGET] {
        words[wire::END] = now();
    }
    if count >= words[wire::BUDGET] {
        return Some(XDP_DROP);
    }
    (ethernet.destination[2], ethernet.source[2]) = (word([subnet, 1]), word([subnet, 2]));
    header.source = if words[wire::MANY_SOURCES] == 0 {
        [word([10, 0]), word([subnet, 2])]
    } else {
        crate::flood::source(count, false)
    };
    header.destination =
        [word([198, second ^ 1]), word([count.wrapping_mul(167).to_le_bytes()[0], 1])];
    header.ttl_and_protocol = word([TTL, UDP]);
    let others = [
        header.version_and_tos,
        header.length,
        header.id,
        header.fragment,
        header.ttl_and_protocol,
    ];
    header.checksum = !fold(sum(&others) + sum(&header.source) + sum(&header.destination));
    Some(XDP_TX)
}

/// Sends each frame out of the router's other interface, without looking at it.
#[xdp(frags)]
pub fn ceiling(ctx: XdpContext) -> u32 {
    let other = || {
        let other = WIRE.get(0)?[wire::PORT_SUM].wrapping_sub(ctx.ingress_ifindex() as u64);
        // SAFETY: the helper takes no pointers.
        unsafe { bpf_redirect(other.try_into().ok()?, 0) }.try_into().ok()
    };
    other().unwrap_or(XDP_PASS)
}
