//! The table against a naive model that works everything out afresh, and some cases by hand.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use xrl::Ipv4Net;
use xrl_interfaces::Ipv4;

use super::fixtures::links;
use super::*;
use crate::route::{NextHop, Port, Route, Unusable};

const PROTOCOLS: [(&str, Scope); 3] =
    [("static", Scope::Interior), ("rip", Scope::Interior), ("ebgp", Scope::Exterior)];

fn owner(protocol: &str) -> Instance {
    Instance { class: protocol.into(), name: format!("{protocol}-1") }
}

fn table() -> Table<Ipv4> {
    let mut table = Table::default();
    table.set_links(&links([true; 2]));
    for (protocol, scope) in PROTOCOLS {
        table.add_origin(protocol, scope, owner(protocol)).unwrap();
    }
    table
}

fn add(table: &mut Table<Ipv4>, protocol: &str, net: &str, gateway: &str) {
    let offer = ProtocolRoute::single(Target::Gateway(gateway.parse().unwrap()), Metric(1));
    table.set(protocol, net.parse().unwrap(), Some(&offer), Expect::Either).unwrap();
}

fn neighbour(table: &mut Table<Ipv4>, addr: &str) -> Option<String> {
    table.lookup(addr.parse().unwrap()).map(|(_, route)| route.first_neighbour().to_string())
}

fn status(table: &mut Table<Ipv4>, net: &str) -> Result<(), Unusable> {
    table.resolve_next_hops();
    table.within(net.parse().unwrap(), None).next().unwrap().1.remove(0).route.map(drop)
}

#[test]
fn a_recursive_route_follows_the_route_that_it_rests_on() {
    let mut table = table();
    add(&mut table, "ebgp", "192.0.2.0/24", "172.16.0.1");
    assert_eq!(status(&mut table, "192.0.2.0/24"), Err(Unusable::NoRoute));
    add(&mut table, "static", "172.16.0.0/16", "10.0.0.2");
    assert_eq!(neighbour(&mut table, "192.0.2.1").unwrap(), "10.0.0.2");
    add(&mut table, "rip", "172.16.0.0/24", "10.0.1.2");
    assert_eq!(neighbour(&mut table, "192.0.2.1").unwrap(), "10.0.1.2");
    table.set_links(&links([true, false]));
    assert_eq!(neighbour(&mut table, "192.0.2.1").unwrap(), "10.0.0.2");
}

#[test]
fn routes_that_rest_on_each_other_are_set_aside_and_others_do_without_them() {
    let mut table = table();
    add(&mut table, "static", "0.0.0.0/0", "10.0.0.2");
    add(&mut table, "static", "1.0.0.0/8", "2.0.0.1");
    add(&mut table, "static", "2.0.0.0/8", "1.0.0.1");
    add(&mut table, "static", "3.0.0.0/8", "1.0.0.9");
    assert_eq!(status(&mut table, "1.0.0.0/8"), Err(Unusable::Loop));
    assert_eq!(status(&mut table, "2.0.0.0/8"), Err(Unusable::Loop));
    assert_eq!(status(&mut table, "3.0.0.0/8"), Ok(()));
}

#[test]
fn a_chain_resolves_up_to_its_limit_and_no_further() {
    let mut table = table();
    add(&mut table, "static", "20.0.0.0/8", "10.0.0.2");
    for link in 21..=40 {
        add(&mut table, "static", &format!("{link}.0.0.0/8"), &format!("{}.0.0.1", link - 1));
    }
    let resolved = (21..=40).filter(|link| status(&mut table, &format!("{link}.0.0.0/8")).is_ok());
    assert_eq!(resolved.collect::<Vec<_>>(), (21..=36).collect::<Vec<_>>());
}

#[test]
fn an_interest_covers_the_widest_range_with_one_answer_and_hears_of_changes() {
    let mut table = table();
    add(&mut table, "static", "172.16.0.0/16", "10.0.0.2");
    add(&mut table, "static", "172.16.128.0/24", "10.0.0.3");
    let range = table.register_interest("bgp", "172.16.1.1".parse().unwrap()).range;
    assert_eq!(range.to_string(), "172.16.0.0/17");
    let heard = |table: &mut Table<Ipv4>| {
        let routes = table.take_interest_updates().into_iter().map(|one| one.route);
        routes
            .map(|route| route.map(|route| route.first_neighbour().to_string()))
            .collect::<Vec<_>>()
    };

    add(&mut table, "static", "172.16.200.0/24", "10.0.0.3");
    assert_eq!(heard(&mut table), []);
    add(&mut table, "static", "172.16.0.0/16", "10.0.1.2");
    assert_eq!(heard(&mut table), [Some("10.0.1.2".into())]);
    add(&mut table, "static", "172.16.5.0/24", "10.0.0.3");
    assert_eq!(heard(&mut table), [None]);
    assert!(!table.deregister_interest("bgp", range));
}

#[derive(Clone, Debug)]
enum Event {
    Set(usize, Ipv4Net, Option<ProtocolRoute<Ipv4>>),
    Links([bool; 2]),
    Distance(usize, u8),
    Restart(usize),
    /// A subscriber takes a batch of this size.
    Drain(usize),
}

/// A route as its protocol, its metric, and each path's interface and neighbour.
type Summary = (String, u32, BTreeSet<(String, Ipv4Addr)>);

fn summary(route: &Route<Ipv4>) -> Summary {
    (
        route.origin.protocol.clone(),
        route.metric.0,
        route.paths.iter().map(|path| (path.port.interface.clone(), path.neighbour)).collect(),
    )
}

struct Model {
    offers: BTreeMap<(Ipv4Net, usize), ProtocolRoute<Ipv4>>,
    distances: [u8; 3],
    up: [bool; 2],
}

type Gateways = BTreeSet<Ipv4Addr>;

impl Model {
    fn link_of(&self, addr: Ipv4Addr) -> Option<String> {
        let [10, 0, number @ (0 | 1), _] = addr.octets() else { return None };
        self.up[usize::from(number)].then(|| format!("eth{number}"))
    }

    fn in_use<'a>(
        &self,
        offer: &'a ProtocolRoute<Ipv4>,
        reached: &Gateways,
    ) -> Vec<&'a NextHop<Ipv4>> {
        let usable = offer.hops.iter().filter(|hop| match &hop.target {
            Target::Gateway(addr) => reached.contains(addr),
            Target::Interface(port, _) => self.up[usize::from(port.interface == "eth1")],
            Target::Blackhole => true,
        });
        usable
            .clone()
            .filter(|hop| usable.clone().all(|other| hop.metric <= other.metric))
            .collect()
    }

    /// The usable offers, the longest prefix first and within one the preferred.
    fn usable(&self, reached: &Gateways) -> Vec<(Ipv4Net, usize, &ProtocolRoute<Ipv4>)> {
        let mut all: Vec<_> =
            self.offers.iter().map(|(&(net, protocol), offer)| (net, protocol, offer)).collect();
        all.retain(|(_, _, offer)| !self.in_use(offer, reached).is_empty());
        all.sort_by_key(|&(net, protocol, offer)| {
            (32 - net.prefix_len(), self.distances[protocol], offer.metric, PROTOCOLS[protocol].0)
        });
        all
    }

    fn support(&self, gateway: Ipv4Addr, reached: &Gateways) -> Option<Vec<&NextHop<Ipv4>>> {
        let mut usable =
            self.usable(reached).into_iter().filter(|_| self.link_of(gateway).is_none());
        let found = usable.find(|(net, protocol, _)| {
            net.contains(&gateway) && PROTOCOLS[*protocol].1 == Scope::Interior
        });
        found.map(|(_, _, offer)| self.in_use(offer, reached))
    }

    fn leads_to(&self, from: Ipv4Addr, to: Ipv4Addr, reached: &Gateways, steps: usize) -> bool {
        let mut below = groups::gateways_of(self.support(from, reached).unwrap_or_default());
        steps > 0 && below.any(|next| next == to || self.leads_to(next, to, reached, steps - 1))
    }

    fn reached(&self) -> Gateways {
        let mut allowed: Gateways =
            self.offers.values().flat_map(|offer| groups::gateways_of(&offer.hops)).collect();
        loop {
            let mut reached = Gateways::new();
            for _ in 0..=allowed.len() {
                reached = allowed
                    .iter()
                    .copied()
                    .filter(|&one| {
                        self.link_of(one).is_some() || self.support(one, &reached).is_some()
                    })
                    .collect();
            }
            let before = allowed.len();
            allowed.retain(|&one| !reached.contains(&one) || !self.leads_to(one, one, &reached, 5));
            if allowed.len() == before {
                return reached;
            }
        }
    }

    fn paths(&self, hops: &[&NextHop<Ipv4>], reached: &Gateways) -> BTreeSet<(String, Ipv4Addr)> {
        let paths = hops.iter().flat_map(|hop| match hop.target {
            Target::Blackhole => Vec::new(),
            Target::Interface(ref port, addr) => vec![(port.interface.clone(), addr)],
            Target::Gateway(addr) if let Some(link) = self.link_of(addr) => vec![(link, addr)],
            Target::Gateway(addr) => {
                let below = self.paths(&self.support(addr, reached).unwrap(), reached).into_iter();
                below
                    .map(|(link, neighbour)| {
                        (link, if neighbour.is_unspecified() { addr } else { neighbour })
                    })
                    .collect()
            }
        });
        paths.collect()
    }

    fn winners(&self) -> BTreeMap<Ipv4Net, Summary> {
        let reached = self.reached();
        let offered = self.usable(&reached).into_iter().rev().map(|(net, protocol, offer)| {
            let hops = self.in_use(offer, &reached);
            (
                net,
                (
                    PROTOCOLS[protocol].0.to_owned(),
                    offer.metric.0 + hops[0].metric.0,
                    self.paths(&hops, &reached),
                ),
            )
        });
        let connected = [0, 1].into_iter().filter_map(|number| {
            let own = Ipv4Addr::new(10, 0, number, 1);
            Some((
                Ipv4Net::new_assert(own, 24).trunc(),
                (CONNECTED.to_owned(), 0, [(self.link_of(own)?, own)].into()),
            ))
        });
        offered.chain(connected).collect()
    }
}

fn event() -> impl Strategy<Value = Event> {
    let addresses = ["10.0.0.2", "10.0.1.2", "20.0.0.1", "20.1.0.1", "21.0.0.1"]
        .map(|addr| addr.parse::<Ipv4Addr>().unwrap());
    let address = prop::sample::select(addresses.to_vec());
    let net = (address.clone(), prop::sample::select(vec![0, 7, 8, 16, 24, 32]))
        .prop_map(|(addr, length)| Ipv4Net::new_assert(addr, length).trunc());
    let target = prop_oneof![
        8 => address.prop_map(Target::Gateway),
        1 => prop::sample::select(vec!["eth0", "eth1"]).prop_map(|name| Target::Interface(Port::new(name, name), Ipv4Addr::UNSPECIFIED)),
        1 => Just(()).prop_map(|()| Target::Blackhole),
    ];
    let hop =
        (target, 0..2_u32).prop_map(|(target, metric)| NextHop { target, metric: Metric(metric) });
    let offer = (prop::collection::vec(hop, 1..3), 0..3_u32).prop_map(|(hops, metric)| {
        ProtocolRoute { hops: hops.into(), metric: Metric(metric), tag: crate::route::Tag(0) }
    });
    prop_oneof![
        12 => (0..3_usize, net, prop::option::weighted(0.7, offer)).prop_map(|(protocol, net, offer)| Event::Set(protocol, net, offer)),
        1 => any::<[bool; 2]>().prop_map(Event::Links),
        1 => (0..3_usize, 1..4_u8).prop_map(|(protocol, distance)| Event::Distance(protocol, distance)),
        1 => (0..3_usize).prop_map(Event::Restart),
        3 => (1..4_usize).prop_map(Event::Drain),
    ]
}

/// Applies one batch to a subscriber's copy, which must hold what the batch says that it does.
fn drain(
    table: &mut Table<Ipv4>,
    name: &str,
    copy: &mut BTreeMap<Ipv4Net, Summary>,
    limit: usize,
) -> bool {
    let Some(batch) = table.next_batch(name, "", limit) else { return false };
    for Change { net, old, new } in batch.changes {
        assert_eq!(copy.remove(&net), old.as_ref().map(summary), "{net}");
        copy.extend(new.map(|route| (net, summary(&route))));
    }
    true
}

/// The copy of a subscriber that follows sets, as the FEA does.
#[derive(Default)]
struct Follower {
    routes: BTreeMap<Ipv4Net, Route<Ipv4>>,
    sets: foldhash::HashMap<crate::route::SetId, crate::route::Paths<Ipv4>>,
}

impl Follower {
    /// Takes the moves and one batch.
    fn drain(&mut self, table: &mut Table<Ipv4>, limit: usize) -> bool {
        self.sets.extend(table.begin_resolving().take_group_updates());
        let Some(batch) = table.next_batch("follower", "", limit) else { return false };
        for Change { net, new, .. } in batch.changes {
            self.routes.remove(&net);
            self.sets.extend(new.iter().map(|route| (route.set, route.paths.clone())));
            self.routes.extend(new.map(|route| (net, route)));
        }
        true
    }

    fn summaries(&self) -> BTreeMap<Ipv4Net, Summary> {
        let moved =
            |route: &Route<Ipv4>| Route { paths: self.sets[&route.set].clone(), ..route.clone() };
        self.routes.iter().map(|(&net, route)| (net, summary(&moved(route)))).collect()
    }
}

#[test]
fn stale_routes_go_at_their_first_deadline_however_often_their_protocol_dies() {
    let (mut table, start) = (table(), std::time::Instant::now());
    let seconds = std::time::Duration::from_secs;
    add(&mut table, "rip", "192.0.2.0/24", "10.0.0.2");
    for (elapsed, expected) in [(0, Some("10.0.0.2")), (9, Some("10.0.0.2")), (10, None)] {
        table.forget(&owner("rip"));
        table.add_origin("rip", Scope::Interior, owner("rip")).unwrap();
        add(&mut table, "rip", "198.18.0.0/15", "10.0.0.3");
        table.retain_for(seconds(10), start + seconds(elapsed));
        assert_eq!(neighbour(&mut table, "192.0.2.1").as_deref(), expected);
    }
    assert_eq!(neighbour(&mut table, "198.18.0.1").unwrap(), "10.0.0.3");
}

proptest! {
    #![proptest_config(Config { cases: 150, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Config::default() })]

    #[test]
    fn subscribers_end_with_the_models_winners_however_changes_and_dumps_interleave(
        events in prop::collection::vec(event(), 1..60),
        joins_at in 0..40_usize,
    ) {
        let mut table = table();
        let mut model = Model { offers: BTreeMap::new(), distances: [1, 120, 20], up: [true; 2] };
        let (mut prompt, mut slow) = (BTreeMap::new(), BTreeMap::new());
        let within: Ipv4Net = "20.0.0.0/7".parse().unwrap();
        table.subscribe(Subscription::new("prompt", "", Source::Winners, Ipv4Net::default()));
        let (mut follower, mut follows) = (Follower::default(), Subscription::new("follower", "", Source::Winners, Ipv4Net::default()));
        follows.follows_sets = true;
        table.subscribe(follows);
        for (step, event) in events.iter().enumerate() {
            if step == joins_at.min(events.len() - 1) {
                table.subscribe(Subscription::new("slow", "", Source::Winners, within));
            }
            match *event {
                Event::Set(protocol, net, ref offer) => {
                    table.set(PROTOCOLS[protocol].0, net, offer.as_ref(), Expect::Either).unwrap();
                    model.offers.remove(&(net, protocol));
                    model.offers.extend(offer.clone().map(|offer| ((net, protocol), offer)));
                }
                Event::Links(up) => {
                    table.set_links(&links(up));
                    model.up = up;
                }
                Event::Distance(protocol, distance) => {
                    table.set_distance(PROTOCOLS[protocol].0, Distance(distance)).unwrap();
                    model.distances[protocol] = distance;
                }
                Event::Restart(protocol) => {
                    let (name, scope) = PROTOCOLS[protocol];
                    table.forget(&owner(name));
                    table.add_origin(name, scope, owner(name)).unwrap();
                    table.finish(name).unwrap();
                    model.offers.retain(|key, _| key.1 != protocol);
                }
                Event::Drain(limit) => {
                    drain(&mut table, "slow", &mut slow, limit);
                    follower.drain(&mut table, limit);
                }
            }
            if step % 3 == 0 {
                while drain(&mut table, "prompt", &mut prompt, 100) {}
                prop_assert_eq!(&prompt, &model.winners(), "after step {}", step);
            }
        }
        while drain(&mut table, "slow", &mut slow, 2) {}
        while follower.drain(&mut table, 2) {}
        let mut expected = model.winners();
        prop_assert_eq!(&follower.summaries(), &expected);
        expected.retain(|net, _| within.contains(net));
        prop_assert_eq!(slow, expected);
    }
}
