//! IS-IS in the simulator.

#![cfg(test)]

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;
use isis::Isis;
use kit::simulator::{LinkId, RandomNetwork, RouterId, Simulator, validate};
use kit::{Event, Protocol, Version};
use serde_json::{Value, json};

fn system_id(router: RouterId) -> String {
    format!("0000.0000.{:04x}", router.index() + 1)
}

/// A router's block with the template's defaults, in area 49.0001.
fn block(router: RouterId) -> Value {
    json!({ "net": format!("49.0001.{}.00", system_id(router)), "hostname": "r", "ipv4": true, "ipv6": true, "lsp-lifetime": 1200, "lsp-mtu": 1492 })
}

fn interface(link_type: &str, metric: u32) -> Value {
    json!({ "vif": { "v": {
        "link-type": link_type, "level": "level-1-2", "metric": metric, "priority": 64,
        "hello-interval": 3, "hello-multiplier": 4, "hello-padding": true, "passive": false,
    }}})
}

/// Routers in a row, whose configurations a test edits as JSON.
struct Chain<const ROUTERS: usize> {
    simulator: Simulator<Isis>,
    routers: [RouterId; ROUTERS],
    links: Vec<LinkId>,
    blocks: [Value; ROUTERS],
}

impl<const ROUTERS: usize> Chain<ROUTERS> {
    /// The links are broadcast and point-to-point in turn.
    fn new() -> Self {
        let mut simulator = Simulator::new(1);
        let (routers, links) = simulator.add_chain();
        let mut blocks = routers.map(block);
        for (number, link) in links.iter().enumerate() {
            for block in &mut blocks[number..number + 2] {
                block["interface"][link.interface()] =
                    interface(["broadcast", "p2p"][number % 2], 10);
            }
        }
        Self { simulator, routers, links, blocks }
    }

    fn vif(&mut self, router: usize, link: usize) -> &mut Value {
        &mut self.blocks[router]["interface"][format!("eth{link}")]["vif"]["v"]
    }

    fn set_area(&mut self, router: usize, area: &str) {
        self.blocks[router]["net"] =
            format!("{area}.{}.00", system_id(self.routers[router])).into();
    }

    fn commit(&mut self) {
        for (&router, block) in self.routers.iter().zip(&self.blocks) {
            self.simulator.configure(router, validate::<Isis>(block.clone()).unwrap());
        }
        self.simulator.run_seconds(30);
    }

    fn metric(&self, router: usize, network: IpNet) -> Option<u32> {
        self.simulator.routes(self.routers[router]).get(&network).map(|route| route.metric)
    }

    /// A router's metrics for a link's subnets of both families.
    fn metrics(&self, router: usize, link: usize) -> [Option<u32>; 2] {
        Version::BOTH.map(|version| self.metric(router, self.links[link].subnet(version)))
    }
}

fn converges(seed: u64, size: usize) {
    let mut network = RandomNetwork::<Isis>::new(seed, size, &(1..=3));
    for router in network.routers.clone() {
        let mut block = block(router);
        block["level"] =
            ["level-2", "level-1-2", "level-1"][usize::try_from(seed % 3).unwrap()].into();
        block["multi-topology"] = (seed % 2 == 1).into();
        for (link, cost) in network.links_of(router) {
            let is_point_to_point =
                link.costs.len() == 2 && link.costs.values().sum::<u32>() % 2 == 0;
            block["interface"][link.id.interface()] =
                interface(if is_point_to_point { "p2p" } else { "broadcast" }, cost);
        }
        network.simulator.configure(router, validate::<Isis>(block).unwrap());
    }
    network.disturb(if size > 100 { 4 } else { 12 }, Duration::from_secs(6));
    network.simulator.run_seconds(40);

    let mut databases = BTreeMap::new();
    for &router in network.routers.iter().step_by(size.div_ceil(20)) {
        for version in Version::BOTH {
            assert_eq!(
                network.installed_routes(router, version),
                network.expected_routes(router),
                "seed {seed}, {router:?}"
            );
        }
        let reachable: BTreeSet<_> = network.distances(router).into_keys().map(system_id).collect();
        let rows = network.simulator.rows(router, "database").into_iter();
        let live = rows.filter(|row| {
            row["lifetime"] != 0 && reachable.contains(row["system_id"].as_str().unwrap())
        });
        let own: Vec<_> = live
            .map(|row| {
                ["level", "lsp_id", "sequence", "checksum"].map(|key| row[key].to_string()).concat()
            })
            .collect();
        assert_eq!(
            *databases.entry(reachable).or_insert_with(|| own.clone()),
            own,
            "seed {seed}, {router:?}"
        );
    }
}

#[test]
fn small_random_networks_converge() {
    for seed in 0..12 {
        converges(seed, 4 + usize::try_from(seed).unwrap());
    }
}

#[test]
fn a_random_network_of_200_routers_converges() {
    converges(204, 200);
}

#[test]
fn an_area_leaves_by_the_attached_bit_unless_routes_are_leaked() {
    let mut chain = Chain::<4>::new();
    chain.blocks[0]["level"] = "level-1".into();
    chain.commit();
    let default =
        |chain: &Chain<4>| Version::BOTH.map(|version| chain.metric(0, version.default_route()));
    assert_eq!((chain.metrics(0, 2), default(&chain)), ([Some(30); 2], [None; 2]));

    chain.set_area(2, "49.0002");
    chain.set_area(3, "49.0002");
    chain.commit();
    assert_eq!(
        (chain.metrics(0, 2), default(&chain), chain.metrics(3, 0)),
        ([None; 2], [Some(10); 2], [Some(30); 2])
    );

    chain.blocks[1]["leak"] = json!({ "10.0.0.0/8": {} });
    chain.commit();
    assert_eq!(chain.metrics(0, 2), [Some(30), None]);
    let routes = chain.simulator.rows(chain.routers[0], "routes");
    assert!(routes.iter().any(|row| row["network"] == "10.0.2.0/24" && row["type"] == "leaked"));
}

#[test]
fn a_new_system_identifier_replaces_the_old_one() {
    let mut chain = Chain::<3>::new();
    chain.commit();
    chain.blocks[1]["net"] = "49.0001.aaaa.bbbb.cccc.00".into();
    chain.commit();
    chain.simulator.run_seconds(60);
    assert_eq!(chain.metrics(0, 1), [Some(20); 2]);
    assert!(
        chain
            .simulator
            .rows(chain.routers[0], "database")
            .iter()
            .all(|row| row["system_id"] != "0000.0000.0002")
    );
}

#[test]
fn a_mismatch_is_named() {
    type Change = fn(&mut Chain<2>);
    let cases: [(Change, &str); 7] = [
        (
            |chain| chain.blocks[1]["net"] = chain.blocks[0]["net"].clone(),
            "duplicate system identifier",
        ),
        (|chain| chain.vif(1, 0)["link-type"] = "p2p".into(), "link-type mismatch: theirs is p2p"),
        (
            |chain| chain.vif(0, 0)["authentication"] = json!({ "simple-password": "a" }),
            "it has no password or key",
        ),
        (
            |chain| {
                (chain.blocks[0]["level"], chain.blocks[1]["level"]) =
                    ("level-1".into(), "level-2".into());
            },
            "level mismatch",
        ),
        (
            |chain| {
                (chain.blocks[0]["ipv4"], chain.blocks[1]["ipv6"]) = (false.into(), false.into());
            },
            "family mismatch",
        ),
        (
            |chain| chain.simulator.set_mtu(chain.routers[0], chain.links[0], 1400),
            "needs an lsp-mtu of at most 1397",
        ),
        (
            |chain| {
                chain.blocks[0]["level"] = "level-1".into();
                chain.set_area(1, "49.0002");
            },
            "area mismatch: theirs is 49.0002, ours is 49.0001",
        ),
    ];
    for (change, fault) in cases {
        let mut chain = Chain::<2>::new();
        change(&mut chain);
        chain.commit();
        let notes = chain.simulator.notes(chain.routers[0], "adjacencies");
        assert!(notes.contains(fault), "{fault}: {notes}");
        assert!(
            chain
                .simulator
                .rows(chain.routers[0], "adjacencies")
                .iter()
                .all(|row| row["state"] != "Up"),
            "{fault}"
        );
    }
}

#[test]
fn keys_roll_over_and_lsps_are_refreshed() {
    let mut chain = Chain::<3>::new();
    let keys = json!({
        "md5": { "1": { "password": "old", "end-time": "2030-01-01.00:20" } },
        "key": { "2": { "algorithm": "hmac-sha-256", "password": "new", "start-time": "2030-01-01.00:02" } },
    });
    for (router, link) in [(0, 0), (1, 0), (1, 1), (2, 1)] {
        chain.vif(router, link)["authentication"] = keys.clone();
        chain.blocks[router]["area-authentication"] = keys.clone();
        chain.blocks[router]["domain-authentication"] = keys.clone();
    }
    chain.commit();
    chain.simulator.run_seconds(2500);
    assert_eq!(chain.metrics(0, 1), [Some(20); 2]);
    assert!(
        chain
            .simulator
            .rows(chain.routers[1], "adjacencies")
            .iter()
            .all(|row| row["seconds_in_state"].as_u64().unwrap() > 2500)
    );
}

#[test]
fn prefixes_fill_the_fragments_and_the_rest_are_reported() {
    let mut chain = Chain::<2>::new();
    for router in 0..2 {
        chain.simulator.set_mtu(chain.routers[router], chain.links[0], 576);
        (chain.blocks[router]["lsp-mtu"], chain.blocks[router]["level"]) =
            (512.into(), "level-2".into());
    }
    chain.blocks[1]["export"] = "static".into();
    let network = |number: u32| format!("2001:2::{number:x}/128").parse().unwrap();
    for number in 0..6000 {
        chain.simulator.set_static_route(chain.routers[1], network(number), true);
    }
    chain.commit();
    let learned = chain.simulator.routes(chain.routers[0]).len();
    assert!(learned > 5000);
    assert_eq!(
        chain.simulator.notes(chain.routers[1], "database"),
        format!("Our level 2 LSPs have no room for {} prefixes.", 6000 - learned)
    );

    // The fragments from before the restart come back to their originator, which purges them.
    chain.simulator.restart(chain.routers[1]);
    for number in 100..6000 {
        chain.simulator.set_static_route(chain.routers[1], network(number), false);
    }
    chain.simulator.run_seconds(40);
    assert_eq!(chain.simulator.routes(chain.routers[0]).len(), 100);
}

#[test]
fn an_overloaded_router_carries_no_transit_until_bgp_has_converged() {
    let mut chain = Chain::<4>::new();
    chain.blocks[1]["overload"] = json!({ "wait-for-bgp": true });
    for block in &mut chain.blocks {
        block["level"] = "level-2".into();
    }
    chain.commit();
    assert_eq!((chain.metrics(0, 1), chain.metrics(0, 2)), ([Some(20); 2], [None; 2]));
    chain.simulator.call(chain.routers[1], |core, cx| core.handle(Event::Converged, cx));
    chain.simulator.run_seconds(2);
    assert_eq!(chain.metrics(0, 2), [Some(30); 2]);
}

#[test]
fn a_graceful_restart_changes_no_other_routers_routes() {
    let mut chain = Chain::<5>::new();
    chain.commit();
    // Router 1 is the designated system of its LAN, and router 2 is not.
    for restarting in [1, 2] {
        let before = chain.routers.map(|router| chain.simulator.routes(router).clone());
        chain.simulator.restart_gracefully(chain.routers[restarting], Duration::from_mins(2));
        for _ in 0..3000 {
            chain.simulator.run_for(Duration::from_millis(10));
            for router in (0..5).filter(|&router| router != restarting) {
                assert_eq!(
                    *chain.simulator.routes(chain.routers[router]),
                    before[router],
                    "router {router}"
                );
            }
        }
        assert_eq!(*chain.simulator.routes(chain.routers[restarting]), before[restarting]);
    }
}
