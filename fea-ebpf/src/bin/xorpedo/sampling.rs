//! Copying frames for captures and for sFlow. Nothing here changes what becomes of a packet.
//!
//! [`begin`] copies a wanted frame before it is rewritten, and [`finish`] hands the copy over once
//! its outcome is known. Each only tests a flag while sampling is off. The work is in global
//! functions with their state in a map, so that the verifier checks it once and not for each path.

use core::ffi::c_void;
use core::hint::{black_box, cold_path};

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_RB_AVAIL_DATA, BPF_RB_NO_WAKEUP, xdp_md};
use aya_ebpf::helpers::{
    bpf_get_prandom_u32, bpf_ktime_get_ns, bpf_loop, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, RingBuf};
use aya_ebpf::programs::XdpContext;
use fea_ebpf::cbpf::{Input, Instruction, Machine, Verdict};
use fea_ebpf::interface::{Flags, INTERFACES, Slot};
use fea_ebpf::outcome::Outcome;
use fea_ebpf::sample::{
    CAPTURE_RING_BYTES, CAPTURE_TALLY, FILTER_ENTRIES, FILTER_STEPS, MAX_CAPTURES,
    SFLOW_HEADER_BYTES, SFLOW_RING_BYTES, SNAP_LENGTH, Sample, Tally, control,
};

use crate::egress::Egress;
use crate::ingress::Ingress;
use crate::maps::{self, Row};

#[map]
static CAPTURE_CONTROL: Array<[u32; control::WORDS]> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
#[expect(clippy::cast_possible_truncation, reason = "the map is small")]
static CAPTURE_FILTER: Array<[u64; 1]> =
    Array::with_max_entries(FILTER_ENTRIES as u32, BPF_F_MMAPABLE);
#[map]
static CAPTURE_RING: RingBuf = RingBuf::with_byte_size(CAPTURE_RING_BYTES, 0);
/// For each slot, sFlow picks one frame in this many, or none if it is zero.
#[map]
static SFLOW_RATES: Array<[u64; 1]> = Array::with_max_entries(INTERFACES as u32, BPF_F_MMAPABLE);
#[map]
static SFLOW_RING: RingBuf = RingBuf::with_byte_size(SFLOW_RING_BYTES, 0);
#[map]
static SAMPLE_TALLIES: PerCpuArray<Tally> = PerCpuArray::with_max_entries(CAPTURE_TALLY + 1, 0);
#[map]
static SAMPLE_SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);

#[repr(C)]
struct Record {
    sample: Sample,
    frame: [u8; SNAP_LENGTH],
}

/// The state of the frame that this CPU is working on.
#[repr(C)]
struct Scratch {
    machine: Machine,
    slot: u32,
    /// Not zero if the captures' filter has passed the frame.
    is_captured: u32,
    /// How many of its bytes the record holds.
    copied: u32,
    record: Record,
}

#[inline(always)]
fn scratch() -> Option<&'static mut Scratch> {
    // SAFETY: the value belongs to this CPU, where nothing else runs meanwhile.
    SAMPLE_SCRATCH.get_ptr_mut(0).map(|scratch| unsafe { &mut *scratch })
}

#[inline(always)]
fn tally(index: u32) -> Option<&'static mut Tally> {
    // SAFETY: the value belongs to this CPU, where nothing else runs meanwhile.
    SAMPLE_TALLIES.get_ptr_mut(index).map(|tally| unsafe { &mut *tally })
}

/// The frame behind a program's context, in however many buffers.
struct Buffers(*mut xdp_md);

#[expect(clippy::cast_possible_truncation, reason = "frames are short")]
impl Input for Buffers {
    #[inline(always)]
    fn length(&mut self) -> u32 {
        // SAFETY: the pointer is the program's context.
        unsafe { bpf_xdp_get_buff_len(self.0) as u32 }
    }

    #[inline(always)]
    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> bool {
        let (start, length) = (bytes.as_mut_ptr().cast(), bytes.len() as u32);
        // SAFETY: the pointer is the program's context, and the helper writes only to `bytes`.
        unsafe { bpf_xdp_load_bytes(self.0, offset, start, length) == 0 }
    }
}

/// Copies the frame if a capture or sFlow wants it. Its interface must still be its port.
#[inline(always)]
pub fn begin(ctx: &XdpContext, ingress: &Ingress) {
    if ingress.has(Flags::SAMPLE) {
        cold_path();
        copy_frame(ctx.ctx, ingress.slot.0.into());
    }
}

/// Records the interface and the port that XDP is about to send the frame out of.
#[inline(always)]
pub fn note_egress(ingress: &Ingress, egress: &Egress) {
    if ingress.has(Flags::SAMPLE) {
        set_egress(egress.slot, egress.port);
    }
}

/// Hands the copy that [`begin`] has made, if any, to the FEA.
#[inline(always)]
pub fn finish(ingress: &Ingress, outcome: Outcome, action: u32) {
    if ingress.has(Flags::SAMPLE) {
        cold_path();
        deliver_copy(ingress.interface.ifindex, ingress.port, outcome as u32, action);
    }
}

/// Returns how many bytes the copy has.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn copy_frame(ctx: *mut xdp_md, slot: u32) -> u32 {
    let Some(scratch) = scratch() else { return 0 };
    (scratch.slot, scratch.copied) = (slot, 0);
    scratch.record.sample.rate = pick(slot);
    scratch.is_captured = passes_filter(&mut scratch.machine, Buffers(ctx)).into();
    if scratch.is_captured | scratch.record.sample.rate != 0 {
        copy(scratch, &mut Buffers(ctx));
    }
    scratch.copied
}

/// Counts a frame in sFlow's pool. Returns the sampling rate if it is picked, and otherwise zero.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the word holds a narrower value")]
fn pick(slot: u32) -> u32 {
    let rate = Row::of(&SFLOW_RATES, slot).map_or(0, |row| row.at::<0>());
    if rate == 0 {
        return 0;
    }
    let Some([seen, _]) = tally(slot) else { return 0 };
    *seen += 1;
    // SAFETY: the helper takes no arguments.
    let random = u64::from(unsafe { bpf_get_prandom_u32() });
    if (random * rate) >> 32 == 0 { rate as u32 } else { 0 }
}

/// A filter that is running on a frame.
struct Run<'a> {
    machine: &'a mut Machine,
    frame: Buffers,
}

/// The `pc` of a filter that has rejected its frame.
const REJECTED: u32 = u32::MAX;

/// Whether a capture may want the frame. The FEA runs each capture's own filter on the copy.
#[inline(always)]
fn passes_filter(machine: &mut Machine, frame: Buffers) -> bool {
    let start = Row::of(&CAPTURE_CONTROL, 0).map_or(0, |row| row.at::<{ control::FILTER }>());
    if start == 0 {
        return false;
    }
    machine.pc = start - 1;
    let mut run = Run { machine, frame };
    // SAFETY: the helper passes the pointer on to the callback, which takes that type.
    unsafe { bpf_loop(FILTER_STEPS, filter_step as *mut c_void, (&raw mut run).cast(), 0) };
    run.machine.pc != REJECTED
}

/// Runs one instruction. Returns 1, which ends the loop, unless the filter goes on.
extern "C" fn filter_step(_: u32, Run { machine, frame }: &mut Run<'_>) -> u64 {
    let Some(row) = Row::of(&CAPTURE_FILTER, machine.pc) else { return 1 };
    match machine.step(Instruction::from_bits(row.at::<0>()), frame) {
        Verdict::Undecided => return 0,
        Verdict::Reject => machine.pc = REJECTED,
        Verdict::Accept | Verdict::Fault => {}
    }
    1
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the lengths are below the snap length")]
fn copy(scratch: &mut Scratch, frame: &mut Buffers) {
    const ROOM: u64 = CAPTURE_RING_BYTES as u64 - 2 * size_of::<Record>() as u64;

    let sample = &mut scratch.record.sample;
    sample.length = frame.length();
    // A capture that cannot keep up costs no copying.
    let limit = if scratch.is_captured != 0 && CAPTURE_RING.query(BPF_RB_AVAIL_DATA.into()) < ROOM {
        SNAP_LENGTH
    } else if sample.rate != 0 {
        SFLOW_HEADER_BYTES
    } else {
        0
    };

    // An older verifier learns a length's bounds only from a comparison of that very register.
    let last = black_box(limit.min(sample.length as usize).wrapping_sub(1));
    if last < SNAP_LENGTH && frame.read(0, &mut scratch.record.frame[..=last]) {
        scratch.copied = last as u32 + 1;
        // SAFETY: the helper takes no arguments.
        sample.time = unsafe { bpf_ktime_get_ns() };
    }
}

#[inline(never)]
fn set_egress(slot: Slot, port: u32) {
    let interface = maps::interface(slot).map_or(0, |interface| interface.ifindex);
    if let Some(Scratch { record: Record { sample, .. }, .. }) = scratch() {
        (sample.egress, sample.egress_port) = (interface, port);
    }
}

/// Returns whether there was a copy to deliver.
#[unsafe(no_mangle)]
#[inline(never)]
#[expect(clippy::cast_possible_truncation, reason = "sFlow's pool wraps, and the others are small")]
extern "C" fn deliver_copy(interface: u32, port: u32, outcome: u32, action: u32) -> u32 {
    let Some(Scratch { slot, is_captured, copied, record, .. }) = scratch() else { return 0 };
    (record.sample.ingress, record.sample.ingress_port) = (interface, port);
    (record.sample.outcome, record.sample.action) = (outcome as u16, action as u16);
    if outcome != Outcome::Forwarded as u32 {
        (record.sample.egress, record.sample.egress_port) = (0, 0);
    }
    let (copied, length) = (*copied as usize, record.sample.length as usize);

    if record.sample.rate != 0
        && let Some([seen, dropped]) = tally(*slot)
    {
        record.sample.pool = *seen as u32;
        if send(&SFLOW_RING, record, copied.min(SFLOW_HEADER_BYTES)) {
            *seen = 0;
        } else {
            *dropped += 1;
        }
    }

    if *is_captured != 0 && is_on_wanted_interface(&record.sample) {
        let is_whole = copied == length.min(SNAP_LENGTH);
        if !(is_whole && send(&CAPTURE_RING, record, copied))
            && let Some([_, dropped]) = tally(CAPTURE_TALLY)
        {
            *dropped += 1;
        }
    }
    // While the flag is being set, a VLAN may have it before its port, and get here without a copy.
    (record.sample.rate, *is_captured) = (0, 0);
    u32::from(copied > 0)
}

#[inline(always)]
fn is_on_wanted_interface(sample: &Sample) -> bool {
    Row::of(&CAPTURE_CONTROL, 0).is_some_and(|row| {
        row.at::<{ control::ANY_INTERFACE }>() != 0
            || (0..MAX_CAPTURES).any(|one| sample.crosses(row.word(control::INTERFACES + one)))
    })
}

/// Puts a record with that many bytes of its frame into a ring. Returns whether there was room.
#[inline(always)]
fn send(ring: &RingBuf, record: &Record, frame_bytes: usize) -> bool {
    let length = black_box(size_of::<Sample>() + frame_bytes);
    if length > size_of::<Record>() {
        return false;
    }
    // SAFETY: the record has that many bytes, and no padding.
    let bytes = unsafe { core::slice::from_raw_parts(core::ptr::from_ref(record).cast(), length) };
    ring.output::<[u8]>(bytes, BPF_RB_NO_WAKEUP.into()).is_ok()
}
