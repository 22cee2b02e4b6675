//! Sending a rewritten frame out.

use aya_ebpf::helpers::{bpf_redirect, bpf_xdp_adjust_tail};
use aya_ebpf::programs::XdpContext;
use fea_ebpf::port::{Flags, Port};

/// The length of Ethernet's shortest frame, without its checksum.
const MINIMUM_FRAME: usize = 60;

/// Gives a frame of `length` bytes the `wanted` length, and returns the XDP action that sends it.
#[inline(always)]
pub fn redirect(ctx: &mut XdpContext, length: usize, wanted: usize, egress: &Port) -> u32 {
    resize(ctx, length, wanted);
    if wanted < MINIMUM_FRAME && egress.flags.contains(Flags::NEEDS_PADDING) {
        resize(ctx, wanted, MINIMUM_FRAME);
    }
    // SAFETY: the helper takes no pointers.
    let action = unsafe { bpf_redirect(egress.ifindex, 0) };
    action.try_into().unwrap_or_default()
}

/// Cuts a frame's padding off, or adds zeros. If that fails, the frame keeps its length.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, clippy::cast_possible_wrap, reason = "frames are short")]
fn resize(ctx: &mut XdpContext, from: usize, to: usize) {
    if from != to {
        // SAFETY: no reference into the frame exists, since the context is borrowed.
        unsafe { bpf_xdp_adjust_tail(ctx.ctx, to as i32 - from as i32) };
    }
}
