//! One family's prefixes in XDP: the trie, which has all, and the direct table in front of it.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};

use aya::maps::lpm_trie::Key;
use aya::maps::{LpmTrie, Map, MapData, MapError};
use fea_ebpf::group::GroupId;
use prefix_trie::{Prefix, PrefixMap};
use xrl_interfaces::{Family, Ipv4, Ipv6};

use super::direct::Direct;
use super::{FastPath, Groups};
use crate::fib::Verdict;

/// How a family's maps are laid out.
pub(crate) trait Layout: Family {
    type Octets: aya::Pod;
    fn octets(addr: Self::Addr) -> Self::Octets;
    fn table(fast_path: &mut FastPath) -> (&mut Table<Self>, &mut Groups);
    fn update_direct(_: &mut Direct, _: &PrefixMap<Self::Net, GroupId>, _: Self::Net) {}
}

impl Layout for Ipv4 {
    type Octets = [u8; 4];

    fn octets(addr: Ipv4Addr) -> [u8; 4] {
        addr.octets()
    }

    fn table(fast_path: &mut FastPath) -> (&mut Table<Self>, &mut Groups) {
        (&mut fast_path.v4, &mut fast_path.groups)
    }

    fn update_direct(direct: &mut Direct, prefixes: &super::direct::Prefixes, net: Self::Net) {
        direct.update(prefixes, net);
    }
}

impl Layout for Ipv6 {
    type Octets = [u8; 16];

    fn octets(addr: Ipv6Addr) -> [u8; 16] {
        addr.octets()
    }

    fn table(fast_path: &mut FastPath) -> (&mut Table<Self>, &mut Groups) {
        (&mut fast_path.v6, &mut fast_path.groups)
    }
}

pub(crate) struct Table<F: Layout> {
    trie: LpmTrie<MapData, F::Octets, u16>,
    direct: Option<Direct>,
    /// What the maps hold.
    prefixes: PrefixMap<F::Net, GroupId>,
    /// What they should hold and have no room for. A packet would follow a shorter prefix instead.
    missing: BTreeSet<F::Net>,
    /// Whether the maps have ever caught up with the FIB.
    pub filled: bool,
}

impl<F: Layout> Table<F> {
    pub(super) fn new(trie: Map, direct: Option<Direct>) -> Result<Self, MapError> {
        let (prefixes, missing) = (PrefixMap::new(), BTreeSet::new());
        Ok(Self { trie: trie.try_into()?, direct, prefixes, missing, filled: false })
    }

    pub(crate) fn missing(&self) -> usize {
        self.missing.len()
    }

    /// Takes a prefix that had no room, if there is some now.
    pub(crate) fn next_to_retry(&mut self, limit: usize) -> Option<F::Net> {
        self.missing.first().copied().filter(|_| self.prefixes.len() < limit)
    }

    /// Sets or removes a prefix. The table holds `limit` prefixes at most. Returns whether it could.
    pub(crate) fn set(
        &mut self,
        net: F::Net,
        verdict: Option<&Verdict>,
        groups: &mut Groups,
        limit: usize,
    ) -> bool {
        let old = self.prefixes.get(&net).copied();
        let has_room = old.is_some() || self.prefixes.len() < limit;
        let wanted = verdict.filter(|_| has_room).map(|verdict| groups.acquire(verdict));
        let stored = wanted == old || self.store(net, wanted).is_ok();
        if let Some(unused) = if stored { old } else { wanted } {
            groups.release(unused);
        }
        let complete = stored && wanted.is_some() == verdict.is_some();
        if complete {
            self.missing.remove(&net);
        } else {
            self.missing.insert(net);
        }
        complete
    }

    fn store(&mut self, net: F::Net, group: Option<GroupId>) -> Result<(), MapError> {
        let key = Key::new(net.prefix_len().into(), F::octets(F::first(net)));
        if let Some(group) = group {
            self.trie.insert(&key, group.0, 0)?;
            self.prefixes.insert(net, group);
        } else {
            self.trie.remove(&key)?;
            self.prefixes.remove(&net);
        }
        if let Some(direct) = &mut self.direct {
            F::update_direct(direct, &self.prefixes, net);
        }
        Ok(())
    }
}
