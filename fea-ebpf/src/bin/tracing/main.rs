//! The programs that look into the kernel for the FEA. None of them sees or changes a packet.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]
#![expect(clippy::needless_pass_by_value, reason = "aya gives a program its context by value")]
#![expect(clippy::inline_always, reason = "a call in BPF cannot return two words")]

mod device;
mod losses;

use aya_ebpf::Global;
use aya_ebpf::helpers::bpf_probe_read_kernel;
use fea_ebpf::tracing::{OFFSET_WORDS, Offsets};

/// The FEA fills in the fields of [`Offsets`] when it loads the programs.
#[unsafe(no_mangle)]
static OFFSETS: Global<[u64; OFFSET_WORDS]> = Global::new([0; OFFSET_WORDS]);

#[inline(always)]
fn offsets() -> Offsets {
    Offsets::from_words(OFFSETS.load())
}

/// Reads a word of the kernel's memory.
#[inline(always)]
fn read_word(address: u64) -> Option<u64> {
    // SAFETY: the helper fails on a bad address, and any bytes are a `u64`.
    unsafe { bpf_probe_read_kernel(address as *const u64) }.ok()
}

/// Reading the kernel's memory is open to GPL-compatible programs only, as the MIT licence is.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}
