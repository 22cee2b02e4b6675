//! One family's prefixes in XDP: the trie, which has all, and the direct table in front of it.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsFd;

use aya::maps::lpm_trie::Key;
use aya::maps::{LpmTrie, Map, MapData, MapError};
use fea_ebpf::group::GroupId;
use prefix_trie::Prefix;
use xrl_interfaces::{Family, Ipv4, Ipv6};

use super::direct::{Direct, Prefixes, v4, v6};
use super::groups::{GroupTable, Resolver};
use super::pool::Usage;
use crate::fib::Verdict;

/// How a family's maps are laid out.
pub(crate) trait Layout: Family {
    type Octets: aya::Pod + Send + Into<IpAddr>;
    type Direct: Direct<Self>;

    fn octets(addr: Self::Addr) -> Self::Octets;
}

macro_rules! layout {
    ($family:ty, $addr:ty, $bytes:literal, $direct:ty) => {
        impl Layout for $family {
            type Octets = [u8; $bytes];
            type Direct = $direct;

            fn octets(addr: $addr) -> Self::Octets {
                addr.octets()
            }
        }
    };
}

layout!(Ipv4, Ipv4Addr, 4, v4::Flat);
layout!(Ipv6, Ipv6Addr, 16, v6::Tree);

type Entries<F> = Vec<(<F as Family>::Net, GroupId)>;

fn key<F: Layout>(net: F::Net) -> Key<F::Octets> {
    Key::new(net.prefix_len().into(), F::octets(F::first(net)))
}

fn entries<F: Layout>(trie: &LpmTrie<MapData, F::Octets, u16>) -> Result<Entries<F>, MapError> {
    let mut all = Vec::new();
    for entry in trie {
        let (key, group) = entry?;
        let net = F::addr(key.data().into()).and_then(|addr| F::around(addr, key.prefix_len()));
        all.extend(net.map(|net| (net, GroupId(group))));
    }
    Ok(all)
}

pub(crate) struct PrefixTable<F: Layout> {
    trie: LpmTrie<MapData, F::Octets, u16>,
    direct: F::Direct,
    /// What the maps hold.
    prefixes: Prefixes<F>,
    /// What they should hold and have no room for. A packet would follow a shorter prefix instead.
    missing: BTreeSet<F::Net>,
    /// New prefixes that the trie gets together, at [`Self::flush`].
    fresh: Vec<(F::Net, GroupId)>,
    /// Whether the maps have ever caught up with the FIB.
    pub filled: bool,
}

impl<F: Layout> PrefixTable<F> {
    /// Fills the direct table from the trie, which has entries only if it is an earlier FEA's.
    pub(super) fn new(trie: Map, mut direct: F::Direct) -> Result<Self, MapError> {
        let (trie, mut prefixes) = (trie.try_into()?, Prefixes::<F>::new());
        for (net, group) in entries::<F>(&trie)? {
            prefixes.insert(net, group);
            direct.update(&prefixes, net);
        }
        Ok(Self {
            trie,
            direct,
            prefixes,
            missing: BTreeSet::new(),
            fresh: Vec::new(),
            filled: false,
        })
    }

    pub(crate) fn prefixes(&self) -> &Prefixes<F> {
        &self.prefixes
    }

    /// Of the trie, which may hold `limit` prefixes, and of the direct table.
    pub(super) fn usages(&self, limit: usize) -> [Usage; 2] {
        [Usage { used: self.prefixes.len(), capacity: limit }, self.direct.usage()]
    }

    pub(crate) fn lacks(&self, net: F::Net) -> bool {
        self.missing.contains(&net)
    }

    pub(crate) fn missing(&self) -> usize {
        self.missing.len()
    }

    /// What the direct table, if it knows, and the trie give for an address.
    pub(crate) fn read(&self, addr: F::Addr) -> (Option<GroupId>, GroupId) {
        let key = key::<F>(F::Net::from(addr));
        (self.direct.look_up(addr), self.trie.get(&key, 0).map_or(GroupId::NO_ROUTE, GroupId))
    }

    /// An address that `net` decides and that the direct table has wrong, with what it has.
    pub(crate) fn stray(&self, net: F::Net) -> Option<(F::Addr, GroupId)> {
        let decides = net.prefix_len() == 0 || self.prefixes.contains_key(&net);
        decides.then(|| self.direct.stray(&self.prefixes, net))?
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

    /// Sets or removes a prefix, once before each [`Self::flush`]. The table holds `limit` prefixes
    /// at most. Returns whether it could.
    pub(crate) fn set(
        &mut self,
        net: F::Net,
        verdict: Option<&Verdict>,
        (groups, resolver): (&mut GroupTable, &Resolver<'_>),
        limit: usize,
    ) -> bool {
        let old = self.prefixes.get(&net).copied();
        let has_room = old.is_some() || self.prefixes.len() < limit;
        let wanted = verdict.filter(|_| has_room).map(|verdict| groups.acquire(verdict, resolver));
        let is_fresh = old.is_none() && !self.missing.contains(&net);
        let stored = wanted == old || self.store(net, wanted, is_fresh).is_ok();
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

    fn store(
        &mut self,
        net: F::Net,
        group: Option<GroupId>,
        is_fresh: bool,
    ) -> Result<(), MapError> {
        match group {
            Some(group) if is_fresh => self.fresh.push((net, group)),
            Some(group) => self.trie.insert(&key::<F>(net), group.0, 0)?,
            None => self.trie.remove(&key::<F>(net))?,
        }
        self.paint(net, group);
        Ok(())
    }

    fn paint(&mut self, net: F::Net, group: Option<GroupId>) {
        match group {
            Some(group) => self.prefixes.insert(net, group),
            None => self.prefixes.remove(&net),
        };
        self.direct.update(&self.prefixes, net);
    }

    /// Brings the trie up to date. Returns the new prefixes that it has no room for after all.
    pub(crate) fn flush(&mut self, groups: &mut GroupTable) -> Vec<F::Net> {
        let mut fresh = std::mem::take(&mut self.fresh);
        let (keys, values): (Vec<_>, Vec<_>) =
            fresh.iter().map(|&(net, group)| (key::<F>(net), group.0)).unzip();
        let map = aya::maps::IterableMap::map(&self.trie).fd().as_fd();
        // SAFETY: aya has checked the sizes of these types against the map.
        if fresh.is_empty() || unsafe { super::batch::insert(map, &keys, &values) } {
            return Vec::new();
        }
        fresh.retain(|&(net, group)| self.trie.insert(&key::<F>(net), group.0, 0).is_err());
        for &(net, group) in &fresh {
            self.paint(net, None);
            groups.release(group);
            self.missing.insert(net);
        }
        fresh.into_iter().map(|(net, _)| net).collect()
    }
}
