//! The routes: what each neighbour offers, which of that is best, and what is announced.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Bound;
use std::rc::Rc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use kit::policy::{Attributes, Policies, PolicyRoute, Redistributed};
use kit::routes::{NextHop, Route, RouteBatch, Safi};
use kit::{Timer, Version};

use crate::config::PortId;
use crate::packet::INFINITY;

/// The most prefixes that are learned.
pub(crate) const MAX_PREFIXES: usize = 100_000;
/// The table is searched for expired routes at most this often.
const EXPIRY_GRANULARITY: Duration = Duration::from_secs(1);

/// One neighbour's route to a prefix, before the import policy.
#[derive(Clone)]
pub(crate) struct Path {
    pub port: Rc<PortId>,
    pub neighbour: IpAddr,
    pub next_hop: IpAddr,
    /// This includes the port's cost.
    pub metric: u8,
    pub tag: u16,
    pub expires: Instant,
}

/// What the RIB is given: the paths that have the lowest metric after the import policy.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Best {
    pub next_hops: Vec<(Rc<PortId>, IpAddr)>,
    pub attributes: Attributes,
}

/// What the neighbours are told.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Announcement {
    pub metric: u8,
    pub tag: u16,
    /// The ports that the route was learned on, for split horizon.
    pub learned_on: Vec<Rc<PortId>>,
}

#[derive(Default)]
pub(crate) struct Destination {
    pub paths: Vec<Path>,
    pub best: Option<Best>,
    pub announcement: Option<Announcement>,
    /// This runs while a lost route is announced as unreachable.
    garbage_collection: Timer,
}

pub(crate) struct Table {
    version: Version,
    pub policies: Policies,
    pub redistributed: Redistributed,
    pub deletion_delay: Duration,
    pub destinations: BTreeMap<IpNet, Destination>,
    /// The prefixes whose announcements have changed.
    pub triggered: BTreeSet<IpNet>,
    /// The prefixes whose routes the RIB has yet to get.
    for_rib: BTreeSet<IpNet>,
    pub expiry: Timer,
}

impl Table {
    pub(crate) fn new(version: Version) -> Self {
        let (policies, redistributed, deletion_delay, destinations, triggered, for_rib, expiry) =
            Default::default();
        Self {
            version,
            policies,
            redistributed,
            deletion_delay,
            destinations,
            triggered,
            for_rib,
            expiry,
        }
    }

    /// The protocol's name in policies.
    pub(crate) fn protocol(&self) -> &'static str {
        ["rip", "ripng"][self.version]
    }

    /// Takes a neighbour's latest word on a prefix. Returns false if there is no room for it.
    pub(crate) fn learn(&mut self, network: IpNet, path: Path, now: Instant) -> bool {
        if self.destinations.len() >= MAX_PREFIXES && !self.destinations.contains_key(&network) {
            return path.metric >= INFINITY;
        }
        let paths = &mut self.destinations.entry(network).or_default().paths;
        paths.retain(|old| (&old.port, old.neighbour) != (&path.port, path.neighbour));
        if path.metric < INFINITY {
            self.expiry.no_later_than(path.expires);
            paths.push(path);
        }
        self.select(network, now);
        true
    }

    /// Removes the paths that meet a condition.
    pub(crate) fn forget(&mut self, is_gone: impl Fn(&Path) -> bool, now: Instant) {
        let affected = self.destinations.iter_mut().filter_map(|(&network, destination)| {
            (destination.paths.extract_if(.., |path| is_gone(path)).count() > 0).then_some(network)
        });
        for network in affected.collect::<Vec<_>>() {
            self.select(network, now);
        }
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        if !self.expiry.fires(now) {
            return;
        }
        self.forget(|path| path.expires <= now, now);
        self.destinations.retain(|_, destination| {
            if destination.garbage_collection.fires(now) {
                destination.announcement = None;
            }
            destination.announcement.is_some() || !destination.paths.is_empty()
        });
        let deadlines = self.destinations.values().flat_map(|destination| {
            destination
                .paths
                .iter()
                .map(|path| path.expires)
                .chain(destination.garbage_collection.deadline())
        });
        self.expiry = deadlines
            .min()
            .map(|next| Timer::at(next.max(now + EXPIRY_GRANULARITY)))
            .unwrap_or_default();
    }

    /// Runs the policies on every prefix again.
    pub(crate) fn select_all(&mut self, now: Instant) {
        let networks = self.destinations.keys().copied().chain(self.redistributed.networks());
        for network in networks.collect::<BTreeSet<_>>() {
            self.select(network, now);
        }
    }

    fn best(&self, network: IpNet) -> Option<Best> {
        let paths = self.destinations.get(&network)?.paths.iter();
        let imported = paths.filter_map(|path| {
            let (metric, tag) = (path.metric.into(), path.tag.into());
            let attributes =
                Attributes { next_hop: path.next_hop, metric, tag, external_type: None };
            let route = PolicyRoute { protocol: self.protocol(), network, attributes };
            Some((path, route.through(&self.policies.import)?))
        });
        let mut imported: Vec<_> = imported.filter(|one| one.1.metric < INFINITY.into()).collect();
        imported.sort_by_key(|&(path, attributes)| {
            (attributes.metric, &path.port, attributes.next_hop)
        });

        let attributes = imported.first()?.1;
        let equals = imported.iter().take_while(|one| one.1.metric == attributes.metric);
        let mut next_hops: Vec<_> =
            equals.map(|(path, one)| (Rc::clone(&path.port), one.next_hop)).collect();
        next_hops.dedup();
        Some(Best { next_hops, attributes })
    }

    /// A redistributed route has won in the RIB, so it comes before a learned one.
    fn announcement(&self, network: IpNet, best: Option<&Best>) -> Option<Announcement> {
        let export = &self.policies.export;
        let (mut attributes, learned_on);
        if let Some(exported) = self.redistributed.export(network, export) {
            (attributes, learned_on) = (exported, Vec::new());
            // Another protocol's metric means nothing here if it does not even fit.
            if self.redistributed.metric(network) == Some(exported.metric)
                && exported.metric >= INFINITY.into()
            {
                attributes.metric = 1;
            }
        } else {
            let Best { next_hops, attributes: own } = best?;
            attributes = PolicyRoute { protocol: self.protocol(), network, attributes: *own }
                .through(export)?;
            learned_on = next_hops.iter().map(|(port, _)| Rc::clone(port)).collect();
        }
        let metric =
            u8::try_from(attributes.metric.max(1)).ok().filter(|&metric| metric < INFINITY)?;
        Some(Announcement { metric, tag: attributes.tag.try_into().unwrap_or(0), learned_on })
    }

    /// Decides anew what the RIB and the neighbours get for a prefix.
    pub(crate) fn select(&mut self, network: IpNet, now: Instant) {
        let best = self.best(network);
        let announcement = self.announcement(network, best.as_ref());
        let destination = self.destinations.entry(network).or_default();
        if destination.best != best {
            destination.best = best;
            self.for_rib.insert(network);
        }

        match (&mut destination.announcement, announcement) {
            (old, new @ Some(_)) if *old != new => {
                *old = new;
                destination.garbage_collection.stop();
                self.triggered.insert(network);
            }
            (Some(old), None) if old.metric < INFINITY => {
                (old.metric, old.learned_on) = (INFINITY, Vec::new());
                destination.garbage_collection = Timer::at(now + self.deletion_delay);
                self.expiry.no_later_than(now + self.deletion_delay);
                self.triggered.insert(network);
            }
            (None, None) if destination.paths.is_empty() => {
                drop(self.destinations.remove(&network));
            }
            _ => {}
        }
    }

    pub(crate) fn announced(&self, network: IpNet) -> Option<&Announcement> {
        self.destinations.get(&network)?.announcement.as_ref()
    }

    /// The announcements in order, from just after a prefix or from the start.
    pub(crate) fn announced_after(
        &self,
        after: Option<IpNet>,
    ) -> impl Iterator<Item = (IpNet, &Announcement)> {
        let rest = self
            .destinations
            .range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        rest.filter_map(|(&network, destination)| {
            Some((network, destination.announcement.as_ref()?))
        })
    }

    pub(crate) fn has_routes_for_rib(&self) -> bool {
        !self.for_rib.is_empty()
    }

    pub(crate) fn next_routes(&mut self) -> Option<RouteBatch> {
        let mut batch = RouteBatch::new(self.version, Safi::Unicast);
        for network in std::iter::from_fn(|| self.for_rib.pop_first()).take(RouteBatch::MAX_ROUTES)
        {
            let mut route = Route::new(network, None);
            if let Some(best) = self.destinations.get(&network).and_then(|one| one.best.as_ref()) {
                let next_hops =
                    best.next_hops.iter().map(|(port, to)| NextHop::on_link(*to, &port.interface));
                route.group = batch.add_group(0, next_hops.collect());
                (route.metric, route.tag) = (best.attributes.metric, best.attributes.tag);
            }
            batch.extend([route]);
        }
        (!batch.is_empty()).then_some(batch)
    }
}
