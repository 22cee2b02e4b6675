//! One family's prefixes in XDP: the trie, which has all, and the direct table in front of it.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsFd;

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
    type Octets: aya::Pod + Send + Into<IpAddr>;
    fn octets(addr: Self::Addr) -> Self::Octets;
    fn table(fast_path: &mut FastPath) -> (&mut Table<Self>, &mut Groups);
    fn held(fast_path: &FastPath) -> &Table<Self>;
    fn update_direct(_: &mut Direct, _: &PrefixMap<Self::Net, GroupId>, _: Self::Net) {}

    fn read_direct(_: &Direct, _: Self::Addr) -> Option<GroupId> {
        None
    }

    fn stray(
        _: &Direct,
        _: &PrefixMap<Self::Net, GroupId>,
        _: Self::Net,
    ) -> Option<(Self::Addr, GroupId)> {
        None
    }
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

    fn held(fast_path: &FastPath) -> &Table<Self> {
        &fast_path.v4
    }

    fn read_direct(direct: &Direct, addr: Ipv4Addr) -> Option<GroupId> {
        direct.look_up(addr.into())
    }

    fn stray(
        direct: &Direct,
        prefixes: &super::direct::Prefixes,
        net: Self::Net,
    ) -> Option<(Ipv4Addr, GroupId)> {
        direct.stray(prefixes, net).map(|(address, found)| (address.into(), found))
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

    fn held(fast_path: &FastPath) -> &Table<Self> {
        &fast_path.v6
    }
}

type Entries<F> = Vec<(<F as Family>::Net, GroupId)>;

fn entries<F: Layout>(trie: &LpmTrie<MapData, F::Octets, u16>) -> Result<Entries<F>, MapError> {
    let mut all = Vec::new();
    for entry in trie {
        let (key, group) = entry?;
        let net = F::addr(key.data().into()).and_then(|addr| F::around(addr, key.prefix_len()));
        all.extend(net.map(|net| (net, GroupId(group))));
    }
    Ok(all)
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

    /// What the direct table, if it knows, and the trie give for an address.
    pub(crate) fn read(&self, addr: F::Addr) -> (Option<GroupId>, GroupId) {
        let key = Key::new(F::Net::from(addr).prefix_len().into(), F::octets(addr));
        let direct = self.direct.as_ref().and_then(|direct| F::read_direct(direct, addr));
        (direct, self.trie.get(&key, 0).map_or(GroupId::NO_ROUTE, GroupId))
    }

    /// An address that `net` decides and that the direct table has wrong, with what it has.
    pub(crate) fn stray(&self, net: F::Net) -> Option<(F::Addr, GroupId)> {
        let decides = net.prefix_len() == 0 || self.prefixes.contains_key(&net);
        F::stray(self.direct.as_ref().filter(|_| decides)?, &self.prefixes, net)
    }

    /// A job, for another thread, that lists what the trie holds.
    pub(crate) fn reader(
        &self,
    ) -> Result<impl FnOnce() -> Result<Entries<F>, MapError> + Send + use<F>, MapError> {
        let descriptor =
            aya::maps::IterableMap::map(&self.trie).fd().as_fd().try_clone_to_owned()?;
        Ok(move || entries::<F>(&Map::LpmTrie(MapData::from_fd(descriptor)?).try_into()?))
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
