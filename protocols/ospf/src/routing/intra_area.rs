//! One area's shortest-path tree, and the routes to its networks (section 16.1).

use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use foldhash::HashMap;
use ipnet::IpNet;
use kit::{Version, spf};

use super::{Hop, Internal, Path, PathType, Route, virtual_links};
use crate::database::Scope;
use crate::domain::Domain;
use crate::origination::links;
use crate::wire::{
    AreaId, Body, Function, LinkKind, LinkStateId, Options, Prefix, PrefixOptions, RouterFlags,
    RouterId, RouterLink,
};

/// Networks come first, as [`spf::shortest_paths`] needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Vertex {
    /// In version 2 the Link State ID alone names a network, and the router is zero.
    Network(RouterId, LinkStateId),
    Router(RouterId),
}

impl Vertex {
    fn behind(link: &RouterLink) -> Self {
        match link.kind {
            LinkKind::Transit => Self::Network(link.neighbour, link.neighbour_interface),
            LinkKind::PointToPoint | LinkKind::Virtual => Self::Router(link.neighbour),
        }
    }
}

/// What an area's LSAs say of one vertex.
#[derive(Default)]
pub(super) struct Node {
    flags: RouterFlags,
    /// Whether paths may lead through it, and not only to it.
    is_transit: bool,
    pub links: Vec<RouterLink>,
    attached: Vec<RouterId>,
    pub prefixes: Vec<Prefix>,
}

pub(super) type Graph = HashMap<Vertex, Node>;

fn read_graph(area: AreaId, domain: &Domain) -> Graph {
    let (mut graph, bodies) =
        (Graph::default(), |function| domain.database.bodies(Scope::Area(area), function, None));
    for (lsa, body) in bodies(Function::Router)
        .chain(bodies(Function::Network))
        .chain(bodies(Function::IntraAreaPrefix))
    {
        match body {
            // Version 3 may spread a router's links over several LSAs, and the first has its flags.
            Body::Router { flags, options, links, stubs } if options.contains(Options::V6) => {
                let first =
                    || Node { flags, is_transit: options.contains(Options::R), ..Node::default() };
                let node = graph.entry(Vertex::Router(lsa.router)).or_insert_with(first);
                node.links.extend(links);
                node.prefixes.extend(stubs);
            }
            Body::Network { network, routers, .. } => {
                let node = graph
                    .entry(Vertex::Network([RouterId(0), lsa.router][domain.version], lsa.id))
                    .or_default();
                node.is_transit = true;
                node.attached.extend(routers);
                node.prefixes.extend(network.map(|network| Prefix::new(network, 0)));
            }
            Body::IntraAreaPrefix { router, network, prefixes } if router == lsa.router => {
                if let Some(node) = graph.get_mut(
                    &network.map_or(Vertex::Router(router), |id| Vertex::Network(router, id)),
                ) {
                    node.prefixes.extend(
                        prefixes.into_iter().filter(|one| !one.options.contains(PrefixOptions::NU)),
                    );
                }
            }
            _ => {}
        }
    }
    graph
}

struct Calculation<'a> {
    area: AreaId,
    domain: &'a Domain,
    graph: &'a Graph,
    table: &'a Internal,
}

impl Calculation<'_> {
    /// The link by which a router leads back to a vertex.
    fn link_back(&self, router: RouterId, to: Vertex) -> Option<&RouterLink> {
        self.graph
            .get(&Vertex::Router(router))?
            .links
            .iter()
            .find(|link| Vertex::behind(link) == to)
    }

    fn is_two_way(&self, router: RouterId, link: &RouterLink) -> bool {
        match Vertex::behind(link) {
            Vertex::Router(neighbour) => {
                self.link_back(neighbour, Vertex::Router(router)).is_some()
            }
            network @ Vertex::Network(..) => {
                self.graph.get(&network).is_some_and(|node| node.attached.contains(&router))
            }
        }
    }

    /// Our own edges come from the interfaces, so a lost link counts before our new LSA may be sent.
    fn first_edges(&self, edges: &mut Vec<(Vertex, Path)>) {
        for interface in self.domain.in_area(self.area) {
            for link in links::router_links(interface)
                .iter()
                .filter(|link| self.is_two_way(self.domain.router_id(), link))
            {
                let hop = |gateway| Some(Rc::from([Hop { interface: interface.link.id, gateway }]));
                let next_hops = match link.kind {
                    LinkKind::Transit => hop(None),
                    LinkKind::PointToPoint => interface
                        .neighbours
                        .get(&link.neighbour)
                        .and_then(|one| hop(Some(one.address))),
                    LinkKind::Virtual => self
                        .table
                        .virtual_links
                        .get(&link.neighbour)
                        .map(|(_, path)| Rc::clone(&path.next_hops)),
                };
                edges.extend(next_hops.map(|next_hops| {
                    (Vertex::behind(link), Path { cost: link.metric.into(), next_hops })
                }));
            }
        }
    }

    /// A router's address on a network that we are on too (section 16.1.1).
    fn gateway(&self, hop: Hop, router: RouterId, link_back: &RouterLink) -> Option<IpAddr> {
        if self.domain.version == Version::V4 {
            return Some(Ipv4Addr::from_bits(link_back.local).into());
        }
        let mut lsas =
            self.domain.database.bodies(Scope::Link(hop.interface), Function::Link, Some(router));
        match lsas.find(|(lsa, _)| lsa.id.0 == link_back.local) {
            Some((_, Body::Link { address, .. })) => Some(address.into()),
            _ => Some(self.domain.interfaces.get(&hop.interface)?.neighbours.get(&router)?.address),
        }
    }

    fn edges(&self, vertex: Vertex, path: &Path, edges: &mut Vec<(Vertex, Path)>) {
        if vertex == Vertex::Router(self.domain.router_id()) {
            return self.first_edges(edges);
        }
        let Some(node) = self.graph.get(&vertex).filter(|node| node.is_transit) else { return };
        if let Vertex::Router(router) = vertex {
            let links = node.links.iter().filter(|link| self.is_two_way(router, link));
            return edges
                .extend(links.map(|link| (Vertex::behind(link), path.plus(link.metric.into()))));
        }

        for &router in &node.attached {
            let Some(link_back) = self.link_back(router, vertex) else { continue };
            let mut path = path.clone();
            if path.next_hops.iter().any(|hop| hop.gateway.is_none()) {
                let through = |&hop: &Hop| {
                    Some(Hop {
                        gateway: Some(
                            hop.gateway.or_else(|| self.gateway(hop, router, link_back))?,
                        ),
                        ..hop
                    })
                };
                let mut next_hops: Vec<_> = path.next_hops.iter().filter_map(through).collect();
                next_hops.sort_unstable();
                next_hops.dedup();
                path.next_hops = next_hops.into();
            }
            edges.extend((!path.next_hops.is_empty()).then_some((Vertex::Router(router), path)));
        }
    }
}

pub(super) fn calculate(table: &mut Internal, area: AreaId, domain: &Domain) {
    let (graph, root) = (read_graph(area, domain), Vertex::Router(domain.router_id()));
    let calculation = Calculation { area, domain, graph: &graph, table };
    let tree =
        spf::shortest_paths(root, |vertex, path, edges| calculation.edges(vertex, path, edges));
    let route = |path| Route { kind: PathType::IntraArea, area, path };

    let mut networks: Vec<(IpNet, Path)> = Vec::new();
    for interface in domain.in_area(area) {
        let next_hops = Rc::from([Hop { interface: interface.link.id, gateway: None }]);
        let own = links::own_prefixes(interface).into_iter();
        networks.extend(own.map(|own| {
            (own.network, Path { cost: own.metric.into(), next_hops: Rc::clone(&next_hops) })
        }));
    }
    for (vertex, path) in tree.iter().filter(|&(&vertex, _)| vertex != root) {
        let Some(node) = graph.get(vertex) else { continue };
        networks.extend(
            node.prefixes.iter().map(|prefix| (prefix.network, path.plus(prefix.metric.into()))),
        );
        if let Vertex::Router(router) = *vertex
            && !node.flags.is_empty()
        {
            table.routers.insert((router, area), (route(path.clone()), node.flags));
        }
        if node.flags.contains(RouterFlags::V) {
            table.transit_areas.insert(area);
        }
    }
    for (network, path) in networks {
        table.offer(network, route(path));
    }
    virtual_links::find(table, area, (&graph, &tree), domain);
}
