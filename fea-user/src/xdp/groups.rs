//! Next-hop groups and adjacencies, shared between prefixes and counted.

use std::collections::hash_map::Entry;
use std::sync::atomic::{AtomicU16, AtomicU64};

use fea_ebpf::group::{self, Adjacency, GroupId, MAX_PATHS};
use foldhash::HashMap;

use super::pool::Pool;
use super::shared::Words;
use crate::fib::{Hop, Hops, Verdict};

const FIRST_LONG: u16 = fea_ebpf::direct::NOT_SHORT as u16;

/// An index, and how many use it.
struct Shared {
    index: u16,
    users: usize,
}

pub(crate) struct Groups {
    group_words: Words<AtomicU16>,
    adjacency_words: Words<AtomicU64>,
    /// Groups that fit in the direct table's short entries, and the others.
    group_pools: [Pool; 2],
    adjacency_pool: Pool,
    ids: HashMap<Hops, GroupId>,
    members: HashMap<GroupId, (Hops, usize)>,
    adjacencies: HashMap<Hop, Shared>,
    /// Adjacencies that nobody has resolved yet.
    new: Vec<Hop>,
}

/// The number that stands for a verdict, or else the hops that need a group.
pub(super) fn constant_or_hops(verdict: &Verdict) -> Result<GroupId, &Hops> {
    match verdict {
        Verdict::Forward(hops) if hops.len() <= MAX_PATHS => Err(hops),
        Verdict::Forward(_) | Verdict::Kernel => Ok(GroupId::KERNEL),
        Verdict::Local => Ok(GroupId::LOCAL),
        Verdict::OnLink(_) => Ok(GroupId::CONNECTED),
        Verdict::Blackhole => Ok(GroupId::BLACKHOLE),
    }
}

impl Groups {
    pub(super) fn new(group_words: Words<AtomicU16>, adjacency_words: Words<AtomicU64>) -> Self {
        Self {
            group_words,
            adjacency_words,
            group_pools: [GroupId::FIRST_GROUP.0..FIRST_LONG, FIRST_LONG..group::GROUPS]
                .map(Pool::new),
            adjacency_pool: Pool::new(0..group::ADJACENCIES),
            ids: HashMap::default(),
            members: HashMap::default(),
            adjacencies: HashMap::default(),
            new: Vec::new(),
        }
    }

    /// Counts one more prefix for a verdict. Without room for its group, the kernel forwards.
    pub(super) fn acquire(&mut self, verdict: &Verdict) -> GroupId {
        let id = match constant_or_hops(verdict) {
            Ok(constant) => return constant,
            Err(hops) => self.ids.get(hops).copied().or_else(|| self.create(hops)),
        };
        if let Some((_, users)) = id.and_then(|id| self.members.get_mut(&id)) {
            *users += 1;
        }
        id.unwrap_or(GroupId::KERNEL)
    }

    fn create(&mut self, hops: &Hops) -> Option<GroupId> {
        let count = u16::try_from(hops.len()).ok()?;
        let id = GroupId(self.group_pools.iter_mut().find_map(Pool::take)?);
        let start = usize::from(id.0) * (1 + MAX_PATHS);
        for (path, hop) in hops.iter().enumerate() {
            let Some(index) = self.acquire_adjacency(hop) else {
                self.release_adjacencies(&hops[..path]);
                self.retire(id);
                return None;
            };
            self.group_words.set(start + 1 + path, index);
        }
        self.group_words.set(start, count);
        self.ids.insert(hops.clone(), id);
        self.members.insert(id, (hops.clone(), 0));
        Some(id)
    }

    fn retire(&mut self, id: GroupId) {
        self.group_pools[usize::from(id.0 >= FIRST_LONG)].retire(id.0);
    }

    fn acquire_adjacency(&mut self, hop: &Hop) -> Option<u16> {
        let shared = match self.adjacencies.entry(hop.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let index = self.adjacency_pool.take()?;
                self.adjacency_words.set(index.into(), Adjacency::UNRESOLVED);
                self.new.push(hop.clone());
                place.insert(Shared { index, users: 0 })
            }
        };
        shared.users += 1;
        Some(shared.index)
    }

    pub(super) fn release(&mut self, id: GroupId) {
        let Entry::Occupied(mut group) = self.members.entry(id) else { return };
        group.get_mut().1 -= 1;
        if group.get().1 == 0 {
            let (hops, _) = group.remove();
            self.ids.remove(&hops);
            self.retire(id);
            self.release_adjacencies(&hops);
        }
    }

    fn release_adjacencies(&mut self, hops: &[Hop]) {
        for hop in hops {
            if let Entry::Occupied(mut shared) = self.adjacencies.entry(hop.clone()) {
                shared.get_mut().users -= 1;
                if shared.get().users == 0 {
                    self.adjacency_pool.retire(shared.remove().index);
                }
            }
        }
    }

    pub(crate) fn members(&self, id: GroupId) -> &[Hop] {
        self.members.get(&id).map_or(&[], |(hops, _)| hops)
    }

    /// A group's adjacencies, as the program finds them.
    pub(super) fn read(&self, id: GroupId) -> Vec<Option<Adjacency>> {
        let start = usize::from(id.0 % group::GROUPS) * (1 + MAX_PATHS);
        let paths = 1..=usize::from(self.group_words.get(start)).min(MAX_PATHS);
        let indexes = paths.map(|path| self.group_words.get(start + path) % group::ADJACENCIES);
        indexes.map(|index| Adjacency::from_bits(self.adjacency_words.get(index.into()))).collect()
    }

    /// Every neighbour that some prefix leads to.
    pub(crate) fn hops(&self) -> impl Iterator<Item = &Hop> {
        self.adjacencies.keys()
    }

    pub(crate) fn take_new_hops(&mut self) -> Vec<Hop> {
        std::mem::take(&mut self.new)
    }

    /// Redirects all prefixes that lead to `hop` with one store. Returns whether there are any.
    pub(crate) fn resolve(&self, hop: &Hop, adjacency: Option<Adjacency>) -> bool {
        let Some(shared) = self.adjacencies.get(hop) else { return false };
        self.adjacency_words
            .set(shared.index.into(), adjacency.map_or(Adjacency::UNRESOLVED, Adjacency::bits));
        true
    }
}
