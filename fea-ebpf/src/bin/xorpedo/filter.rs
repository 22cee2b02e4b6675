//! Running the compiled filters on a packet.
//!
//! The functions with `no_mangle` are global, so the verifier checks each once and not for every path
//! to it. Such a function takes only the context and numbers, and must return a number.

use core::ffi::c_void;
use core::hint::black_box;
use core::ptr;

use aya_ebpf::bindings::{BPF_F_INNER_MAP, xdp_md};
use aya_ebpf::btf_maps::{Array, ArrayOfMaps};
use aya_ebpf::helpers::{bpf_loop, bpf_xdp_load_bytes};
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::XdpContext;
use fea_ebpf::filter::evaluation::{Evaluation, MAX_MATCHES, MAX_STEPS, Pages};
use fea_ebpf::filter::key::{COPIED_BYTES, Key, route, shape};
use fea_ebpf::filter::{COUNTERS, COUNTERS_PER_VALUE, Counters, Page, Rule};
use fea_ebpf::group::GroupId;
use fea_ebpf::interface::{Flags, Interface, Slot};
use fea_ebpf::outcome::Outcome;

use crate::context::frame;
use crate::egress::Egress;
use crate::ingress::Ingress;
use crate::{fib, maps};

type PageMap = Array<Page, 1, { BPF_F_INNER_MAP as usize }>;

/// The rules in force. While it is empty, every packet that has to be filtered goes to the kernel.
#[btf_map]
static FILTER: ArrayOfMaps<PageMap, 1> = ArrayOfMaps::new();
#[map]
static EVALUATION: PerCpuArray<Evaluation> = PerCpuArray::with_max_entries(1, 0);
#[map]
#[expect(clippy::cast_possible_truncation, reason = "there are few")]
static RULE_COUNTERS: PerCpuArray<Counters> =
    PerCpuArray::with_max_entries((COUNTERS / COUNTERS_PER_VALUE) as u32, 0);

/// The outcomes of packets that are well-formed, so that the rules before routing can judge them.
const ROUTING_FAILURES: u64 = Outcome::bits(&[
    Outcome::Local,
    Outcome::NoRoute,
    Outcome::KernelRoute,
    Outcome::Source,
    Outcome::Expiring,
    Outcome::Unresolved,
    Outcome::SameLink,
    Outcome::EgressPort,
    Outcome::TooBig,
    Outcome::UnfinishedChecksum,
    Outcome::MultiBuffer,
]);

/// Gives the rules their say on a packet that is about to be forwarded. This comes after all other
/// checks, since the rules must not count a packet that then goes to the kernel.
#[inline(always)]
pub fn check(ctx: &XdpContext, ingress: &Ingress, egress: &Egress) -> Result<(), Outcome> {
    match verdict(ctx, ingress, Outcome::Forwarded, egress.slot) {
        Rule::ACCEPT => Ok(()),
        Rule::DROP => Err(Outcome::Dropped),
        _ => Err(Outcome::Filter),
    }
}

/// Gives the rules before routing their say on a packet that is not forwarded for this `reason`.
#[inline(always)]
pub fn overrule(ctx: &XdpContext, ingress: &Ingress, reason: Outcome) -> Outcome {
    if !ingress.has(Flags::FILTER4 | Flags::FILTER6) {
        return reason;
    }
    match verdict(ctx, ingress, reason, Slot(0)) {
        Rule::ACCEPT => reason,
        Rule::DROP => Outcome::Dropped,
        _ => Outcome::Filter,
    }
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "frames are short")]
fn verdict(ctx: &XdpContext, ingress: &Ingress, outcome: Outcome, egress: Slot) -> u32 {
    let (offset, length) = (ingress.framing.header_length() as u32, ingress.framing.length as u32);
    let slots = u32::from(ingress.slot.0) << 16 | u32::from(egress.0);
    evaluate_filter(ctx.ctx, offset, length, slots, outcome as u32)
}

struct Rules<'a>(&'a PageMap);

impl Pages for Rules<'_> {
    #[inline(always)]
    fn page(&self, index: u32) -> Option<&Page> {
        self.0.get(index)
    }
}

/// What the callbacks of `bpf_loop` get.
struct Run<'a> {
    rules: Rules<'a>,
    evaluation: &'a mut Evaluation,
}

/// Returns the verdict on the packet whose IP header is at `offset` in a frame of `length` bytes.
/// It is [`Rule::ACCEPT`] if the `outcome` of routing stands. `slots` has those of both interfaces.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn evaluate_filter(
    ctx: *mut xdp_md,
    offset: u32,
    length: u32,
    slots: u32,
    outcome: u32,
) -> u32 {
    let route = match u64::from(outcome) {
        own if own == Outcome::Forwarded as u64 => route::FORWARD,
        own if own == Outcome::Blackhole as u64 => route::BLACKHOLE,
        own if ROUTING_FAILURES >> (own % 64) & 1 != 0 => route::KERNEL,
        _ => return Rule::ACCEPT,
    };
    match evaluate(ctx, offset, length, slots, route).unwrap_or(Rule::PASS_UP) {
        Rule::PASS_UP if route == route::KERNEL => Rule::ACCEPT,
        verdict => verdict,
    }
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast takes one slot")]
fn evaluate(ctx: *mut xdp_md, offset: u32, length: u32, slots: u32, route: u8) -> Option<u32> {
    let (key, slot) = (&mut evaluation()?.key, Slot((slots >> 16) as u16));
    copy_headers(key, ctx, offset, length.wrapping_sub(offset))?;

    let egress =
        if route == route::FORWARD { maps::interface(Slot(slots as u16))?.ifindex } else { 0 };
    let Interface { ifindex, flags, .. } = maps::interface(slot)?;
    key.set_route(route, ifindex, egress);
    let (filter, reassemble) = if key.is_ipv6() {
        (Flags::FILTER6, Flags::REASSEMBLE6)
    } else {
        (Flags::FILTER4, Flags::REASSEMBLE4)
    };
    if !flags.contains(filter) {
        return Some(Rule::ACCEPT);
    }
    // The kernel's rules would see the packet reassembled.
    if flags.contains(reassemble) && key.shape != shape::WHOLE {
        return None;
    }
    if flags.contains(Flags::FILTER_REVERSE_PATH) {
        check_reverse_path(look_up_source(flags.bits()), slot.0.into());
    }
    Some(run_rules())
}

/// The state of this CPU's evaluation. The caller must have stopped using any earlier reference.
#[inline(always)]
fn evaluation() -> Option<&'static mut Evaluation> {
    // SAFETY: the value belongs to this CPU, where nothing else runs meanwhile.
    EVALUATION.get_ptr_mut(0).map(|evaluation| unsafe { &mut *evaluation })
}

/// Returns the group of the key's source address.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn look_up_source(flags: u32) -> u32 {
    let look_up =
        |one: &mut Evaluation| fib::look_up_source(&one.key, Flags::from_bits_retain(flags));
    evaluation().map_or(GroupId::NO_ROUTE, look_up).0.into()
}

/// Adds the results of the reverse-path checks to the key. Returns whether there is a key.
#[unsafe(no_mangle)]
#[inline(never)]
#[expect(clippy::cast_possible_truncation, reason = "they were a group and a slot")]
extern "C" fn check_reverse_path(way_back: u32, slot: u32) -> u32 {
    let Some(Evaluation { key, .. }) = evaluation() else { return 0 };
    [key.strict_reverse_path, key.loose_reverse_path] =
        fib::reverse_path(GroupId(way_back as u16), Slot(slot as u16), key.is_ipv6());
    1
}

/// Returns the verdict on the key.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn run_rules() -> u32 {
    let (Some(pages), Some(evaluation)) = (FILTER.get(0), evaluation()) else {
        return Rule::PASS_UP;
    };
    evaluation.start();
    let mut run = Run { rules: Rules(pages), evaluation };
    repeat(MAX_STEPS, step, &mut run);

    let Evaluation { verdict, match_count, ref key, .. } = *run.evaluation;
    if verdict == Rule::DROP || (verdict == Rule::ACCEPT && key.route != route::KERNEL) {
        repeat(match_count, count, &mut run);
    }
    run.evaluation.verdict
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the key is short")]
fn copy_headers(key: &mut Key, ctx: *mut xdp_md, offset: u32, padded_length: u32) -> Option<()> {
    let mut context = XdpContext::new(ctx);
    let frame = frame(&mut context);
    for (own, word) in key.macs.iter_mut().zip(frame.view().peek::<[u16; 6]>()?) {
        // SAFETY: it is a reference. A plain copy would call `memmove`, which goes byte by byte.
        *own = unsafe { ptr::read_volatile(word) };
    }
    // The verifier must see that there is something to copy, and not too much.
    let bytes = (black_box(u64::from(padded_length)).wrapping_sub(1)).min(COPIED_BYTES as u64 - 1);
    // SAFETY: the helper writes at most `COPIED_BYTES`, which the array has.
    let status = unsafe {
        bpf_xdp_load_bytes(ctx, offset, key.headers.as_mut_ptr().cast(), bytes as u32 + 1)
    };
    (status == 0).then(|| key.parse(padded_length))
}

/// Calls `callback` with each number below `limit`, until it returns 1.
#[inline(always)]
fn repeat(limit: u32, callback: extern "C" fn(u32, &mut Run<'_>) -> u64, run: &mut Run<'_>) {
    // SAFETY: the helper passes the pointer on to the callback, which takes that type.
    unsafe { bpf_loop(limit, callback as *mut c_void, ptr::from_mut(run).cast(), 0) };
}

extern "C" fn step(_: u32, run: &mut Run<'_>) -> u64 {
    u64::from(run.evaluation.step(&run.rules).is_none())
}

#[expect(clippy::cast_possible_truncation, reason = "there are few counters")]
extern "C" fn count(index: u32, Run { evaluation, .. }: &mut Run<'_>) -> u64 {
    let counter = usize::from(evaluation.matches[black_box(index as usize) % MAX_MATCHES]);
    if let Some(counters) = RULE_COUNTERS.get_ptr_mut((counter / COUNTERS_PER_VALUE) as u32) {
        // SAFETY: the value belongs to this CPU, where nothing else runs meanwhile.
        let [packets, bytes] = unsafe { &mut (*counters)[black_box(counter) % COUNTERS_PER_VALUE] };
        *packets += 1;
        *bytes += u64::from(evaluation.key.length.native);
    }
    0
}
