//! The routes that follow from the databases (ISO 10589, annex C, and RFC 5302).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;

use foldhash::HashMap;
use ipnet::IpNet;
use kit::Version;
use kit::policy::{Attributes, PolicyRoute, is_routable};
use kit::routes::{self, NextHop, RouteBatch, Safi};
use kit::spf::{self, Backoff};

use crate::database::{Database, Lsp};
use crate::domain::Domain;
use crate::wire::{IsReach, Level, NodeId, Topology};

/// The protocol's name in the RIB and in policies.
pub(crate) const PROTOCOL: &str = "isis";
/// A link with this metric, or a prefix with a higher one than the next, is not used (RFC 5305).
const MAX_LINK_METRIC: u32 = 0x00ff_ffff;
pub(crate) const MAX_PATH_METRIC: u32 = 0xfe00_0000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Hop {
    pub circuit: u32,
    /// Only the path to a LAN that we are on has no gateway.
    pub gateway: Option<IpAddr>,
}

type Path = spf::Path<Hop>;

/// Where a route is from, with the preferred first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Origin {
    Level1,
    Level2,
    /// A level 1 route that has been leaked from level 2.
    Leaked,
    /// The default route to the nearest router that is attached to other areas.
    Attached,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub origin: Origin,
    pub path: Path,
}

/// A node as [`spf::shortest_paths`] needs it, with the LANs first.
type Vertex = (bool, NodeId);

fn vertex(node: NodeId) -> Vertex {
    (node.pseudonode == 0, node)
}

/// The calculation for one level and one family.
struct Calculation<'a> {
    domain: &'a Domain,
    database: &'a Database,
    level: Level,
    version: Version,
    topology: Topology,
}

impl Calculation<'_> {
    /// A LAN's links are for all topologies, and stand in the standard one.
    fn links(&self, node: NodeId) -> impl Iterator<Item = &IsReach> {
        let topology = if node.pseudonode == 0 { self.topology } else { Topology::STANDARD };
        self.database
            .fragments(node)
            .flat_map(|tlvs| &tlvs.neighbours)
            .filter(move |link| link.topology == topology)
    }

    /// Whether a node takes part, and has a link back to another.
    fn leads_back(&self, node: NodeId, to: NodeId) -> bool {
        let takes_part = self
            .database
            .first_fragment(node)
            .is_some_and(|first| node.pseudonode != 0 || first.tlvs.families[self.version]);
        takes_part && self.links(node).any(|link| link.neighbour == to)
    }

    /// A system's overload bit and attached bit in this topology.
    fn bits(&self, first: &Lsp) -> (bool, bool) {
        let own = first
            .tlvs
            .topologies
            .iter()
            .find(|one| one.0 == self.topology && one.0 != Topology::STANDARD);
        own.map_or(
            (first.flags.is_overloaded, first.flags.is_attached),
            |&(_, overload, attached)| (overload, attached),
        )
    }

    /// Our own edges come from the adjacencies, so a lost link counts before our new LSP is made.
    fn first_edges(&self, root: NodeId, edges: &mut Vec<(Vertex, Path)>) {
        for (&index, circuit) in &self.domain.circuits {
            let path = |gateway| Path {
                cost: circuit.config.metric,
                next_hops: Rc::from([Hop { circuit: index, gateway }]),
            };
            let edge = match circuit.up(self.level).next() {
                Some(only) if circuit.is_point_to_point() => {
                    let gateway = circuit.gateway(only, self.version).filter(|_| {
                        circuit.is_in_topology(only, self.topology, &self.domain.config)
                    });
                    gateway.map(|gateway| (only.system.into(), path(Some(gateway))))
                }
                _ => circuit.lan_ids[self.level].map(|lan| (lan, path(None))),
            };
            edges.extend(
                edge.filter(|&(node, _)| self.leads_back(node, root))
                    .map(|(node, path)| (vertex(node), path)),
            );
        }
    }

    /// The path to a system on a LAN, which is the gateway if we are on that LAN too.
    fn across_lan(&self, path: &Path, to: NodeId) -> Option<Path> {
        if path.next_hops.iter().all(|hop| hop.gateway.is_some()) {
            return Some(path.clone());
        }
        let through = |hop: &Hop| {
            let circuit = self.domain.circuits.get(&hop.circuit)?;
            let gateway = || {
                circuit.gateway(
                    circuit.up(self.level).find(|one| one.system == to.system)?,
                    self.version,
                )
            };
            Some(Hop { gateway: Some(hop.gateway.or_else(gateway)?), ..*hop })
        };
        let next_hops: BTreeSet<_> = path.next_hops.iter().filter_map(through).collect();
        (!next_hops.is_empty())
            .then(|| Path { cost: path.cost, next_hops: next_hops.into_iter().collect() })
    }

    fn tree(&self) -> HashMap<Vertex, Path> {
        let root = NodeId::from(self.domain.config.system);
        let mut tree = spf::shortest_paths(vertex(root), |(is_system, node), path, edges| {
            if node == root {
                return self.first_edges(root, edges);
            }
            if is_system
                && self.database.first_fragment(node).is_none_or(|first| self.bits(first).0)
            {
                return;
            }
            for link in self.links(node).filter(|link| {
                link.metric < MAX_LINK_METRIC && self.leads_back(link.neighbour, node)
            }) {
                let path = if is_system {
                    Some(path.clone())
                } else {
                    self.across_lan(path, link.neighbour)
                };
                edges.extend(path.map(|path| (vertex(link.neighbour), path.plus(link.metric))));
            }
        });
        tree.retain(|&(is_system, node), _| is_system && node != root);
        tree
    }
}

fn offer(routes: &mut BTreeMap<IpNet, Route>, network: IpNet, route: Route) {
    let known = routes.entry(network).or_insert_with(|| route.clone());
    match (route.origin, route.path.cost).cmp(&(known.origin, known.path.cost)) {
        std::cmp::Ordering::Less => *known = route,
        std::cmp::Ordering::Equal => known.path.merge(&route.path),
        std::cmp::Ordering::Greater => {}
    }
}

#[derive(Default)]
pub(crate) struct Routing {
    pub routes: BTreeMap<IpNet, Route>,
    /// Whether level 2 leads to another area, for each family.
    pub is_attached: [bool; 2],
    pub backoff: Backoff,
    pub runs: u64,
    /// The prefixes of each family whose routes the RIB has yet to get.
    pub for_rib: [BTreeSet<IpNet>; 2],
}

impl Routing {
    pub(crate) fn calculate(&mut self, domain: &Domain) {
        let (config, mut routes) = (&domain.config, BTreeMap::new());
        self.is_attached = [false; 2];
        // Level 2 comes first, since a router that is attached itself needs no default route.
        for (version, level) in
            config.families().flat_map(|version| [(version, Level::Two), (version, Level::One)])
        {
            let (database, topology) = (&domain.databases[level], config.topology(version));
            let calculation = Calculation { domain, database, level, version, topology };
            for ((_, node), path) in calculation.tree() {
                let Some(first) = database.first_fragment(node) else { continue };
                self.is_attached[version] |=
                    level == Level::Two && !first.tlvs.areas.contains(&config.area);
                if level == Level::One
                    && calculation.bits(first) == (false, true)
                    && !self.is_attached[version]
                {
                    offer(
                        &mut routes,
                        version.default_route(),
                        Route { origin: Origin::Attached, path: path.clone() },
                    );
                }

                let prefixes = database.fragments(node).flat_map(|tlvs| &tlvs.prefixes);
                for prefix in prefixes.filter(|one| {
                    one.topology == topology && Version::of(one.network.addr()) == version
                }) {
                    let origin = [
                        if prefix.is_down { Origin::Leaked } else { Origin::Level1 },
                        Origin::Level2,
                    ][level];
                    let path = path.plus(prefix.metric);
                    if path.cost <= MAX_PATH_METRIC && is_routable(prefix.network) {
                        offer(&mut routes, prefix.network, Route { origin, path });
                    }
                }
            }
        }
        for own in domain.circuits.values().flat_map(|circuit| &circuit.device.addresses) {
            routes.remove(&own.trunc());
        }

        let old = std::mem::replace(&mut self.routes, routes);
        let gone = old.keys().filter(|network| !self.routes.contains_key(network));
        let changed =
            self.routes.iter().filter(|&(network, route)| old.get(network) != Some(route));
        for &network in gone.chain(changed.map(|(network, _)| network)) {
            self.for_rib[Version::of(network.addr())].insert(network);
        }
        self.runs += 1;
    }

    /// Has every route offered to the RIB again, for a new import policy.
    pub(crate) fn offer_all(&mut self) {
        for &network in self.routes.keys() {
            self.for_rib[Version::of(network.addr())].insert(network);
        }
    }

    pub(crate) fn next_routes(&mut self, domain: &Domain) -> Option<RouteBatch> {
        let version =
            Version::BOTH.into_iter().find(|&version| !self.for_rib[version].is_empty())?;
        let (mut batch, mut groups) = (RouteBatch::new(version, Safi::Unicast), BTreeMap::new());
        for network in
            std::iter::from_fn(|| self.for_rib[version].pop_first()).take(RouteBatch::MAX_ROUTES)
        {
            let mut route = routes::Route::new(network, None);
            if let Some(Route { path, .. }) = self.routes.get(&network) {
                let next_hop = path
                    .next_hops
                    .first()
                    .and_then(|hop| hop.gateway)
                    .unwrap_or(version.unspecified());
                let attributes =
                    Attributes { next_hop, metric: path.cost, tag: 0, external_type: None };
                if let Some(imported) = (PolicyRoute { protocol: PROTOCOL, network, attributes })
                    .through(&domain.config.policies.import)
                {
                    let on_link = |hop: &Hop| {
                        Some(NextHop::on_link(
                            hop.gateway?,
                            &domain.circuits.get(&hop.circuit)?.device.name,
                        ))
                    };
                    let add =
                        || batch.add_group(0, path.next_hops.iter().filter_map(on_link).collect());
                    route.group = *groups.entry(&path.next_hops).or_insert_with(add);
                    (route.metric, route.tag) = (imported.metric, imported.tag);
                }
            }
            batch.extend([route]);
        }
        Some(batch)
    }
}
