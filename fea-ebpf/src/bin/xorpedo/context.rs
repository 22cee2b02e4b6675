//! The frame behind a program's context.

use aya_ebpf::programs::XdpContext;
use fea_ebpf::frame::Frame;

/// While the frame is borrowed, no other can be made and no helper can move its ends.
#[inline(always)]
pub fn frame(ctx: &mut XdpContext) -> Frame<'_> {
    // SAFETY: the bytes are the program's while it runs, and drivers start a frame at an even address.
    unsafe { Frame::from_addresses(ctx.data(), ctx.data_end()) }
}
