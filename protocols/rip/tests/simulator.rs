//! RIP and RIPng in the simulator.

#![cfg(test)]

use std::time::Duration;

use ipnet::IpNet;
use kit::simulator::{Impairments, LinkId, RandomNetwork, RouterId, Simulator, validate};
use rip::{Rip, Ripng, Ripv2};
use serde_json::{Map, Value, json};

/// Runs RIP with the same settings on each of a router's links.
fn configure<const IPV6: bool>(
    network: &mut Simulator<Rip<IPV6>>,
    router: RouterId,
    links: &[LinkId],
    settings: &Value,
) {
    let interfaces = links.iter().map(|&link| {
        let address =
            if IPV6 { "fe80::1".to_owned() } else { network.address(router, link).to_string() };
        (link.interface(), json!({ "vif": { "v": { "address": { address: settings } } } }))
    });
    let block = json!({ "export": "static", "interface": interfaces.collect::<Map<_, _>>() });
    network.configure(router, validate::<Rip<IPV6>>(block).unwrap());
}

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

/// Two routers, of which the first redistributes 192.0.2.0/24.
fn pair(settings: &[Value; 2]) -> (Simulator<Ripv2>, [RouterId; 2], LinkId) {
    let mut network = Simulator::new(1);
    let (routers, links) = network.add_chain();
    network.set_static_route(routers[0], net("192.0.2.0/24"), true);
    for (router, settings) in routers.into_iter().zip(settings) {
        configure(&mut network, router, &links, settings);
    }
    network.run_seconds(10);
    (network, routers, links[0])
}

fn converges<const IPV6: bool>(seed: u64, prefix: IpNet) {
    let mut network = RandomNetwork::<Rip<IPV6>>::new(seed, 10, &(1..=1));
    let (routers, origin) = (network.routers.clone(), network.routers[0]);
    network.simulator.set_static_route(origin, prefix, true);
    for &router in &routers {
        let links: Vec<_> = network.links_of(router).map(|(link, _)| link.id).collect();
        configure(&mut network.simulator, router, &links, &json!({}));
    }
    network.disturb(8, Duration::from_secs(40));
    network.simulator.run_seconds(400);

    for &router in &routers[1..] {
        let expected = network
            .distances(router)
            .get(&origin)
            .map(|path| (5 + path.cost, 7, path.first_hops.len()));
        let route = network.simulator.routes(router).get(&prefix);
        assert_eq!(
            route.map(|route| (route.metric, route.tag, route.next_hops.len())),
            expected,
            "seed {seed}, {router:?}"
        );
    }
}

#[test]
fn random_networks_end_with_the_shortest_routes() {
    for seed in 0..10 {
        converges::<false>(seed, net("192.0.2.0/24"));
        converges::<true>(seed, net("2001:2::/48"));
    }
}

#[test]
fn a_withdrawal_is_triggered_and_a_silent_neighbour_times_out() {
    let (mut network, [near, far], link) = pair(&[json!({}), json!({})]);
    for is_present in [false, true] {
        network.set_static_route(near, net("192.0.2.0/24"), is_present);
        network.run_seconds(6);
        assert_eq!(network.routes(far).len(), usize::from(is_present));
    }
    // Poisoned reverse keeps the route from coming back.
    assert!(network.routes(near).is_empty());

    network.set_impairments(link, Impairments { loss: 1.0, ..Impairments::default() });
    network.run_seconds(170);
    assert_eq!(network.routes(far).len(), 1);
    network.run_seconds(12);
    assert!(network.routes(far).is_empty());
}

#[test]
fn only_agreeing_settings_exchange_routes_and_the_fault_is_named() {
    let simple = |password| json!({ "authentication": { "simple-password": password } });
    let md5 = |id: &str, password| json!({ "authentication": { "md5": { id: { "password": password } } } });
    let sha = json!({ "authentication": { "key": { "1": { "algorithm": "hmac-sha-512", "password": "a" } } } });
    let (plain, version_1) = (json!({}), json!({ "version": 1 }));
    let cases = [
        (simple("a"), simple("a"), ""),
        (md5("1", "a"), md5("1", "a"), ""),
        (sha.clone(), sha, ""),
        (version_1.clone(), version_1.clone(), ""),
        (simple("a"), simple("b"), "its simple password is not ours"),
        (md5("1", "a"), md5("1", "b"), "its key 1 is not ours"),
        (md5("2", "a"), md5("1", "a"), "we have no current key 2"),
        (plain.clone(), md5("1", "a"), "it has no password or key"),
        (version_1, plain, "version mismatch: theirs is 1, ours is 2"),
    ];
    for (first, second, fault) in cases {
        let (network, [_, far], _) = pair(&[first, second]);
        let notes = network.notes(far, "peers");
        assert!(notes.contains(fault) && notes.is_empty() == fault.is_empty(), "{fault}: {notes}");
        assert_eq!(network.routes(far).len(), usize::from(fault.is_empty()), "{fault}");
    }
}

#[test]
fn a_passive_port_learns_and_announces_nothing() {
    let passive = json!({ "passive": true });
    let (mut network, [_, far], _) = pair(&[json!({}), passive.clone()]);
    network.run_seconds(40);
    assert_eq!(network.routes(far).len(), 1);
    assert_eq!(network.rows(far, "statistics")[0]["responses_sent"], 0);

    let (network, [_, far], _) = pair(&[passive, json!({})]);
    assert!(network.routes(far).is_empty());
}

#[test]
fn a_large_table_arrives_whole() {
    let mut network = Simulator::<Ripng>::new(1);
    let ([near, far], links) = network.add_chain();
    for number in 0..3000 {
        network.set_static_route(near, net(&format!("2001:2:{number:x}::/48")), true);
    }
    for router in [near, far] {
        configure(&mut network, router, &links, &json!({}));
    }
    network.run_seconds(400);
    assert_eq!(network.routes(far).len(), 3000);
}
