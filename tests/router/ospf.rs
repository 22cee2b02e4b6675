//! OSPFv2 and OSPFv3 with BIRD and FRR.

use bench::lab::THIRD_PORT;

use crate::interior::*;

const TIMERS: &str = "hello-interval 1; router-dead-interval 4; retransmit-interval 2";

/// Both versions in one area, passive towards the left and active on the given ports.
fn ospf(area: &str, link_type: &str, ports: &[&str], [settings4, settings6]: [&str; 2]) -> String {
    let (mut active4, mut active6) = (Vec::new(), Vec::new());
    for (subnet, port) in (2..).zip(ports) {
        let interface = format!("interface {port} {{ link-type {link_type}; vif {port}");
        active4.push(format!("{interface} address 10.0.{subnet}.1 {{ {TIMERS}; {settings4} }} }}"));
        active6.push(format!("{interface} {{ {TIMERS}; {settings6} }} }}"));
    }
    with_protocols(&format!(
        "ospf4 {{ router-id 10.0.2.1; export out; area {area}; interface r0 vif r0 address 10.0.1.1 passive {{ }}; {} }} }}
        ospf6 0 {{ router-id 10.0.2.1; export out; area {area}; interface r0 vif r0 passive true; {} }} }}",
        active4.join("\n"),
        active6.join("\n"),
    ))
}

const BACKBONE: &str = "0.0.0.0 { area-type normal";

fn bird(host: &Namespace, id: &str, area: &str, [settings4, settings6]: [&str; 2]) -> Bird {
    host.ip("address flush dev eth0 secondary").unwrap();
    let protocol = |version, channel, settings| {
        format!(
            "protocol kernel {{ {channel} {{ export where source != RTS_STATIC; }}; }}
            protocol ospf {version} {{ tick 1; {channel} {{ import all; export where source = RTS_STATIC; }};
                area {area} interface \"eth0\" {{ hello 1; dead 4; wait 2; retransmit 2; {settings} }}; }}; }}"
        )
    };
    let protocols = [protocol("v2", "ipv4", settings4), protocol("v3", "ipv6", settings6)].concat();
    Bird::start(host, &format!("router id {id}; {FAR_ROUTES} protocol bfd {{ interface \"*\" {{ interval 200 ms; }}; }} {protocols}")).unwrap()
}

#[test]
fn bird_learns_announces_and_withdraws_routes_with_keys() {
    let lab = lab!();
    let keys = ["authentication md5 3 password sh4red", "authentication key 300 password sh4red"];
    let router = boot(&lab.router, &ospf(BACKBONE, "broadcast", &["r1"], keys));
    let key = |id, algorithm| {
        format!(
            "authentication cryptographic; password \"sh4red\" {{ id {id}; algorithm {algorithm}; }};"
        )
    };
    let bird = bird(&lab.right, "10.0.2.2", "0 {", [&key(3, "keyed md5"), &key(3, "hmac sha256")]);
    expect_shown(&router, "show ospf6 neighbor", "we have no current key 3");
    xorpsh(
        &router,
        "configure\nedit protocols ospf6 0 area 0.0.0.0 interface r1 vif r1 authentication\nrename key 300 to key 3\ncommit",
    );

    expect_far_in_xdp(&lab, &router);
    for (own, redistributed) in NEAR_NETWORKS.into_iter().zip(STATIC_NETWORKS) {
        expect_in_bird(&router, &bird, own, "I (150/11)");
        expect_in_bird(&router, &bird, redistributed, "E1 (150/13) [4d]");
    }
    for protocol in ["ospf4", "ospf6"] {
        expect_shown(&router, &format!("show {protocol} neighbor 10.0.2.2"), "r1 Full 10.0.2.2 1");
        expect_shown(
            &router,
            &format!("show {protocol} database external detail"),
            "metric: 10000",
        );
        expect_shown(&router, &format!("show {protocol} database summary"), "0.0.0.0 router 2");
        expect_shown(
            &router,
            &format!("show {protocol} interface"),
            "r0 0.0.0.0 broadcast Passive",
        );
        expect_shown(&router, &format!("show {protocol} route"), "external-2");
        xorpsh(&router, &format!("clear {protocol} database"));
    }
    expect_far_in_xdp(&lab, &router);
    expect_withdrawals(&lab, &router, &bird);
}

#[test]
fn equal_paths_are_all_used_and_bfd_takes_a_failed_one_out() {
    let lab = lab!();
    let third = lab.third_host().unwrap();
    let config =
        ospf("0.0.0.1 { area-type nssa", "p2p", &["r1", "r2"], ["bfd { interval 200 }"; 2])
            + THIRD_PORT;
    let router = boot(&lab.router, &config);
    let _birds = [(&lab.right, "10.0.2.2"), (&third, "10.0.3.2")]
        .map(|(host, id)| bird(host, id, "1 { nssa;", ["type ptp; bfd;"; 2]));
    for network in FAR_NETWORKS {
        expect_route(&lab.router, network, "dev r1 weight 1");
        expect_route(&lab.router, network, "dev r2 weight 1");
    }
    expect_agreement(&router);

    expect_bfd_up(&router, 4);
    silence_bfd(&lab);
    eventually("both adjacencies to end", || {
        router.log().matches("its BFD session is down").count() >= 2
    });
}

#[test]
fn a_restart_under_retention_loses_no_packet() {
    let lab = lab!();
    let config = ospf(BACKBONE, "broadcast", &["r1"], [""; 2]) + RETENTION;
    let router = boot(&lab.router, &config);
    let _bird = bird(&lab.right, "10.0.2.2", "0 {", [""; 2]);
    expect_far_in_xdp(&lab, &router);
    for network in NEAR_NETWORKS.into_iter().chain(STATIC_NETWORKS) {
        expect_route(&lab.right, network, "dev eth0");
    }
    let is_back =
        |router: &Router| router.log().matches("the graceful restart is complete").count() == 2;
    let router = expect_hitless_restart(&lab, router, &config, is_back);
    xorpsh(
        &router,
        "configure\ndelete fea unicast-forwarding4 forwarding-entries\ndelete fea unicast-forwarding6 forwarding-entries\ncommit",
    );
}

#[test]
fn frr_exchanges_routes_in_both_versions() {
    let lab = lab!();
    let router = boot(
        &lab.router,
        &ospf(BACKBONE, "broadcast", &["r1"], ["authentication simple-password plain", ""]),
    );
    lab.right.ip("address flush dev eth0 secondary").unwrap();
    let ospfd = "interface eth0\nip ospf area 0\nip ospf hello-interval 1\nip ospf dead-interval 4
        ip ospf authentication\nip ospf authentication-key plain
        router ospf\nospf router-id 10.0.2.2\nredistribute kernel";
    let ospf6d = "interface eth0\nipv6 ospf6 area 0.0.0.0\nipv6 ospf6 hello-interval 1\nipv6 ospf6 dead-interval 4
        router ospf6\nospf6 router-id 10.0.2.2\nredistribute kernel";
    let _frr = far_frr(&lab, &[("ospfd", ospfd), ("ospf6d", ospf6d)]);
    expect_far_in_xdp(&lab, &router);
    for network in NEAR_NETWORKS.into_iter().chain(STATIC_NETWORKS) {
        expect_route(&lab.right, network, "dev eth0");
    }
}

#[test]
fn an_unnumbered_link_carries_bgp_whose_next_hop_resolves_over_ospf() {
    let lab = lab!();
    lab.right.ip("address flush dev eth0 to 10.0.2.0/24\naddress add 10.9.9.9/32 dev eth0\naddress add 10.8.8.8/32 dev lo").unwrap();
    let protocols = format!(
        "ospf4 {{ router-id 10.0.1.1; area 0.0.0.0 {{ interface r0 vif r0 address 10.0.1.1 passive {{ }}
            interface r1 {{ link-type p2p; vif r1 address 10.0.1.1 {{ {TIMERS} }} }} }} }}
        bgp {{ bgp-id 10.0.1.1; local-as 65001; peer 10.8.8.8 {{ as 65001; local-ip 10.0.1.1 }} }}"
    );
    let router = boot(
        &lab.router,
        &with_protocols(&protocols).replace("address 10.0.2.1 { prefix-length: 24 }", ""),
    );
    let ospfd = "interface eth0\nip ospf area 0\nip ospf network point-to-point\nip ospf hello-interval 1\nip ospf dead-interval 4
        interface lo\nip ospf area 0\nrouter ospf\nospf router-id 10.8.8.8";
    let bgpd = "router bgp 65001\nno bgp network import-check\nneighbor 10.0.1.1 remote-as 65001\nneighbor 10.0.1.1 timers connect 1
        neighbor 10.0.1.1 update-source 10.8.8.8\naddress-family ipv4 unicast\nnetwork 198.18.0.0/15";
    let _frr = Frr::start(&lab.right, &[("ospfd", ospfd), ("bgpd", bgpd)]).unwrap();
    expect_route(&lab.router, FAR_NETWORKS[0], "via 10.9.9.9 dev r1");
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Xdp));
}
