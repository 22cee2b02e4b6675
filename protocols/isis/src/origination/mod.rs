//! The LSPs that this router announces, for itself and for the LANs where it is designated.

mod fragments;

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use kit::policy::{Redistributed, is_routable};
use kit::spf::Backoff;
use kit::{Context, Version};

use crate::circuit::Circuit;
use crate::config::Config;
use crate::domain::Domain;
use crate::routing::{MAX_PATH_METRIC, Origin, Routing};
use crate::wire::{
    self, Element, IsReach, LSP_HEADER_LENGTH, Level, Levels, LspFlags, LspId, LspSummary, NodeId,
    PrefixReach, Topology, authentication,
};
use fragments::Fragments;

/// The first fragment keeps this much for the area, the families, an address and the host name.
const IDENTITY_LENGTH: usize = 100;

/// What an LSP says.
#[derive(Clone, PartialEq, Eq)]
struct Contents {
    flags: LspFlags,
    tlvs: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Origination {
    pub redistributed: Redistributed,
    /// This keeps a flapping link from flooding the network with LSPs.
    pub backoff: Backoff,
    /// How many prefixes each level has no room for.
    pub left_out: [usize; 2],
    fragments: BTreeMap<(Level, NodeId), Fragments>,
    /// What our LSPs said when we last made them.
    announced: BTreeMap<(Level, LspId), Contents>,
}

/// The elements that must be in a system's first fragment.
fn identity(domain: &Domain, is_overloaded: bool, is_attached: [bool; 2]) -> Vec<Element> {
    let config = &domain.config;
    let mut elements = vec![Element::area(&config.area)];
    elements.extend(config.families().map(Element::family));
    if config.multi_topology {
        elements.extend(config.families().map(|version| {
            Element::topology(config.topology(version), is_overloaded, is_attached[version])
        }));
    }
    let addresses =
        domain.circuits.values().flat_map(|circuit| &circuit.device.addresses).map(IpNet::addr);
    elements.extend(
        addresses
            .filter(|&address| address.is_ipv4() && is_routable(address.into()))
            .max()
            .map(Element::address),
    );
    elements.extend((!config.hostname.is_empty()).then(|| Element::hostname(&config.hostname)));
    elements
}

/// Our links to the neighbours and LANs of one level.
fn links(level: Level, domain: &Domain) -> impl Iterator<Item = Element> {
    let config = &domain.config;
    let topologies: BTreeSet<_> =
        config.families().map(|version| config.topology(version)).collect();
    let link = move |circuit: &Circuit, topology| {
        let adjacency =
            circuit.up(level).find(|one| circuit.is_in_topology(one, topology, config))?;
        let neighbour = if circuit.is_point_to_point() {
            adjacency.system.into()
        } else {
            circuit.lan_ids[level]?
        };
        Some(Element::neighbour(IsReach { topology, neighbour, metric: circuit.config.metric }))
    };
    topologies.into_iter().flat_map(move |topology| {
        domain.circuits.values().filter_map(move |circuit| link(circuit, topology))
    })
}

fn prefix(network: IpNet, (metric, is_down): (u32, bool), config: &Config) -> Option<Element> {
    let version = config.families().find(|&version| version == Version::of(network.addr()))?;
    Some(Element::prefix(PrefixReach {
        topology: config.topology(version),
        network,
        metric,
        is_down,
    }))
}

/// The networks of our interfaces. One of level 1 is the area's, and so belongs in level 2 too.
fn networks(level: Level, domain: &Domain) -> impl Iterator<Item = Element> {
    let circuits = domain
        .circuits
        .values()
        .filter(move |circuit| level == Level::Two || circuit.config.levels.has(level));
    circuits.flat_map(|circuit| {
        let own = circuit
            .device
            .addresses
            .iter()
            .map(IpNet::trunc)
            .filter(|&network| is_routable(network));
        own.filter_map(|network| prefix(network, (circuit.config.metric, false), &domain.config))
    })
}

impl Origination {
    /// The other level's routes and the redistributed ones, as one level gets them.
    fn routes(&self, level: Level, domain: &Domain, routing: &Routing) -> BTreeSet<Element> {
        let (config, mut prefixes) = (&domain.config, BTreeMap::new());
        for (&network, route) in routing.routes.iter().filter(|_| config.levels == Levels::Both) {
            let crosses = match level {
                Level::One => {
                    route.origin == Origin::Level2
                        && config.leak.iter().any(|leaked| leaked.contains(&network))
                }
                Level::Two => route.origin == Origin::Level1,
            };
            prefixes.extend(crosses.then_some((network, (route.path.cost, level == Level::One))));
        }
        for network in self.redistributed.networks() {
            let exported = self.redistributed.export(network, &config.policies.export);
            prefixes.extend(
                exported.map(|route| (network, (route.metric.min(MAX_PATH_METRIC), false))),
            );
        }
        prefixes.into_iter().filter_map(|(network, route)| prefix(network, route, config)).collect()
    }

    /// What each of our LSPs of one level is to say.
    fn wanted(
        &mut self,
        level: Level,
        domain: &Domain,
        routing: &Routing,
        is_overloaded: bool,
        cx: &Context,
    ) -> BTreeMap<LspId, Contents> {
        let (config, own) = (&domain.config, NodeId::from(domain.config.system));
        let local = links(level, domain).chain(networks(level, domain)).collect();
        let mut nodes = BTreeMap::from([(own, [local, self.routes(level, domain, routing)])]);
        for circuit in
            domain.circuits.values().filter(|circuit| circuit.is_designated(level, config.system))
        {
            let members = circuit.up(level).map(|one| one.system).chain([config.system]);
            let members = members.map(|system| {
                Element::neighbour(IsReach {
                    topology: Topology::STANDARD,
                    neighbour: system.into(),
                    metric: 0,
                })
            });
            nodes.insert(
                NodeId { pseudonode: circuit.pseudonode, ..own },
                [members.collect(), BTreeSet::new()],
            );
        }
        self.fragments.retain(|&(other, node), _| other != level || nodes.contains_key(&node));

        let is_attached = routing
            .is_attached
            .map(|is_attached| is_attached && level == Level::One && !is_overloaded);
        let in_standard_topology = config
            .families()
            .any(|version| is_attached[version] && config.topology(version) == Topology::STANDARD);
        let plain =
            LspFlags { is_level_2_router: config.levels.has(Level::Two), ..LspFlags::default() };
        let room = config.lsp_mtu.saturating_sub(
            LSP_HEADER_LENGTH
                + authentication::blank_tlv(config.authentication(level), cx.wall_clock).len(),
        );

        let (mut wanted, mut left_out) = (BTreeMap::new(), 0);
        for (node, elements) in nodes {
            let fragments = self.fragments.entry((level, node)).or_default();
            left_out += fragments.update(elements, [room.saturating_sub(IDENTITY_LENGTH), room]);
            for (number, elements) in (0..=u8::MAX)
                .zip(&fragments.all)
                .filter(|(number, elements)| *number == 0 || !elements.is_empty())
            {
                let (flags, first) = if (node, number) == (own, 0) {
                    (
                        LspFlags { is_attached: in_standard_topology, is_overloaded, ..plain },
                        identity(domain, is_overloaded, is_attached),
                    )
                } else {
                    (plain, Vec::new())
                };
                wanted.insert(
                    node.fragment(number),
                    Contents { flags, tlvs: wire::pack(first.iter().chain(elements)) },
                );
            }
        }
        if std::mem::replace(&mut self.left_out[level], left_out) == 0 && left_out > 0 {
            tracing::error!(
                "the 256 LSPs of level {} are full, so some prefixes are not announced",
                level.number()
            );
        }
        wanted
    }

    /// Has every LSP made again at the next update, as a new key needs.
    pub(crate) fn forget_announced(&mut self) {
        self.announced.clear();
    }

    /// Brings our LSPs into line with what they are to say. That also refreshes them, and outdoes or
    /// purges those from before a restart.
    pub(crate) fn update(
        &mut self,
        domain: &mut Domain,
        routing: &Routing,
        is_overloaded: bool,
        cx: &Context,
    ) {
        for level in domain.config.levels.each() {
            let wanted = self.wanted(level, domain, routing, is_overloaded, cx);
            let stored: Vec<_> = domain.databases[level].of_system(domain.config.system).collect();
            for id in stored.into_iter().filter(|id| !wanted.contains_key(id)) {
                self.announced.remove(&(level, id));
                domain.purge(level, id, cx);
            }

            for (id, contents) in wanted {
                let stored = domain.databases[level].lsps.get(&id);
                let is_fresh = stored
                    .is_some_and(|lsp| lsp.is_originated && !lsp.is_purge() && cx.now < lsp.due());
                if is_fresh && self.announced.get(&(level, id)) == Some(&contents) {
                    continue;
                }
                // At the end of the sequence space the LSP has to be gone before it starts again.
                let Some(sequence) =
                    stored.map_or(0, |lsp| lsp.summary(cx.now).sequence).checked_add(1)
                else {
                    domain.purge(level, id, cx);
                    continue;
                };
                let summary =
                    LspSummary { lifetime: domain.config.lsp_lifetime, id, sequence, checksum: 0 };
                domain.originate(level, summary, contents.flags, &contents.tlvs, cx);
                self.announced.insert((level, id), contents);
            }
        }
    }
}
