//! The maps, and reading them while the FEA writes.

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, LpmTrie, PerCpuArray};
use aya_ebpf::programs::XdpContext;
use fea_ebpf::group::{self, Adjacency, Group, GroupId};
use fea_ebpf::outcome::{self, Counter, Outcome};
use fea_ebpf::port::{self, Flags, Port, PortSlot};
use fea_ebpf::{TRIE_ENTRIES, direct, source_filter, tree};

#[map]
pub static TRIE4: LpmTrie<[u16; 2], GroupId> =
    LpmTrie::with_max_entries(TRIE_ENTRIES, BPF_F_NO_PREALLOC);
#[map]
pub static TRIE6: LpmTrie<[u16; 8], GroupId> =
    LpmTrie::with_max_entries(TRIE_ENTRIES, BPF_F_NO_PREALLOC);
#[map]
pub static SHORT4: Array<[u8; direct::SHORT_ENTRIES_PER_VALUE as usize]> =
    Array::with_max_entries(direct::ENTRIES / direct::SHORT_ENTRIES_PER_VALUE, BPF_F_MMAPABLE);
#[map]
pub static DIRECT4: Array<[u16; direct::ENTRIES_PER_VALUE as usize]> =
    Array::with_max_entries(direct::ENTRIES / direct::ENTRIES_PER_VALUE, BPF_F_MMAPABLE);
#[map]
pub static BLOCKS4: Array<[u16; direct::BLOCK_ENTRIES]> =
    Array::with_max_entries(direct::BLOCKS as u32, BPF_F_MMAPABLE);
#[map]
pub static NODES6: Array<[u32; tree::NODE_ENTRIES]> =
    Array::with_max_entries(tree::NODES, BPF_F_MMAPABLE);
#[map]
pub static GROUPS: Array<Group> = Array::with_max_entries(group::GROUPS as u32, BPF_F_MMAPABLE);
#[map]
static ADJACENCIES: Array<[u64; 1]> =
    Array::with_max_entries(group::ADJACENCIES as u32, BPF_F_MMAPABLE);
/// For each adjacency, whether a packet has used it while it was stale.
#[map]
static USED: Array<u64> = Array::with_max_entries(group::ADJACENCIES as u32, BPF_F_MMAPABLE);
#[map]
static PORTS: Array<[u64; 2]> = Array::with_max_entries(port::PORTS as u32, BPF_F_MMAPABLE);
#[map]
pub static SOURCE_FILTER: Array<[u64; 1]> =
    Array::with_max_entries(source_filter::WORDS, BPF_F_MMAPABLE);
#[map]
static COUNTERS: PerCpuArray<Counter> = PerCpuArray::with_max_entries(outcome::COUNTERS, 0);

/// One value of an array map.
pub struct Row<T, const N: usize>(*const [T; N]);

impl<T: Copy, const N: usize> Row<T, N> {
    #[inline(always)]
    pub fn of(map: &Array<[T; N]>, index: u32) -> Option<Self> {
        map.get_ptr(index).map(Self)
    }

    /// Reads a word exactly once, since the FEA may store another at any time. `N` is a power of
    /// two, and `index` wraps around.
    #[inline(always)]
    pub fn word(&self, index: usize) -> T {
        // The compiler drops a mask that it can prove to be needless, and an older verifier cannot
        // follow the proof.
        self.read(core::hint::black_box(index))
    }

    /// Reads the word at a fixed index exactly once.
    #[inline(always)]
    pub fn at<const INDEX: usize>(&self) -> T {
        self.read(INDEX)
    }

    #[inline(always)]
    fn read(&self, index: usize) -> T {
        // SAFETY: the pointer is to a map value, which outlives the program, and the index is in it.
        unsafe { self.0.cast::<T>().add(index % N).read_volatile() }
    }
}

#[inline(always)]
pub fn port(slot: PortSlot) -> Option<Port> {
    let row = Row::of(&PORTS, slot.0.into())?;
    Port::read(|word| row.read(word as usize))
}

#[inline(always)]
pub fn adjacency(index: u16) -> Option<Adjacency> {
    Adjacency::from_bits(Row::of(&ADJACENCIES, index.into())?.at::<0>())
}

/// The adjacency that a packet is about to be sent to.
#[inline(always)]
pub fn use_adjacency(index: u16) -> Option<Adjacency> {
    let bits = Row::of(&ADJACENCIES, index.into())?.at::<0>();
    if bits & Adjacency::STALE != 0
        && let Some(used) = USED.get_ptr_mut(index.into())
    {
        // SAFETY: the pointer is to an aligned map value, which all sides write with single stores.
        unsafe { used.write_volatile(1) };
    }
    Adjacency::from_bits(bits)
}

/// The port that a frame came in on.
pub struct Ingress {
    pub slot: PortSlot,
    pub port: Port,
}

impl Ingress {
    #[inline(always)]
    pub fn of(ctx: &XdpContext) -> Option<Self> {
        #[expect(clippy::cast_possible_truncation, reason = "aya widens a 32-bit field")]
        let ifindex = ctx.ingress_ifindex() as u32;
        (0..port::PROBES).find_map(|probe| {
            let slot = PortSlot::candidate(ifindex, probe);
            port(slot).filter(|port| port.ifindex == ifindex).map(|port| Self { slot, port })
        })
    }

    #[inline(always)]
    pub fn has(&self, flag: Flags) -> bool {
        self.port.flags.intersects(flag)
    }

    #[inline(always)]
    pub fn count(&self, outcome: Outcome, bytes: usize) {
        if let Some(counter) = COUNTERS.get_ptr_mut(outcome::counter_index(self.slot, outcome)) {
            // SAFETY: the value belongs to this CPU, where nothing else runs meanwhile.
            let [packet_count, byte_count] = unsafe { &mut *counter };
            *packet_count += 1;
            *byte_count += bytes as u64;
        }
    }
}
