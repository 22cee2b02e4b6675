//! Random networks of speakers in the kit's simulator.

#![cfg(test)]

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use bgp::Bgp;
use bgp::config::{Config, Identity, Neighbour, SessionSettings, Transport};
use ipnet::IpNet;
use kit::routes::RedistributedRoute;
use kit::simulator::{Impairments, LinkId, RouterId, Simulator};
use policy_eval::{AsNumber, Block, Clause, Compiler, Definitions, Filter, Term};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// Longer than the hold time, the restart time and the longest wait between connections together.
const QUIET_TIME: Duration = Duration::from_mins(3);

struct Link {
    id: LinkId,
    ends: [u8; 2],
    is_up: bool,
}

/// Router `n` is in AS `n + 1`, and may originate `20.0.n.0/24`.
struct Network {
    simulator: Simulator<Bgp>,
    random: StdRng,
    routers: Vec<RouterId>,
    links: Vec<Link>,
    origins: BTreeSet<u8>,
}

fn prefix(router: u8) -> IpNet {
    IpNet::new_assert(Ipv4Addr::new(20, 0, router, 0).into(), 24)
}

fn export_static() -> Filter {
    let clause = Clause { operator: ":".to_owned(), value: "static".to_owned() };
    let term = Term::from([(Block::From, [("protocol".to_owned(), clause)].into())]);
    let mut definitions = Definitions::default();
    definitions.statements.entry("out".to_owned()).or_default().terms =
        vec![("own".to_owned(), term)];
    Compiler::new(&definitions).filter("out").unwrap()
}

fn neighbour(own: Identity, address: IpAddr, asn: AsNumber, interval: Duration) -> Neighbour {
    let transport = Transport {
        local: None,
        device: None,
        local_port: 179,
        peer_port: 179,
        password: None,
        max_hops: None,
    };
    Neighbour {
        terms: SessionSettings {
            own,
            address,
            asn,
            transport,
            hold_seconds: 30,
            families: [true, false],
        },
        description: String::new(),
        disabled: false,
        passive: false,
        delay_open: Duration::ZERO,
        client: false,
        prefix_limit: None,
        next_hops: [None; 2],
        import: Some(Filter::default()),
        export: Some(export_static()),
        interval,
    }
}

impl Network {
    /// A random tree with some further links.
    fn new(seed: u64) -> Self {
        let (mut simulator, mut random) = (Simulator::new(seed), StdRng::seed_from_u64(seed));
        let count = random.random_range(3..=10_u8);
        let routers: Vec<_> = (0..count).map(|_| simulator.add_router()).collect();

        let mut pairs = BTreeSet::new();
        for router in 1..count {
            for _ in 0..random.random_range(1..=2) {
                pairs.insert([random.random_range(0..router), router]);
            }
        }
        let links = pairs.into_iter().map(|ends| {
            let impairments = Impairments {
                loss: random.random_range(0.0..0.2),
                delay: Duration::from_millis(random.random_range(1..50)),
                jitter: Duration::from_millis(random.random_range(0..200)),
            };
            let id = simulator.add_link(&ends.map(|end| routers[usize::from(end)]), impairments);
            Link { id, ends, is_up: true }
        });
        let links = links.collect();

        let mut network = Self { simulator, random, routers, links, origins: BTreeSet::new() };
        for router in 0..count {
            network.configure(router);
            network.toggle_origin(router);
        }
        network
    }

    fn id(&self, router: u8) -> RouterId {
        self.routers[usize::from(router)]
    }

    /// Each router that shares a link with `router`, with its address and whether the link is up.
    fn neighbours(&self, router: u8) -> Vec<(u8, IpAddr, bool)> {
        let own = self.links.iter().filter(|link| link.ends.contains(&router));
        let far_end = |link: &Link| {
            let other = link.ends[usize::from(link.ends[0] == router)];
            (other, self.simulator.address(self.id(other), link.id), link.is_up)
        };
        own.map(far_end).collect()
    }

    fn configure(&mut self, router: u8) {
        let asn = |router: u8| AsNumber(u32::from(router) + 1);
        let own =
            Identity { id: Ipv4Addr::new(1, 1, 1, router), asn: asn(router), four_byte: true };
        let interval = Duration::from_secs(self.random.random_range(0..3));
        let peers = self.neighbours(router).into_iter();
        let config = Config {
            multipath: 64,
            restart_seconds: self.random.random_bool(0.5).then_some(20),
            neighbours: peers
                .map(|(other, address, _)| (address, neighbour(own, address, asn(other), interval)))
                .collect(),
            ..Config::default()
        };
        self.simulator.configure(self.id(router), config);
    }

    fn toggle_origin(&mut self, router: u8) {
        let is_announced = self.origins.insert(router) || !self.origins.remove(&router);
        let next_hop = Ipv4Addr::UNSPECIFIED.into();
        let route = RedistributedRoute { protocol: "static".into(), next_hop, metric: 1, tag: 0 };
        self.simulator.set_other_route(
            self.id(router),
            prefix(router),
            is_announced.then_some(route),
        );
    }

    /// Has one thing go wrong or change, and lets too little time pass for the network to recover.
    fn disturb(&mut self) {
        let router = self.random.random_range(0..self.routers.len()).try_into().unwrap();
        let link = self.random.random_range(0..self.links.len());
        let link = &mut self.links[link];
        match self.random.random_range(0..6) {
            0 | 1 => self.simulator.reset_connections(link.id),
            2 => {
                link.is_up = !link.is_up;
                self.simulator.set_link_up(link.id, link.is_up);
            }
            3 => self.simulator.restart(self.id(router)),
            4 => self.configure(router),
            _ => self.toggle_origin(router),
        }
        self.simulator.run_for(Duration::from_millis(self.random.random_range(0..1500)));
    }

    /// The number of links from each router that can reach `origin`, by a breadth-first search.
    fn distances(&self, origin: u8) -> BTreeMap<u8, usize> {
        let (mut distances, mut queue) = (BTreeMap::from([(origin, 0)]), VecDeque::from([origin]));
        while let Some(router) = queue.pop_front() {
            for (other, _, is_up) in self.neighbours(router) {
                if is_up && !distances.contains_key(&other) {
                    distances.insert(other, distances[&router] + 1);
                    queue.push_back(other);
                }
            }
        }
        distances
    }

    /// For each prefix that a router can reach, every neighbour on a shortest path to it.
    fn expected_routes(&self, router: u8) -> BTreeMap<IpNet, BTreeSet<IpAddr>> {
        let routes = self.origins.iter().filter_map(|&origin| {
            let distances = self.distances(origin);
            let nearer = distances.get(&router)?.checked_sub(1)?;
            let neighbours = self.neighbours(router).into_iter();
            let on_path =
                neighbours.filter(|(other, _, is_up)| *is_up && distances[other] == nearer);
            Some((prefix(origin), on_path.map(|(_, address, _)| address).collect()))
        });
        routes.collect()
    }

    fn installed_routes(&self, router: u8) -> BTreeMap<IpNet, BTreeSet<IpAddr>> {
        let routes = self.simulator.routes(self.id(router)).iter();
        // A backup has a higher metric.
        let in_use = |one: &kit::routes::NextHop| (one.metric == 0).then_some(one.gateway);
        routes
            .map(|(&net, route)| (net, route.next_hops.iter().filter_map(in_use).collect()))
            .collect()
    }

    fn updates_sent(&self) -> u64 {
        let reports = self
            .routers
            .iter()
            .map(|&id| self.simulator.core(id).speaker().report(self.simulator.now()));
        let peers = reports.flat_map(|report| report["peers"].as_array().unwrap().clone());
        peers.map(|peer| peer["updates_sent"].as_u64().unwrap()).sum()
    }
}

#[test]
fn random_networks_with_session_losses_converge_on_the_shortest_paths() {
    for seed in 0..30 {
        let mut network = Network::new(seed);
        for round in 0..3 {
            for _ in 0..12 {
                network.disturb();
            }
            network.simulator.run_for(QUIET_TIME);
            for router in 0..network.routers.len().try_into().unwrap() {
                assert_eq!(
                    network.installed_routes(router),
                    network.expected_routes(router),
                    "seed {seed}, round {round}, router {router}"
                );
            }

            let before = network.updates_sent();
            network.simulator.run_for(Duration::from_secs(40));
            assert_eq!(network.updates_sent(), before, "seed {seed}, round {round}");
        }
    }
}
