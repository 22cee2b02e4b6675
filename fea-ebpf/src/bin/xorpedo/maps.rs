//! The maps, and reading them while the FEA writes.

use core::hint::cold_path;

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, LpmTrie};
use fea_ebpf::bond::Members;
use fea_ebpf::group::{self, Adjacency, Group, GroupId};
use fea_ebpf::interface::{self, Interface, InterfaceWords, Slot, SlotKey, SlotValue};
use fea_ebpf::rewrite::{Rewrite, RewriteWords};
use fea_ebpf::vlan::PriorityMap;
use fea_ebpf::{TRIE_ENTRIES, direct, opaque, source_filter, tree};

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
#[map]
static REWRITES: Array<RewriteWords> =
    Array::with_max_entries(group::ADJACENCIES as u32, BPF_F_MMAPABLE);
/// For each adjacency, whether a packet has used it while it was stale.
#[map]
static USED: Array<u64> = Array::with_max_entries(group::ADJACENCIES as u32, BPF_F_MMAPABLE);
#[map]
static INTERFACES: Array<InterfaceWords> =
    Array::with_max_entries(interface::INTERFACES as u32, BPF_F_MMAPABLE);
#[map]
static SLOTS: HashMap<u64, u64> =
    HashMap::with_max_entries(interface::INTERFACES as u32, BPF_F_NO_PREALLOC);
#[map]
static SLOT_CACHE: Array<[u64; 1]> =
    Array::with_max_entries(interface::SLOT_CACHE_ENTRIES, BPF_F_MMAPABLE);
#[map]
pub static MEMBERS: Array<Members> =
    Array::with_max_entries(interface::INTERFACES as u32, BPF_F_MMAPABLE);
#[map]
pub static SOURCE_FILTER: Array<[u64; 1]> =
    Array::with_max_entries(source_filter::WORDS, BPF_F_MMAPABLE);

/// One value of an array map.
pub struct Row<T, const N: usize>(*const [T; N]);

impl<T: Copy, const N: usize> Row<T, N> {
    #[inline(always)]
    pub fn of(map: &Array<[T; N]>, index: u32) -> Option<Self> {
        let row = map.get_ptr(index).map(Self);
        if row.is_none() {
            cold_path();
        }
        row
    }

    /// Reads a word exactly once, since the FEA may store another at any time. `N` is a power of
    /// two, and `index` wraps around.
    #[inline(always)]
    pub fn word(&self, index: usize) -> T {
        // The compiler drops a mask that it can prove to be needless, and an older verifier cannot
        // follow the proof.
        self.read(opaque(index))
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
pub fn interface(slot: Slot) -> Option<Interface> {
    let row = Row::of(&INTERFACES, slot.0.into())?;
    Interface::read(|word| row.read(word))
}

#[inline(always)]
pub fn find_slot(key: SlotKey) -> Option<SlotValue> {
    if let Some(slot) = key.cached_slot(Row::of(&SLOT_CACHE, key.cache_index())?.at::<0>()) {
        return Some(SlotValue { slot, ingress_priorities: PriorityMap::default() });
    }
    cold_path();
    // SAFETY: the pointer is to a map value, which outlives the program.
    SLOTS.get_ptr(key.bits()).map(|value| SlotValue::from_bits(unsafe { value.read_volatile() }))
}

#[inline(always)]
pub fn adjacency(index: u16) -> Option<Adjacency> {
    Adjacency::from_bits(Row::of(&ADJACENCIES, index.into())?.at::<0>())
}

#[inline(always)]
pub fn rewrite(adjacency: u16) -> Option<Rewrite> {
    let row = Row::of(&REWRITES, adjacency.into())?;
    Rewrite::read(|word| row.read(word))
}

/// The adjacency that a packet is about to be sent to.
#[inline(always)]
pub fn use_adjacency(index: u16) -> Option<Adjacency> {
    let bits = Row::of(&ADJACENCIES, index.into())?.at::<0>();
    if bits & Adjacency::STALE != 0
        && let Some(used) = USED.get_ptr_mut(index.into())
    {
        cold_path();
        // SAFETY: the pointer is to an aligned map value, which all sides write with single stores.
        unsafe { used.write_volatile(1) };
    }
    Adjacency::from_bits(bits)
}
