//! Counting the frames that are lost after the XDP program has redirected them.
//!
//! A tracepoint fires for every network namespace, so each program first checks the device's.

use aya_ebpf::Global;
use aya_ebpf::bindings::xdp_action::XDP_TX;
use aya_ebpf::macros::{map, raw_tracepoint};
use aya_ebpf::maps::LruPerCpuHashMap;
use aya_ebpf::programs::RawTracePointContext;
use fea_ebpf::tracing::{LOSS_ENTRIES, LossKey};

use crate::{offsets, read_word};

/// The cookie of the router's network namespace.
#[unsafe(no_mangle)]
static NAMESPACE: Global<u64> = Global::new(0);

#[map]
static LOSSES: LruPerCpuHashMap<LossKey, u64> = LruPerCpuHashMap::with_max_entries(LOSS_ENTRIES, 0);

/// The kernel has refused a redirect before it reached the driver.
#[raw_tracepoint(tracepoint = "xdp_redirect_err")]
pub fn xdp_redirect_err(ctx: RawTracePointContext) -> u32 {
    let (error, egress): (i32, u32) = (ctx.arg(3), ctx.arg(6));
    if let ingress @ 1.. = own_index(ctx.arg(0)) {
        count(LossKey { ingress, egress, errno: error.unsigned_abs() }, 1);
    }
    0
}

/// A driver has been handed a batch of redirected frames.
#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
pub fn xdp_devmap_xmit(ctx: RawTracePointContext) -> u32 {
    let (dropped, error): (u32, i32) = (ctx.arg(3), ctx.arg(4));
    if dropped > 0
        && let (ingress @ 1.., egress @ 1..) = (own_index(ctx.arg(0)), own_index(ctx.arg(1)))
    {
        count(LossKey { ingress, egress, errno: error.unsigned_abs() }, dropped.into());
    }
    0
}

/// Generic mode reports a full transmit queue as a failed `XDP_TX` on the outgoing port.
#[raw_tracepoint(tracepoint = "xdp_exception")]
pub fn xdp_exception(ctx: RawTracePointContext) -> u32 {
    if ctx.arg::<u32>(2) == XDP_TX
        && let egress @ 1.. = own_index(ctx.arg(0))
    {
        count(LossKey { ingress: 0, egress, errno: 0 }, 1);
    }
    0
}

/// The index of a `struct net_device`, or zero if it is not in the router's namespace.
// The empty half of an `Option` would be a register that the verifier does not let us save.
#[expect(clippy::cast_possible_truncation, reason = "the index is the low half of the word")]
#[inline(always)]
fn own_index(device: u64) -> u32 {
    let (offsets, word) = (offsets(), |address| read_word(address).unwrap_or(0));
    let namespace = word(device + offsets.device_namespace);
    let is_ours = word(namespace + offsets.namespace_cookie) == NAMESPACE.load();
    if is_ours { word(device + offsets.device_index) as u32 } else { 0 }
}

#[inline(always)]
fn count(key: LossKey, frames: u64) {
    match LOSSES.get_ptr_mut(key) {
        // SAFETY: the value belongs to this CPU, where nothing else runs meanwhile.
        Some(total) => unsafe { *total += frames },
        // The map makes room by itself, so this does not fail.
        None => drop(LOSSES.insert(key, frames, 0)),
    }
}
