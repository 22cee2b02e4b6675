//! The routes that an update group has advertised, and to which of its members.

use std::net::IpAddr;

use foldhash::HashMap;
use prefix_trie::PrefixMap;
use xrl_interfaces::Family;

/// The peers that get a route: all but the one that it came from and the one that is its next hop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Audience {
    source: Option<IpAddr>,
    next_hop: Option<IpAddr>,
}

impl Audience {
    pub(super) fn all_but(source: Option<IpAddr>, next_hop: Option<IpAddr>) -> Self {
        Self { source, next_hop }
    }

    pub(super) fn includes(&self, peer: IpAddr) -> bool {
        self.source != Some(peer) && self.next_hop != Some(peer)
    }
}

/// A keyed hash of a route's attributes. It is in two halves so that an [`Entry`] needs no padding.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Digest([u32; 2]);

impl From<u64> for Digest {
    #[expect(clippy::cast_possible_truncation, reason = "the halves are kept apart")]
    fn from(hash: u64) -> Self {
        Self([hash as u32, (hash >> 32) as u32])
    }
}

#[derive(Clone, Copy)]
struct Entry {
    digest: Digest,
    /// A position in [`Advertised::audiences`].
    audience: u32,
}

#[derive(Clone, Default)]
pub(super) struct Advertised<F: Family> {
    entries: PrefixMap<F::Net, Entry>,
    /// The different audiences, each with its number of routes.
    audiences: Vec<(Audience, usize)>,
    positions: HashMap<Audience, u32>,
    free: Vec<u32>,
    /// The position that was used last. Neighbouring prefixes mostly have one audience.
    latest: u32,
}

impl<F: Family> Advertised<F> {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn contains(&self, net: F::Net) -> bool {
        !self.is_empty() && self.entries.contains_key(&net)
    }

    /// How many of the routes one member has.
    pub(super) fn count_for(&self, peer: IpAddr) -> usize {
        self.audiences.iter().filter(|one| one.0.includes(peer)).map(|one| one.1).sum()
    }

    pub(super) fn get(&self, net: F::Net) -> Option<(Digest, Audience)> {
        self.entries.get(&net).map(|entry| self.read(*entry))
    }

    fn read(&self, entry: Entry) -> (Digest, Audience) {
        (entry.digest, self.audiences[entry.audience as usize].0)
    }

    /// Sets or removes a prefix's route, and returns the one before.
    pub(super) fn replace(
        &mut self,
        net: F::Net,
        new: Option<(Digest, Audience)>,
    ) -> Option<(Digest, Audience)> {
        let old = match new {
            Some((digest, audience)) => {
                let audience = self.acquire(audience);
                self.entries.insert(net, Entry { digest, audience })
            }
            None => self.entries.remove(&net),
        }?;

        let (audience, routes) = &mut self.audiences[old.audience as usize];
        *routes -= 1;
        if *routes == 0 {
            self.positions.remove(audience);
            self.free.push(old.audience);
        }
        Some(self.read(old))
    }

    fn acquire(&mut self, audience: Audience) -> u32 {
        let latest = self.audiences.get(self.latest as usize);
        if !latest.is_some_and(|&(known, routes)| routes > 0 && known == audience) {
            self.latest = *self.positions.entry(audience).or_insert_with(|| {
                self.free.pop().unwrap_or_else(|| {
                    self.audiences.push(Default::default());
                    u32::try_from(self.audiences.len() - 1).unwrap_or(u32::MAX)
                })
            });
        }
        let slot = &mut self.audiences[self.latest as usize];
        *slot = (audience, slot.1 + 1);
        self.latest
    }

    /// Adds all of another group's routes.
    pub(super) fn extend(&mut self, other: &Self) {
        for (net, &entry) in &other.entries {
            self.replace(net, Some(other.read(entry)));
        }
    }
}
