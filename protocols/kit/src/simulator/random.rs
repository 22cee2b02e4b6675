//! Seeded random networks, and a naive model of the routes that an interior protocol must find.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::{Impairments, LinkId, RouterId, Simulator};
use crate::routes::NextHop;
use crate::{Protocol, Version};

pub struct RandomLink {
    pub id: LinkId,
    /// The routers on the link, each with its cost of sending there.
    pub costs: BTreeMap<RouterId, u32>,
    pub is_up: bool,
}

/// A connected network whose links join two to four routers, and lose and reorder packets.
pub struct RandomNetwork<P: Protocol> {
    pub simulator: Simulator<P>,
    pub routers: Vec<RouterId>,
    pub links: Vec<RandomLink>,
    random: StdRng,
}

impl<P: Protocol<Config: Clone>> RandomNetwork<P> {
    pub fn new(seed: u64, size: usize, costs: &RangeInclusive<u32>) -> Self {
        let (mut simulator, mut random) = (Simulator::new(seed), StdRng::seed_from_u64(seed));
        let routers: Vec<_> = (0..size).map(|_| simulator.add_router()).collect();

        let mut members: Vec<Vec<RouterId>> = Vec::new();
        for (position, &router) in routers.iter().enumerate().skip(1) {
            members.push(vec![routers[random.random_range(0..position)], router]);
        }
        for _ in 0..size / 3 {
            let count = random.random_range(2..=4);
            members.push(routers.sample(&mut random, count).copied().collect());
        }

        let lossy =
            Impairments { loss: 0.05, jitter: Duration::from_millis(20), ..Impairments::default() };
        let links = members.iter().map(|members| RandomLink {
            id: simulator.add_link(members, lossy),
            costs: members.iter().map(|&one| (one, random.random_range(costs.clone()))).collect(),
            is_up: true,
        });
        Self { links: links.collect(), simulator, routers, random }
    }

    /// The links of a router, each with the router's cost there.
    pub fn links_of(&self, router: RouterId) -> impl Iterator<Item = (&RandomLink, u32)> {
        self.links.iter().filter_map(move |link| Some((link, *link.costs.get(&router)?)))
    }

    /// Cuts or mends a link or restarts a router, several times and up to `pause` apart. Then the
    /// links stop losing packets, and those that are down stay down.
    pub fn disturb(&mut self, times: usize, pause: Duration) {
        for _ in 0..times {
            self.simulator.run_for(pause.mul_f64(self.random.random()));
            if self.random.random_ratio(1, 3) {
                let router = self.random.random_range(0..self.routers.len());
                self.simulator.restart(self.routers[router]);
            } else {
                let link = self.random.random_range(0..self.links.len());
                let link = &mut self.links[link];
                link.is_up = !link.is_up;
                self.simulator.set_link_up(link.id, link.is_up);
            }
        }
        for link in &self.links {
            self.simulator.set_impairments(link.id, Impairments::default());
        }
    }

    /// The cost from a router to each that it can reach, with the first links and routers of all
    /// the shortest paths. It relaxes every link until nothing changes.
    pub fn distances(&self, from: RouterId) -> BTreeMap<RouterId, ModelRoute> {
        let mut known = BTreeMap::from([(from, ModelRoute::default())]);
        loop {
            let before = known.clone();
            for link in self.links.iter().filter(|link| link.is_up) {
                for (near, cost) in &link.costs {
                    let Some(path) = known.get(near).cloned() else { continue };
                    for &far in link.costs.keys().filter(|&far| far != near) {
                        let mut path = ModelRoute { cost: path.cost + cost, ..path.clone() };
                        path.first_hops.extend((*near == from).then_some((link.id, far)));
                        known.entry(far).and_modify(|old| old.offer(&path)).or_insert(path);
                    }
                }
            }
            if known == before {
                return known;
            }
        }
    }

    /// The best route from a router to each link that it can reach and is not on.
    pub fn expected_routes(&self, from: RouterId) -> BTreeMap<LinkId, ModelRoute> {
        let (distances, mut routes) = (self.distances(from), BTreeMap::new());
        for link in self.links.iter().filter(|link| link.is_up && !link.costs.contains_key(&from)) {
            for (router, cost) in &link.costs {
                let Some(path) = distances.get(router) else { continue };
                let route = ModelRoute { cost: path.cost + cost, ..path.clone() };
                routes
                    .entry(link.id)
                    .and_modify(|old: &mut ModelRoute| old.offer(&route))
                    .or_insert(route);
            }
        }
        routes
    }

    /// The routes that a router's core has for the links that it is not on, in the model's terms.
    pub fn installed_routes(
        &self,
        from: RouterId,
        version: Version,
    ) -> BTreeMap<LinkId, ModelRoute> {
        let topology = &self.simulator.topology;
        let first_hop = |next_hop: &NextHop| {
            let link = topology.link_named(from, &next_hop.vif.as_ref()?.interface)?;
            Some((link, topology.holder(link, next_hop.gateway)?))
        };
        let far_links =
            self.links.iter().filter(|link| !(link.is_up && link.costs.contains_key(&from)));
        let routes = far_links.filter_map(|link| {
            let route = self.simulator.routes(from).get(&link.id.subnet(version))?;
            let first_hops = route.next_hops.iter().filter_map(first_hop).collect();
            Some((link.id, ModelRoute { cost: route.metric, first_hops }))
        });
        routes.collect()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ModelRoute {
    pub cost: u32,
    pub first_hops: BTreeSet<(LinkId, RouterId)>,
}

impl ModelRoute {
    fn offer(&mut self, other: &Self) {
        if other.cost < self.cost {
            *self = other.clone();
        } else if other.cost == self.cost {
            self.first_hops.extend(&other.first_hops);
        }
    }
}
