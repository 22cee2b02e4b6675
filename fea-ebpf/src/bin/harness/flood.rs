//! Programs that send the router frames to drop, far faster than a socket could.
//!
//! A dropped frame cannot be sent round again. So one frame circles on a veth pair of the test
//! host's own, and each round sends copies of it to the router.

use aya_ebpf::bindings::BPF_F_BROADCAST;
use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{DevMap, PerCpuArray};
use aya_ebpf::programs::XdpContext;
use fea_ebpf::frame::Frame;
use fea_ebpf::harness::{blocklist, flood};
use fea_ebpf::header::{Ethernet, Family, Ipv4, fold, sum};

use crate::context::frame;

#[map]
static FLOOD: PerCpuArray<[u64; flood::WORDS]> = PerCpuArray::with_max_entries(1, 0);
/// The link to the router once for each copy, and then the circle.
#[map]
static COPIES: DevMap = DevMap::with_max_entries(flood::COPIES + 1, 0);

/// A [source](blocklist::source) as a header has it.
#[inline(always)]
pub fn source(number: u64, is_listed: bool) -> [u16; 2] {
    let [a, b, c, d] = blocklist::source(number, is_listed).to_be_bytes();
    [[a, b], [c, d]].map(u16::from_ne_bytes)
}

/// The IPv4 header of a frame, and the words of this CPU.
#[inline(always)]
fn parts(frame: Frame<'_>) -> Option<(&mut Ipv4, &'static mut [u64; flood::WORDS])> {
    let (ethernet, rest) = frame.split::<Ethernet>()?;
    let (header, _) = rest.split::<Ipv4>()?;
    // SAFETY: the value belongs to this CPU, where nothing else runs meanwhile.
    let words = unsafe { &mut *FLOOD.get_ptr_mut(0)? };
    (ethernet.kind == Ipv4::ETHER_TYPE).then_some((header, words))
}

/// Runs on the circle.
#[xdp(frags)]
pub fn multiply(mut ctx: XdpContext) -> u32 {
    let Some((_, words)) = parts(frame(&mut ctx)) else { return XDP_DROP };
    words[flood::ROUNDS] += 1;
    // SAFETY: the helper takes no arguments.
    let now = || unsafe { bpf_ktime_get_ns() };
    if words[flood::ROUNDS] == flood::WARM_UP {
        words[flood::START] = now();
    }
    if words[flood::ROUNDS] >= words[flood::LAST_ROUND] {
        words[flood::END] = now();
        return XDP_DROP;
    }
    COPIES.redirect(0, BPF_F_BROADCAST.into()).unwrap_or(XDP_ABORTED)
}

/// Gives each copy a source of its own.
#[xdp(frags, map = "devmap")]
pub fn vary_source(mut ctx: XdpContext) -> u32 {
    let Some((header, words)) = parts(frame(&mut ctx)) else { return XDP_DROP };
    words[flood::SENT] += 1;
    header.source = source(words[flood::SENT], words[flood::LISTED] != 0);
    let others = [
        header.version_and_tos,
        header.length,
        header.id,
        header.fragment,
        header.ttl_and_protocol,
    ];
    header.checksum = !fold(sum(&others) + sum(&header.source) + sum(&header.destination));
    XDP_PASS
}

/// Drops all IPv4 at the router, to show what the flood itself costs.
#[xdp(frags)]
pub fn discard(mut ctx: XdpContext) -> u32 {
    let Some((_, words)) = parts(frame(&mut ctx)) else { return XDP_PASS };
    words[flood::DISCARDED] += 1;
    XDP_DROP
}
