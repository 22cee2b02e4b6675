//! One routing table: one family, unicast or multicast. No I/O.

mod hops;
mod interest;
mod listing;
mod resolve;
mod restart;
mod subscription;
#[cfg(test)]
mod tests;
mod view;
mod watch;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use prefix_trie::PrefixMap;
use xrl::Instance;
use xrl_interfaces::Family;

use crate::links::Links;
use crate::route::{Distance, Metric, Offer, Origin, Route, Scope, Target};
use hops::HopSets;
use interest::Interests;
pub use interest::{Answer, Notice};
pub use listing::{Listed, Standing};
pub use resolve::Settling;
use restart::Restarts;
pub use subscription::{Batch, Change, ProtocolFilter, Subscription};
use view::{Candidate, Candidates, OriginId, View};
pub use view::{Move, Source};
pub use watch::Sighting;
use watch::Watches;

pub const CONNECTED: &str = "connected";
const UNKNOWN_DISTANCE: Distance = Distance(255);
const DISTANCES: [(&str, u8); 15] = [
    (CONNECTED, 0),
    ("static", 1),
    ("eigrp-summary", 5),
    ("kernel", 10),
    ("kernel-table", 11),
    ("ebgp", 20),
    ("eigrp-internal", 90),
    ("igrp", 100),
    ("ospf", 110),
    ("is-is", 115),
    ("rip", 120),
    ("eigrp-external", 170),
    ("ibgp", 200),
    ("fib2mrib", 254),
    ("unknown", 255),
];
/// Origin tables, and also protocols with a distance, in one table.
const MAX_PROTOCOLS: usize = 255;
/// Next hops in one route.
const MAX_NEXT_HOPS: usize = 256;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("protocol {0:?} has no table; add an IGP or EGP table first")]
    NoTable(String),
    #[error("protocol {0:?} already has a table of another kind or owner")]
    TableTaken(String),
    #[error("connected routes come from the interfaces and cannot be changed")]
    Connected,
    #[error("{0:?} cannot be the name of a protocol")]
    BadName(String),
    #[error("a table takes {MAX_PROTOCOLS} protocols at most")]
    TooManyProtocols,
    #[error("the protocol already has a route for this network; replace it")]
    Exists,
    #[error("the protocol has no route for this network")]
    Missing,
    #[error("{0} cannot be a next hop")]
    BadNextHop(IpAddr),
    #[error("a route needs from 1 to {MAX_NEXT_HOPS} next hops")]
    HopCount,
}

/// What must be true before a route is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Absent,
    Present,
    Either,
}

pub struct Table<F: Family> {
    entries: PrefixMap<F::Net, Candidates>,
    view: View<F>,
    hop_sets: HopSets<F>,
    links: Links<F>,
    distances: BTreeMap<String, Distance>,
    /// Something has changed that next hops rest on.
    unsettled: bool,
    subscriptions: Vec<Subscription<F>>,
    moves: Vec<Move<F>>,
    interests: Interests<F>,
    watches: Watches<F>,
    restarts: Restarts,
}

impl<F: Family> Default for Table<F> {
    fn default() -> Self {
        let connected = Origin {
            protocol: CONNECTED.to_owned(),
            scope: Scope::Interior,
            distance: Distance(0),
            owner: None,
        };
        Self {
            entries: PrefixMap::new(),
            view: View::new(connected),
            hop_sets: HopSets::new(),
            links: Links::default(),
            distances: DISTANCES.map(|(name, value)| (name.to_owned(), Distance(value))).into(),
            unsettled: false,
            subscriptions: Vec::new(),
            moves: Vec::new(),
            interests: Interests::default(),
            watches: Watches::new(),
            restarts: Restarts::default(),
        }
    }
}

impl<F: Family> Table<F> {
    pub fn origins(&self) -> impl Iterator<Item = &Origin> {
        self.view.origins().map(|(_, origin)| &**origin)
    }

    /// Makes an origin table. A new instance of the same class takes its predecessor's over.
    pub fn add_origin(
        &mut self,
        protocol: &str,
        scope: Scope,
        owner: Instance,
    ) -> Result<(), Refusal> {
        check_name(protocol)?;
        if let Some((id, origin)) = self.view.find(protocol) {
            match &origin.owner {
                Some(old) if *old == owner && origin.scope == scope => return Ok(()),
                Some(old) if old.class != owner.class || *old == owner => {
                    return Err(Refusal::TableTaken(protocol.to_owned()));
                }
                _ if origin.scope == scope => {
                    self.hand_over(id, Some(owner));
                    return Ok(());
                }
                _ => self.drop_origin(id),
            }
        }
        let distance = self.distance(protocol);
        let origin = Origin { protocol: protocol.to_owned(), scope, distance, owner: Some(owner) };
        self.view.add_origin(origin).ok_or(Refusal::TooManyProtocols)
    }

    pub fn remove_origin(&mut self, protocol: &str) -> Result<(), Refusal> {
        self.drop_origin(self.writable(protocol)?);
        Ok(())
    }

    /// Forgets a process that has died. Its routes are stale until [`Self::retain_for`] is called.
    pub fn forget(&mut self, dead: &Instance) {
        let is_dead = |name: &str| name == dead.name || name == dead.class;
        let owned = self
            .view
            .origins()
            .filter(|(_, origin)| origin.owner.as_ref().is_some_and(|owner| is_dead(&owner.name)));
        for id in owned.map(|(id, _)| id).collect::<Vec<_>>() {
            self.hand_over(id, None);
        }
        self.subscriptions.retain(|subscription| !is_dead(&subscription.target));
        self.interests.forget(is_dead);
        self.forget_watchers(is_dead);
    }

    fn drop_origin(&mut self, id: OriginId) {
        self.withdraw_where(id, |_| true);
        self.view.remove_origin(id);
        self.restarts.forget(id);
    }

    fn withdraw_where(&mut self, id: OriginId, is_due: impl Fn(&Candidate) -> bool) {
        let is_due = |one: &Candidate| one.origin == id && is_due(one);
        let offered = self.entries.iter().filter(|(_, all)| all.iter().any(is_due));
        for net in offered.map(|(net, _)| net).collect::<Vec<_>>() {
            self.store(id, net, None);
        }
    }

    /// The processes that have offered a route for exactly this prefix.
    pub fn owners(&self, net: F::Net) -> impl Iterator<Item = &Instance> {
        let offered = self.entries.get(&net).into_iter().flatten();
        offered.filter_map(|one| self.view.origin(one.origin).owner.as_ref())
    }

    fn writable(&self, protocol: &str) -> Result<OriginId, Refusal> {
        match self.view.find(protocol) {
            Some((OriginId::CONNECTED, _)) => Err(Refusal::Connected),
            Some((id, _)) => Ok(id),
            None => Err(Refusal::NoTable(protocol.to_owned())),
        }
    }

    pub fn distances(&self) -> &BTreeMap<String, Distance> {
        &self.distances
    }

    pub fn distance(&self, protocol: &str) -> Distance {
        self.distances.get(protocol).copied().unwrap_or(UNKNOWN_DISTANCE)
    }

    pub fn set_distance(&mut self, protocol: &str, distance: Distance) -> Result<(), Refusal> {
        check_name(protocol)?;
        if self.distances.len() >= MAX_PROTOCOLS && !self.distances.contains_key(protocol) {
            return Err(Refusal::TooManyProtocols);
        }
        self.distances.insert(protocol.to_owned(), distance);
        if let Some((id, origin)) = self.view.find(protocol) {
            let mut view = self.view.clone();
            view.replace_origin(id, Origin { distance, ..Origin::clone(origin) });
            self.adopt(view);
            self.unsettled = true;
        }
        Ok(())
    }

    /// Gives a protocol its usual distance again.
    pub fn reset_distance(&mut self, protocol: &str) -> Result<(), Refusal> {
        let usual =
            DISTANCES.iter().find(|usual| usual.0 == protocol).map(|usual| Distance(usual.1));
        self.set_distance(protocol, usual.unwrap_or(UNKNOWN_DISTANCE))?;
        if usual.is_none() {
            self.distances.remove(protocol);
        }
        Ok(())
    }

    /// Whether [`Self::set`] would succeed, so that a call on two tables changes both or neither.
    pub fn check(
        &self,
        protocol: &str,
        net: F::Net,
        offer: Option<&Offer<F>>,
        expect: Expect,
    ) -> Result<(), Refusal> {
        let id = self.writable(protocol)?;
        offer.map_or(Ok(()), check_offer)?;
        let present =
            self.entries.get(&net).and_then(|all| all.iter().find(|one| one.origin == id));
        match expect {
            Expect::Absent if present.is_some_and(|one| !one.stale) => Err(Refusal::Exists),
            Expect::Present if present.is_none() => Err(Refusal::Missing),
            _ => Ok(()),
        }
    }

    /// Adds, replaces or, without an offer, withdraws a protocol's route.
    pub fn set(
        &mut self,
        protocol: &str,
        net: F::Net,
        offer: Option<&Offer<F>>,
        expect: Expect,
    ) -> Result<(), Refusal> {
        self.check(protocol, net, offer, expect)?;
        self.store(self.writable(protocol)?, net, offer);
        Ok(())
    }

    /// Checks that [`Self::set_among`] would accept each of the offers from each of the protocols.
    pub fn check_batch(&self, protocols: &[&str], offers: &[Offer<F>]) -> Result<(), Refusal> {
        protocols.iter().try_for_each(|protocol| self.writable(protocol).map(drop))?;
        offers.iter().try_for_each(check_offer)
    }

    /// Gives a network one protocol's route, or none, and takes away those of the `rivals`.
    pub fn set_among(
        &mut self,
        rivals: &[&str],
        net: F::Net,
        route: Option<(&str, &Offer<F>)>,
    ) -> Result<(), Refusal> {
        if let Some((protocol, offer)) = route {
            check_offer(offer)?;
            self.store(self.writable(protocol)?, net, Some(offer));
        }
        for &rival in rivals.iter().filter(|&&rival| route.is_none_or(|route| route.0 != rival)) {
            let id = self.writable(rival)?;
            if self.entries.get(&net).is_some_and(|all| all.iter().any(|one| one.origin == id)) {
                self.store(id, net, None);
            }
        }
        Ok(())
    }

    fn store(&mut self, origin: OriginId, net: F::Net, offer: Option<&Offer<F>>) {
        let candidate = offer.map(|offer| Candidate {
            origin,
            hops: self.acquire_hops(&offer.hops),
            metric: offer.metric,
            tag: offer.tag,
            stale: false,
        });
        let candidates = self.entries.entry(net).or_default();
        for subscription in &mut self.subscriptions {
            subscription.note(net, candidates, &self.view);
        }
        self.interests.touch(net);
        let position = candidates.iter().position(|old| old.origin == origin);
        let replaced = position.map(|index| candidates.swap_remove(index));
        candidates.extend(candidate);
        if candidates.is_empty() {
            self.entries.remove(&net);
        }
        if let Some(replaced) = replaced {
            self.hop_sets.release(replaced.hops);
        }
        self.unsettled |= self.view.is_interior(origin) && self.hop_sets.has_remote_gateway_in(net);
    }

    /// Follows the interfaces, and with them the connected routes.
    pub fn set_links(&mut self, links: &Links<F>) {
        let old = std::mem::replace(&mut self.links, links.clone());
        for net in old.subnets().keys().filter(|net| !links.subnets().contains_key(net)) {
            self.store(OriginId::CONNECTED, net, None);
        }
        for (net, path) in links.subnets() {
            if old.subnets().get(&net) != Some(path) {
                let target = Target::Interface(Rc::clone(&path.port), path.neighbour);
                self.store(OriginId::CONNECTED, net, Some(&Offer::single(target, Metric(0))));
            }
        }
        self.unsettled = true;
    }

    /// Switches to other distances or resolutions, noting every route that this may change.
    fn adopt(&mut self, view: View<F>) {
        for paths_count in [false, true] {
            let mut told: Vec<_> = self
                .subscriptions
                .iter_mut()
                .filter(|one| one.follows_sets != paths_count)
                .collect();
            let asked = paths_count && !self.interests.is_empty();
            let differs =
                self.view.difference(&view, paths_count).filter(|_| asked || !told.is_empty());
            let Some(differs) = differs else { continue };
            for (net, candidates) in self.entries.iter().filter(|(_, all)| all.iter().any(&differs))
            {
                for subscription in &mut told {
                    subscription.note(net, candidates, &self.view);
                }
                if asked {
                    self.interests.touch(net);
                }
            }
        }
        self.view = view;
    }

    /// The winner of the longest prefix that covers `addr` and has one.
    pub fn lookup(&mut self, addr: F::Addr) -> Option<(F::Net, Route<F>)> {
        self.settle();
        let covering = self.entries.cover(&F::Net::from(addr));
        covering.filter_map(|(net, all)| Some((net, self.view.winner(all)?))).last()
    }
}

fn check_name(protocol: &str) -> Result<(), Refusal> {
    let plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
    if protocol == CONNECTED {
        Err(Refusal::Connected)
    } else if (1..=64).contains(&protocol.len())
        && protocol.chars().all(plain)
        && matches!(Source::parse(protocol), Source::Protocol(_))
    {
        Ok(())
    } else {
        Err(Refusal::BadName(protocol.chars().take(80).collect()))
    }
}

fn check_offer<F: Family>(offer: &Offer<F>) -> Result<(), Refusal> {
    if !(1..=MAX_NEXT_HOPS).contains(&offer.hops.len()) {
        return Err(Refusal::HopCount);
    }
    offer.hops.iter().try_for_each(|hop| match hop.target {
        Target::Interface(_, addr) if addr == F::UNSPECIFIED => Ok(()),
        Target::Gateway(addr) | Target::Interface(_, addr) if !F::can_be_next_hop(addr) => {
            Err(Refusal::BadNextHop(addr.into()))
        }
        _ => Ok(()),
    })
}
