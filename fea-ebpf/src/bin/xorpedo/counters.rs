//! Counting what became of each frame, and the traffic that the kernel's statistics lack.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{PerCpuArray, PerCpuHashMap};
use fea_ebpf::interface::{Direction, INTERFACES, Slot, Traffic};
use fea_ebpf::outcome::{self, COUNTERS_PER_PORT, Counter, Outcome};

#[map]
static COUNTERS: PerCpuArray<Counter> = PerCpuArray::with_max_entries(outcome::COUNTERS, 0);
/// The counters beyond the array, which take memory only once they have counted something.
#[map]
static MORE_COUNTERS: PerCpuHashMap<u32, Counter> =
    PerCpuHashMap::with_max_entries(INTERFACES as u32 * COUNTERS_PER_PORT / 4, BPF_F_NO_PREALLOC);
#[map]
static TRAFFIC: PerCpuArray<Traffic> = PerCpuArray::with_max_entries(INTERFACES as u32, 0);

#[inline(always)]
pub fn count_outcome(slot: Slot, outcome: Outcome, bytes: usize) {
    let index = outcome::counter_index(slot, outcome);
    let beyond_array = || {
        core::hint::cold_path();
        MORE_COUNTERS.get_ptr_mut(index)
    };
    match COUNTERS.get_ptr_mut(index).or_else(beyond_array) {
        // SAFETY: the value belongs to this CPU, where nothing else runs meanwhile.
        Some(counter) => add(unsafe { &mut *counter }, bytes),
        None => drop(MORE_COUNTERS.insert(index, [1, bytes as u64], 0)),
    }
}

#[inline(always)]
pub fn count_traffic(slot: Slot, direction: Direction, bytes: usize) {
    if let Some(traffic) = TRAFFIC.get_ptr_mut(slot.0.into()) {
        // SAFETY: the value belongs to this CPU, where nothing else runs meanwhile.
        add(unsafe { &mut (*traffic)[direction as usize] }, bytes);
    }
}

#[inline(always)]
fn add([packet_count, byte_count]: &mut Counter, bytes: usize) {
    *packet_count += 1;
    *byte_count += bytes as u64;
}
