//! Seeded random networks, with loss, reordering, partitions and restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use kit::simulator::{RandomNetwork, RouterId, validate};
use ospf::Ospf;
use serde_json::{Map, json};

use crate::network::{BACKBONE, interface, router_id, version};

for_both_versions!(small_networks_converge, a_network_of_200_routers_converges);

/// The LSAs of a router's database that come from routers which it can reach.
fn database<const IPV6: bool>(
    network: &RandomNetwork<Ospf<IPV6>>,
    router: RouterId,
    reachable: &BTreeSet<String>,
) -> Vec<String> {
    let rows = network.simulator.rows(router, "database").into_iter();
    let shared = rows.filter(|row| {
        row["type"] != "link" && reachable.contains(row["advertising_router"].as_str().unwrap())
    });
    shared
        .map(|row| {
            ["type", "id", "advertising_router", "sequence", "checksum"]
                .map(|key| row[key].to_string())
                .concat()
        })
        .collect()
}

fn converges<const IPV6: bool>(seed: u64, size: usize, settling_seconds: u64) {
    let mut network = RandomNetwork::<Ospf<IPV6>>::new(seed, size, &(1..=3));
    for router in network.routers.clone() {
        let interfaces = network.links_of(router).map(|(link, cost)| {
            let is_point_to_point =
                link.costs.len() == 2 && link.costs.values().sum::<u32>() % 2 == 0;
            (
                link.id.interface(),
                interface(if is_point_to_point { "p2p" } else { "broadcast" }, cost),
            )
        });
        let area = json!({ "interface": interfaces.collect::<Map<_, _>>() });
        let block = json!({ "router-id": router_id(router), "area": { BACKBONE: area } });
        network.simulator.configure(router, validate::<Ospf<IPV6>>(block).unwrap());
    }
    network.disturb(if size > 100 { 4 } else { 12 }, Duration::from_secs(6));
    network.simulator.run_seconds(settling_seconds);

    let mut databases = BTreeMap::new();
    for &router in network.routers.iter().step_by(size.div_ceil(20)) {
        assert_eq!(
            network.installed_routes(router, version::<IPV6>()),
            network.expected_routes(router),
            "seed {seed}, {router:?}"
        );
        let reachable: BTreeSet<_> = network.distances(router).into_keys().map(router_id).collect();
        let own = database(&network, router, &reachable);
        assert_eq!(
            *databases.entry(reachable).or_insert_with(|| own.clone()),
            own,
            "seed {seed}, {router:?}"
        );
    }
}

fn small_networks_converge<const IPV6: bool>() {
    for seed in 0..12 {
        converges::<IPV6>(seed, 4 + usize::try_from(seed).unwrap(), 40);
    }
}

fn a_network_of_200_routers_converges<const IPV6: bool>() {
    converges::<IPV6>(200, 200, 30);
}
