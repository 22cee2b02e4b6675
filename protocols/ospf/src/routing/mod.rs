//! The routing table, and its calculation from the database (section 16).

mod external;
mod inter_area;
mod intra_area;
mod virtual_links;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use kit::policy::{Attributes, PolicyRoute, is_routable};
use kit::routes::{self, NextHop, RouteBatch, Safi};
use kit::spf::{self, Backoff};
use kit::{Timer, Version};
use serde::Serialize;

use crate::config::{AreaType, TranslatorRole};
use crate::database::Change;
use crate::domain::Domain;
use crate::ids::InterfaceId;
use crate::interface::Device;
use crate::wire::{AreaId, Function, RouterFlags, RouterId};
use external::Externals;
pub(crate) use external::external;
pub(crate) use inter_area::range_of;

/// How long a deposed NSSA translator goes on, so that its successor's LSAs come first (RFC 3101).
const TRANSLATOR_STABILITY_INTERVAL: Duration = Duration::from_secs(40);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Hop {
    pub interface: InterfaceId,
    /// Without a gateway, the destination is on the interface's link.
    pub gateway: Option<IpAddr>,
}

pub(crate) type Path = spf::Path<Hop>;

/// The kinds of path, with the preferred first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PathType {
    IntraArea,
    /// An active range of one of our areas. Packets for its unused parts are discarded.
    Range,
    InterArea,
    #[serde(rename = "external-1")]
    External1,
    #[serde(rename = "external-2")]
    External2,
}

/// A route to a network or a router within the AS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub kind: PathType,
    pub area: AreaId,
    pub path: Path,
}

impl Route {
    /// Becomes the other route if that is better, or takes its next hops too if it is as good.
    fn offer(&mut self, other: Self) {
        match (other.kind, other.path.cost).cmp(&(self.kind, self.path.cost)) {
            std::cmp::Ordering::Less => *self = other,
            std::cmp::Ordering::Equal if other.area == self.area => self.path.merge(&other.path),
            _ => {}
        }
    }
}

/// The routes within the AS.
#[derive(Default)]
pub(crate) struct Internal {
    pub networks: BTreeMap<IpNet, Route>,
    /// The border and boundary routers, with a route through each area that has one.
    pub routers: BTreeMap<(RouterId, AreaId), (Route, RouterFlags)>,
    /// The areas that carry a virtual link.
    pub transit_areas: BTreeSet<AreaId>,
    /// The active ranges of each area, with the highest cost within each.
    pub ranges: BTreeMap<(AreaId, IpNet), u32>,
    /// The virtual links that are up, each with the path to its far end.
    virtual_links: BTreeMap<RouterId, (Device, Path)>,
}

impl Internal {
    fn offer(&mut self, network: IpNet, route: Route) {
        match self.networks.get_mut(&network) {
            Some(known) => known.offer(route),
            None if is_routable(network) => drop(self.networks.insert(network, route)),
            None => {}
        }
    }

    /// The route of the longest prefix that has an address.
    fn lookup(&self, address: IpAddr) -> Option<&Route> {
        let mut prefixes = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        prefixes.find_map(|network| self.networks.get(&network))
    }

    /// The preferred route to an AS boundary router through an area with external routes (16.4.1).
    pub(crate) fn boundary_router(&self, router: RouterId, domain: &Domain) -> Option<&Route> {
        let entries = self
            .routers
            .range((router, AreaId(0))..=(router, AreaId(u32::MAX)))
            .map(|(_, entry)| entry);
        let usable = entries.filter(|(route, flags)| {
            flags.contains(RouterFlags::E)
                && domain.config.area_type(route.area) == Some(AreaType::Normal)
        });
        usable
            .map(|(route, _)| route)
            .rev()
            .min_by_key(|route| (external::is_second_choice(route, domain), route.path.cost))
    }

    /// Whether we are the one to translate an NSSA's external routes (RFC 3101, section 3.1).
    fn is_translator(&self, area: AreaId, domain: &Domain) -> bool {
        let is_always = domain
            .config
            .areas
            .get(&area)
            .is_some_and(|one| one.nssa_translator == TranslatorRole::Always);
        let mut rivals = self.routers.iter().filter(|&(&(router, through), (_, flags))| {
            through == area
                && flags.contains(RouterFlags::B)
                && self.boundary_router(router, domain).is_some()
        });
        is_always
            || !rivals.any(|(&(router, _), (_, flags))| {
                flags.contains(RouterFlags::NT) || router > domain.router_id()
            })
    }
}

#[derive(Default)]
pub(crate) struct Routing {
    pub internal: Internal,
    pub externals: Externals,
    pub backoff: Backoff,
    pub runs: u64,
    /// The NSSAs that we translate for. The timer runs where another router has been elected.
    translating: BTreeMap<AreaId, Timer>,
    /// The prefixes whose routes the RIB has yet to get.
    pub for_rib: BTreeSet<IpNet>,
}

impl Routing {
    /// Notes changed LSAs. External ones need no more than their own prefixes to be calculated.
    pub(crate) fn note_changes(&mut self, changes: Vec<Change>, domain: &Domain, now: Instant) {
        for change in changes {
            match change.key.lsa.function(domain.version) {
                Some(Function::External | Function::Nssa) => {
                    self.externals.note_change(&change, &domain.database);
                }
                Some(Function::Grace) | None => {}
                // Our own links are read from the interfaces, and our own summaries are never used.
                Some(Function::Router | Function::InterAreaPrefix | Function::InterAreaRouter)
                    if change.key.lsa.router == domain.router_id() => {}
                Some(_) => self.backoff.event(&domain.config.spf_delay, now),
            }
        }
    }

    /// Calculates the routes within the AS.
    pub(crate) fn calculate(&mut self, domain: &Domain, now: Instant) {
        let mut new = Internal::default();
        // The backbone comes last, since its virtual links follow the paths of other areas.
        for area in domain.active_areas().into_iter().rev() {
            intra_area::calculate(&mut new, area, domain);
        }
        inter_area::calculate(&mut new, domain);
        let old = std::mem::replace(&mut self.internal, new);
        self.runs += 1;

        let (old_networks, networks) = (&old.networks, &self.internal.networks);
        let gone = old_networks.keys().filter(|network| !networks.contains_key(network));
        let changed =
            networks.iter().filter(|&(network, route)| old_networks.get(network) != Some(route));
        let changed: Vec<_> = gone.chain(changed.map(|(network, _)| network)).copied().collect();
        let was_translating: Vec<_> = self.translating.keys().copied().collect();
        self.elect_translators(domain, now);
        let affects_all = old.routers != self.internal.routers
            || (self.externals.has_forwarding_addresses && !changed.is_empty())
            || !self.translating.keys().eq(&was_translating);
        if affects_all {
            self.externals.recalculate_all();
        }
        self.externals.recalculate(&changed);
        self.for_rib.extend(changed);
    }

    fn elect_translators(&mut self, domain: &Domain, now: Instant) {
        let is_border_router = domain.is_border_router();
        let nssas: Vec<_> = domain
            .active_areas()
            .into_iter()
            .filter(|&area| {
                is_border_router && domain.config.area_type(area) == Some(AreaType::Nssa)
            })
            .collect();
        self.translating.retain(|area, _| nssas.contains(area));
        for area in nssas {
            if self.internal.is_translator(area, domain) {
                self.translating.insert(area, Timer::default());
            } else if let Some(stability) = self.translating.get_mut(&area) {
                stability.no_later_than(now + TRANSLATOR_STABILITY_INTERVAL);
            }
        }
    }

    pub(crate) fn is_translating(&self, area: AreaId) -> bool {
        self.translating.contains_key(&area)
    }

    /// Calculates some of the external routes that need it. Returns the prefixes whose translation
    /// into an AS-external-LSA may have changed.
    pub(crate) fn calculate_externals(&mut self, domain: &Domain, now: Instant) -> Vec<IpNet> {
        if self.translating.extract_if(.., |_, stability| stability.fires(now)).count() > 0 {
            self.externals.recalculate_all();
        }
        // While a full calculation is pending, the routes to boundary routers may be out of date.
        if self.backoff.timer.is_running() {
            return Vec::new();
        }
        self.externals.calculate(&self.internal, domain, &mut self.for_rib)
    }

    pub(crate) fn virtual_links(&self) -> BTreeMap<RouterId, Device> {
        self.internal
            .virtual_links
            .iter()
            .map(|(&router, (device, _))| (router, device.clone()))
            .collect()
    }

    /// Has every route offered to the RIB again, for a new import policy.
    pub(crate) fn offer_all(&mut self) {
        self.for_rib.extend(self.internal.networks.keys().chain(self.externals.routes.keys()));
    }

    pub(crate) fn is_settled(&self) -> bool {
        !self.backoff.timer.is_running() && !self.externals.has_work()
    }

    pub(crate) fn next_timer(&self, now: Instant) -> Timer {
        let work = (self.externals.has_work() && !self.backoff.timer.is_running())
            .then_some(Timer::at(now));
        Timer::earliest(self.translating.values().copied().chain([self.backoff.timer]).chain(work))
    }

    /// A prefix's path and attributes. A route within the AS comes before an external one.
    fn route(&self, network: IpNet, version: Version) -> Option<(&Path, Attributes)> {
        let (path, metric, tag, external_type) =
            if let Some(route) = self.internal.networks.get(&network) {
                (&route.path, route.path.cost, 0, None)
            } else {
                let route = self.externals.routes.get(&network)?;
                (
                    &route.path,
                    route.metric(),
                    route.tag,
                    Some(if route.kind == PathType::External1 { 1 } else { 2 }),
                )
            };
        let next_hop =
            path.next_hops.first().and_then(|hop| hop.gateway).unwrap_or(version.unspecified());
        Some((path, Attributes { next_hop, metric, tag, external_type }))
    }

    pub(crate) fn next_routes(&mut self, domain: &Domain) -> Option<RouteBatch> {
        let networks: Vec<_> =
            std::iter::from_fn(|| self.for_rib.pop_first()).take(RouteBatch::MAX_ROUTES).collect();
        let (mut batch, mut groups) =
            (RouteBatch::new(domain.version, Safi::Unicast), BTreeMap::new());
        for network in networks {
            let mut route = routes::Route::new(network, None);
            if let Some((path, attributes)) = self.route(network, domain.version)
                && let Some(imported) =
                    (PolicyRoute { protocol: protocol(domain.version), network, attributes })
                        .through(&domain.config.policies.import)
            {
                route.group = *groups
                    .entry(&path.next_hops)
                    .or_insert_with(|| batch.add_group(0, next_hops(path, domain)));
                (route.metric, route.tag) = (imported.metric, imported.tag);
            }
            batch.extend([route]);
        }
        (!batch.is_empty()).then_some(batch)
    }
}

/// The protocol's name in policies.
pub(crate) fn protocol(version: Version) -> &'static str {
    ["ospf4", "ospf6"][version]
}

/// A path's next hops for the RIB. It has none for our own networks, which it knows as connected.
fn next_hops(path: &Path, domain: &Domain) -> Vec<NextHop> {
    if path.next_hops.is_empty() {
        return vec![NextHop::via(domain.version.unspecified())];
    }
    let known = path
        .next_hops
        .iter()
        .filter_map(|hop| Some((hop.gateway, domain.interfaces.get(&hop.interface)?)));
    let next_hops = known
        .map(|(gateway, interface)| Some(NextHop::on_link(gateway?, &interface.link.device.name)));
    next_hops.collect::<Option<_>>().unwrap_or_default()
}
