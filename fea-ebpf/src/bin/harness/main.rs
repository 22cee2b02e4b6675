//! Programs for measuring forwarders with `BPF_PROG_TEST_RUN`. They are no part of a router.
//!
//! A test run hands the same frame to the program again and again. `rounds` therefore makes it a
//! fresh packet for the next destination, and then jumps to the forwarder being measured.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]
#![expect(clippy::needless_pass_by_value, reason = "aya gives a program its context by value")]
#![expect(
    clippy::inline_always,
    reason = "the verifier follows packet pointers best in one function"
)]

#[path = "../xorpedo/context.rs"]
mod context;
mod flood;
mod wire;

use core::mem::MaybeUninit;

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_PASS};
use aya_ebpf::bindings::{BPF_F_MMAPABLE, bpf_fib_lookup as Lookup};
use aya_ebpf::helpers::{bpf_fib_lookup, bpf_redirect};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{Array, PerCpuArray, ProgramArray};
use aya_ebpf::programs::XdpContext;
use fea_ebpf::MacBits;
use fea_ebpf::frame::Frame;
use fea_ebpf::harness::{self, Destination, TTL, control};
use fea_ebpf::header::{Ethernet, Family, Ipv4, Ipv6, UDP, checksum_after_hop, join};
use fea_ebpf::vlan::TagHeader;

use context::frame;

#[map]
static DESTINATIONS: Array<Destination> =
    Array::with_max_entries(harness::DESTINATIONS, BPF_F_MMAPABLE);
#[map]
static CONTROL: PerCpuArray<[u64; control::WORDS]> = PerCpuArray::with_max_entries(1, 0);
#[map]
static CONTENDER: ProgramArray = ProgramArray::with_max_entries(1, 0);

#[xdp(frags)]
pub fn rounds(mut ctx: XdpContext) -> u32 {
    if readdress(frame(&mut ctx)).is_some() {
        // SAFETY: nothing here needs dropping if the call does not return.
        unsafe { CONTENDER.tail_call(&ctx, 0) };
    }
    XDP_ABORTED
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the control words hold narrower values")]
fn readdress(frame: Frame<'_>) -> Option<()> {
    // SAFETY: the value belongs to this CPU, where nothing else runs meanwhile.
    let control = unsafe { &mut *CONTROL.get_ptr_mut(0)? };
    let next = take_destination(control)?;
    let (ethernet, rest) = frame.split::<Ethernet>()?;
    control[control::DIGEST] = harness::digest(control[control::DIGEST], ethernet.destination[2]);
    ethernet.destination = [0, 1, 2].map(|word| control[control::MAC + word] as u16);
    let (mut ether_type, mut rest) = (ethernet.kind, rest);
    if (TagHeader { protocol: ether_type, control: 0 }).is_tag() {
        let (control_and_type, payload) = rest.split::<[u16; 2]>()?;
        (ether_type, rest) = (control_and_type[1], payload);
    }
    if ether_type == Ipv4::ETHER_TYPE {
        let (header, _) = rest.split::<Ipv4>()?;
        header.ttl_and_protocol = u16::from_ne_bytes([TTL, UDP]);
        (header.destination, header.checksum) = ([next[0], next[1]], next[2]);
    } else {
        let (header, _) = rest.split::<Ipv6>()?;
        header.next_header_and_hop_limit = u16::from_ne_bytes([UDP, TTL]);
        let low = take_destination(control)?;
        for word in 0..next.len() {
            store(&mut header.destination[word], next[word]);
            store(&mut header.destination[next.len() + word], low[word]);
        }
    }
    Some(())
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the cursor is an index into a map")]
fn take_destination(control: &mut [u64; control::WORDS]) -> Option<&'static Destination> {
    let next = DESTINATIONS.get(control[control::CURSOR] as u32)?;
    control[control::CURSOR] += 1;
    if control[control::CURSOR] >= control[control::COUNT] {
        control[control::CURSOR] = 0;
    }
    Some(next)
}

/// A store that the compiler cannot turn into a call to `memmove`, which goes byte by byte.
#[inline(always)]
fn store(word: &mut u16, value: u16) {
    // SAFETY: the pointer comes from a reference.
    unsafe { core::ptr::from_mut(word).write_volatile(value) };
}

/// Does nothing, to show what `rounds` itself costs.
#[xdp(frags)]
pub fn idle(_: XdpContext) -> u32 {
    XDP_PASS
}

/// A forwarder that asks the kernel's FIB about each packet.
#[xdp(frags)]
pub fn fib_lookup(mut ctx: XdpContext) -> u32 {
    forward_by_kernel(&mut ctx).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn forward_by_kernel(ctx: &mut XdpContext) -> Option<u32> {
    const AF_INET: u8 = 2;
    const AF_INET6: u8 = 10;
    let (ingress, metadata) = (ctx.ingress_ifindex(), ctx.ctx.cast());
    let frame = frame(ctx);
    let (ethernet, rest) = frame.split::<Ethernet>()?;
    let mut memory = MaybeUninit::<[u64; size_of::<Lookup>() / 8]>::uninit();
    // SAFETY: every word is written, the memory is as large as the C struct and more aligned, and
    // all zeros is a value of that.
    let lookup = unsafe {
        for word in 0..size_of::<Lookup>() / 8 {
            memory.as_mut_ptr().cast::<u64>().add(word).write_volatile(0);
        }
        &mut *memory.as_mut_ptr().cast::<Lookup>()
    };
    lookup.ifindex = ingress.try_into().ok()?;
    if ethernet.kind == Ipv4::ETHER_TYPE {
        let (header, _) = rest.split::<Ipv4>()?;
        let [ttl, protocol] = header.ttl_and_protocol.to_ne_bytes();
        (lookup.family, lookup.l4_protocol) = (AF_INET, protocol);
        lookup.__bindgen_anon_1.tot_len = u16::from_be(header.length);
        lookup.__bindgen_anon_3.ipv4_src = join(header.source[0], header.source[1]);
        lookup.__bindgen_anon_4.ipv4_dst = join(header.destination[0], header.destination[1]);
        ask(metadata, lookup, ttl)?;
        header.ttl_and_protocol = u16::from_ne_bytes([ttl - 1, protocol]);
        header.checksum = checksum_after_hop(header.checksum);
    } else {
        let (header, _) = rest.split::<Ipv6>()?;
        let [protocol, hop_limit] = header.next_header_and_hop_limit.to_ne_bytes();
        let words =
            |a: &[u16; 8]| [join(a[0], a[1]), join(a[2], a[3]), join(a[4], a[5]), join(a[6], a[7])];
        (lookup.family, lookup.l4_protocol) = (AF_INET6, protocol);
        lookup.__bindgen_anon_1.tot_len = u16::from_be(header.payload_length);
        lookup.__bindgen_anon_3.ipv6_src = words(&header.source);
        lookup.__bindgen_anon_4.ipv6_dst = words(&header.destination);
        ask(metadata, lookup, hop_limit)?;
        header.next_header_and_hop_limit = u16::from_ne_bytes([protocol, hop_limit - 1]);
    }
    let words = |mac| MacBits::from_octets(mac).words();
    (ethernet.destination, ethernet.source) = (words(lookup.dmac), words(lookup.smac));
    // SAFETY: the helper takes no pointers.
    unsafe { bpf_redirect(lookup.ifindex, 0) }.try_into().ok()
}

#[inline(always)]
fn ask(metadata: *mut core::ffi::c_void, lookup: &mut Lookup, hops_left: u8) -> Option<()> {
    let size = size_of::<Lookup>().try_into().ok()?;
    // SAFETY: both pointers are valid, and `size` is that of the struct.
    (hops_left > 1 && unsafe { bpf_fib_lookup(metadata, lookup, size, 0) } == 0).then_some(())
}

/// `bpf_fib_lookup` is open to GPL-compatible programs only, which the MIT licence makes this.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}
