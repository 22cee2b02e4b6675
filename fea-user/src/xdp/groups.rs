//! Next-hop groups and adjacencies, shared between prefixes and counted.

use std::sync::atomic::{AtomicU16, AtomicU64};

use fea_ebpf::MacBits;
use fea_ebpf::group::{self, Adjacency, GroupId, MAX_PATHS};
use fea_ebpf::rewrite::Rewrite;
use foldhash::HashMap;
use smallvec::SmallVec;

use super::interfaces::InterfaceTable;
use super::pool::{Pool, Usage};
use super::program::Program;
use super::rewrites::Rewrites;
use super::shared::Words;
use crate::cache::KernelCache;
use crate::fib::{GroupKey, GroupMembers, NextHop, Verdict};
use crate::kernel::link::Links;
use crate::kernel::neighbour::{NeighbourKey, Neighbours};

const FIRST_LONG: u16 = fea_ebpf::direct::NOT_SHORT as u16;
/// The groups that fit in the direct table's short entries, and the others.
const RANGES: [std::ops::Range<u16>; 2] =
    [GroupId::FIRST_GROUP.0..FIRST_LONG, FIRST_LONG..group::GROUPS];

/// What the kernel knows of the neighbours on our interfaces.
pub(crate) struct Resolver<'a> {
    pub links: &'a Links,
    pub neighbours: &'a Neighbours,
    pub interfaces: &'a InterfaceTable,
}

impl<'a> Resolver<'a> {
    pub(crate) fn new(cache: &'a KernelCache, interfaces: &'a InterfaceTable) -> Self {
        Self { links: cache.links(), neighbours: cache.neighbours(), interfaces }
    }

    pub(crate) fn key(&self, hop: &NextHop) -> Option<NeighbourKey> {
        Some((self.links.named(&hop.interface)?.index, hop.gateway?))
    }

    fn is_dormant(&self, hop: &NextHop) -> bool {
        self.key(hop).and_then(|key| self.neighbours.get(&key)).is_some_and(|one| one.dormant)
    }

    pub(crate) fn adjacency(&self, hop: &NextHop) -> Option<Adjacency> {
        let key = self.key(hop)?;
        let mac = MacBits::from_octets(self.neighbours.get(&key)?.mac?.0);
        Some(Adjacency { port: self.interfaces.slot(key.0)?, mac })
    }
}

/// An entry of a map, with how many use it. One that an earlier FEA made has no name, gains no
/// users, and stays as it is until it has lost them all.
struct Shared<Name> {
    name: Option<Name>,
    users: usize,
}

pub(crate) struct GroupTable {
    group_words: Words<AtomicU16>,
    adjacency_words: Words<AtomicU64>,
    /// For each adjacency, whether a packet has used it while it was stale.
    used_words: Words<AtomicU64>,
    rewrites: Rewrites,
    group_pools: [Pool<u16>; 2],
    adjacency_pool: Pool<u16>,
    ids: HashMap<GroupKey, GroupId>,
    members: HashMap<GroupId, Shared<GroupKey>>,
    indexes: HashMap<NextHop, u16>,
    adjacencies: HashMap<u16, Shared<NextHop>>,
    /// Neighbours that the kernel has not been asked to resolve yet.
    new: Vec<NextHop>,
}

/// The number that stands for a verdict, or else the paths that need a group.
pub(super) fn constant_or_paths(verdict: &Verdict) -> Result<GroupId, &GroupMembers> {
    match verdict {
        Verdict::Forward(paths) => Err(paths),
        Verdict::Kernel => Ok(GroupId::KERNEL),
        Verdict::Local => Ok(GroupId::LOCAL),
        Verdict::OnLink(_) => Ok(GroupId::CONNECTED),
        Verdict::Blackhole => Ok(GroupId::BLACKHOLE),
    }
}

/// What a group holds of `hops`. With too many for it, the kernel forwards.
pub(super) fn fitting(hops: &[NextHop]) -> &[NextHop] {
    if hops.len() <= MAX_PATHS { hops } else { &[] }
}

fn start_of(id: GroupId) -> usize {
    usize::from(id.0 % group::GROUPS) * (1 + MAX_PATHS)
}

impl GroupTable {
    /// `used` has the group of each prefix that is in the maps already.
    pub(super) fn new(
        program: &mut Program,
        used: impl Iterator<Item = GroupId>,
    ) -> anyhow::Result<Self> {
        let mut members = HashMap::<GroupId, Shared<GroupKey>>::default();
        for id in used.filter(|id| id.0 >= GroupId::FIRST_GROUP.0) {
            members.entry(id).or_insert(Shared { name: None, users: 0 }).users += 1;
        }
        let mut groups = Self {
            group_words: program.words("GROUPS")?,
            adjacency_words: program.words("ADJACENCIES")?,
            used_words: program.words("USED")?,
            rewrites: Rewrites(program.words("REWRITES")?),
            group_pools: RANGES
                .map(|ids| Pool::without(ids, |id| members.contains_key(&GroupId(id)))),
            adjacency_pool: Pool::new(0..0),
            ids: HashMap::default(),
            members,
            indexes: HashMap::default(),
            adjacencies: HashMap::default(),
            new: Vec::new(),
        };
        for index in groups.members.keys().flat_map(|&id| groups.row(id)).collect::<Vec<_>>() {
            groups.adjacencies.entry(index).or_insert(Shared { name: None, users: 0 }).users += 1;
        }
        let is_taken = |index| groups.adjacencies.contains_key(&index);
        groups.adjacency_pool = Pool::without(0..group::ADJACENCIES, is_taken);
        Ok(groups)
    }

    /// How many groups, and how many adjacencies, are in use.
    pub(crate) fn usages(&self) -> [Usage; 2] {
        let capacity = self.group_pools.iter().map(|pool| pool.usage().capacity).sum();
        [
            Usage { used: self.members.len(), capacity },
            Usage { used: self.adjacencies.len(), ..self.adjacency_pool.usage() },
        ]
    }

    /// The indexes of a group's adjacencies, as the program finds them.
    fn row(&self, id: GroupId) -> SmallVec<[u16; 8]> {
        let paths = 1..=usize::from(self.group_words.get(start_of(id))).min(MAX_PATHS);
        paths.map(|path| self.group_words.get(start_of(id) + path) % group::ADJACENCIES).collect()
    }

    /// Counts one more prefix for a verdict. Without room for its group, the kernel forwards.
    pub(super) fn acquire(&mut self, verdict: &Verdict, resolver: &Resolver<'_>) -> GroupId {
        let id = match constant_or_paths(verdict) {
            Ok(constant) => return constant,
            Err(paths) => {
                self.ids.get(&paths.key).copied().or_else(|| self.create(paths, resolver))
            }
        };
        if let Some(shared) = id.and_then(|id| self.members.get_mut(&id)) {
            shared.users += 1;
        }
        id.unwrap_or(GroupId::KERNEL)
    }

    fn create(&mut self, paths: &GroupMembers, resolver: &Resolver<'_>) -> Option<GroupId> {
        let id = GroupId(self.group_pools.iter_mut().find_map(Pool::take)?);
        self.write(id, &paths.hops, resolver);
        self.ids.insert(paths.key.clone(), id);
        self.members.insert(id, Shared { name: Some(paths.key.clone()), users: 0 });
        Some(id)
    }

    /// Sends all prefixes of a group to other hops at once, or with none to the kernel.
    pub(crate) fn redirect(&mut self, key: &GroupKey, hops: &[NextHop], resolver: &Resolver<'_>) {
        if let Some(&id) = self.ids.get(key) {
            let old = self.row(id);
            self.write(id, hops, resolver);
            self.release_adjacencies(&old);
        }
    }

    /// The count comes last, so that a packet never reads beyond the indexes that are valid.
    fn write(&mut self, id: GroupId, hops: &[NextHop], resolver: &Resolver<'_>) {
        let hops = fitting(hops);
        let mut row: Vec<_> =
            hops.iter().map_while(|hop| self.acquire_adjacency(hop, resolver)).collect();
        if row.len() < hops.len() {
            self.release_adjacencies(&std::mem::take(&mut row));
        }
        for (path, &index) in row.iter().enumerate() {
            self.group_words.set(start_of(id) + 1 + path, index);
        }
        self.group_words.set(start_of(id), row.len().try_into().unwrap_or_default());
    }

    fn acquire_adjacency(&mut self, hop: &NextHop, resolver: &Resolver<'_>) -> Option<u16> {
        if !self.indexes.contains_key(hop) {
            self.indexes.insert(hop.clone(), self.adjacency_pool.take()?);
            self.resolve(hop, resolver);
            self.new.push(hop.clone());
        }
        let index = *self.indexes.get(hop)?;
        self.adjacencies
            .entry(index)
            .or_insert_with(|| Shared { name: Some(hop.clone()), users: 0 })
            .users += 1;
        Some(index)
    }

    pub(super) fn release(&mut self, id: GroupId) {
        if let Some(last) = let_go(&mut self.members, id) {
            last.name.and_then(|key| self.ids.remove(&key));
            self.group_pools[usize::from(id.0 >= FIRST_LONG)].retire(id.0);
            self.release_adjacencies(&self.row(id));
        }
    }

    fn release_adjacencies(&mut self, row: &[u16]) {
        for &index in row {
            if let Some(last) = let_go(&mut self.adjacencies, index) {
                last.name.and_then(|hop| self.indexes.remove(&hop));
                self.adjacency_pool.retire(index);
            }
        }
    }

    /// A group's adjacencies as the program finds them, each with its hop if we know that.
    pub(crate) fn read(
        &self,
        id: GroupId,
    ) -> impl Iterator<Item = (Option<&NextHop>, Option<Adjacency>)> {
        self.row(id).into_iter().map(|index| {
            let hop = self.adjacencies.get(&index).and_then(|shared| shared.name.as_ref());
            let rewritten = self.rewrites.get(index).map(|rewrite| rewrite.adjacency);
            (hop, rewritten.or(Adjacency::from_bits(self.adjacency_words.get(index.into()))))
        })
    }

    /// Every neighbour that some prefix leads to.
    pub(crate) fn hops(&self) -> impl Iterator<Item = &NextHop> {
        self.indexes.keys()
    }

    /// Whether a neighbour must be kept fresh: it is some route's gateway, or XDP has sent to it
    /// since the last call while it was stale. Any other is left to age out, as the kernel has it.
    pub(crate) fn take_need(&self, hop: &NextHop) -> bool {
        let Some(&index) = self.indexes.get(hop) else { return false };
        let own_group = usize::from(self.ids.contains_key(&GroupKey::Neighbour(hop.clone())));
        let is_gateway =
            self.adjacencies.get(&index).is_some_and(|shared| shared.users > own_group);

        let is_used = self.used_words.get(index.into()) != 0;
        self.used_words.set(index.into(), 0);
        is_gateway || is_used
    }

    pub(crate) fn take_new_hops(&mut self) -> Vec<NextHop> {
        std::mem::take(&mut self.new)
    }

    /// Brings a hop's adjacency, if it has one, up to date with one store, and then its rewrite.
    pub(crate) fn resolve(&self, hop: &NextHop, resolver: &Resolver<'_>) {
        let Some(&index) = self.indexes.get(hop) else { return };
        let adjacency = resolver.adjacency(hop);
        let is_stale = adjacency.is_some() && resolver.is_dormant(hop);
        if !is_stale {
            self.used_words.set(index.into(), 0);
        }
        let bits = adjacency.map_or(Adjacency::UNRESOLVED, Adjacency::bits);
        self.adjacency_words
            .set(index.into(), if is_stale { bits | Adjacency::STALE } else { bits });

        // The program notes that a stale neighbour is in use only where it finds no rewrite.
        let rewrite = |adjacency| Rewrite::new(adjacency, |slot| resolver.interfaces.read(slot));
        self.rewrites.set(index, adjacency.filter(|_| !is_stale).and_then(rewrite));
    }

    /// This must come before any change to the interfaces, which the rewrites are derived from.
    /// Each hop has its rewrite again once it is [resolved](Self::resolve).
    pub(crate) fn clear_rewrites(&self) {
        self.adjacencies.keys().for_each(|&index| self.rewrites.set(index, None));
    }
}

/// Counts one user less. Returns the entry if that was the last.
fn let_go<K: std::hash::Hash + Eq, Name>(
    all: &mut HashMap<K, Shared<Name>>,
    key: K,
) -> Option<Shared<Name>> {
    let std::collections::hash_map::Entry::Occupied(mut entry) = all.entry(key) else {
        return None;
    };
    entry.get_mut().users -= 1;
    (entry.get().users == 0).then(|| entry.remove())
}
