//! BGP's features on a running router, with BIRD as its peers.

use crate::peering::*;

#[test]
fn a_password_must_be_the_same_on_both_sides_whoever_connects() {
    let lab = lab!();
    let password = "a&b=$(c) %41;";
    for (ours, theirs) in [("passive", ""), ("", "passive;")] {
        let peer = format!("{RIGHT} peer 10.0.2.2 {{ md5-password wrong; {ours} }}");
        let router = boot(&lab.router, &config(&peer, ""));
        let failures = || {
            let hosts = [&lab.router, &lab.right]
                .map(|host| host.run("nstat -saz TcpExtTCPMD5Failure").unwrap());
            hosts.concat()
        };
        let before = failures();
        let _bird = far_bird(&lab, &format!("password \"{password}\"; {theirs}"));
        eventually("a refused segment", || failures() != before);
        assert!(crate::peering::peer(&router, "10.0.2.2")["session"].is_null());
        expect_shown(&router, "show bgp peers 10.0.2.2", "MD5 password set");
        router
            .commit(&format!("protocols bgp peer 10.0.2.2 md5-password \"{password}\""), "")
            .unwrap();
        expect_far_in_xdp(&lab, &router);
    }
}

#[test]
fn ttl_security_refuses_a_peer_whose_segments_could_come_from_afar() {
    let lab = lab!();
    let router = boot(
        &lab.router,
        &config(&format!("{RIGHT} peer 10.0.2.2 {{ ttl-security 1; passive }}"), ""),
    );
    let bird = far_bird(&lab, "");
    expect_text(&router, "Last error", || bird.ask("show protocols all xorpedo").unwrap());
    assert_eq!(peer(&router, "10.0.2.2")["sessions"], 0);
    drop(bird);
    let _bird = far_bird(&lab, "ttl security;");
    expect_far_in_xdp(&lab, &router);
}

#[test]
fn a_reflected_route_follows_the_interior_route_to_its_next_hop() {
    let lab = lab!();
    let peers = "route-reflector cluster-id 9.9.9.9
        peer 10.0.2.2 { as 65001; client }  peer 10.0.1.2 as 65001";
    let router = boot(&lab.router, &config(peers, ""));
    let routes = "protocol static { ipv4; route 198.18.0.0/15 blackhole; route 0.0.0.0/0 blackhole { bgp_next_hop = 10.0.2.2; }; }";
    let far = session("2.2", 65001, "", "").replacen(
        "export all;",
        "export filter { if net.len > 0 then bgp_next_hop = 10.9.9.9; accept; };",
        1,
    );
    let _far = Bird::start(&lab.right, &(far + routes)).unwrap();
    let near = session("1.2", 65001, "", "gateway recursive;").replace("direct;", "");
    let near = Bird::start(&lab.left, &near).unwrap();
    // BGP's own default route must not do for that.
    expect_route(&lab.router, "0.0.0.0/0", "via 10.0.2.2");
    expect_shown(
        &router,
        "show bgp routes 198.18.0.0/15",
        "unusable: no interior route leads to its next hop",
    );
    for next_hop in ["10.0.2.3", "10.0.2.4"] {
        router
            .commit(&format!("protocols static route 10.9.9.0/24 next-hop {next_hop}"), "")
            .unwrap();
        expect_route(&lab.router, "198.18.0.0/15", &format!("via {next_hop}"));
    }
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Xdp));
    expect_shown(&router, "show route 198.18.0.0/15", "ibgp 200");
    expect_sent(
        &router,
        &near,
        "198.18.0.0/15",
        "BGP.next_hop: 10.9.9.9 BGP.local_pref: 100 BGP.originator_id: 10.0.2.2 BGP.cluster_list: 9.9.9.9",
    );
    router.commit("", "protocols static").unwrap();
    expect_sent(&router, &near, "198.18.0.0/15", "");
    expect_route(&lab.router, "198.18.0.0/15", "");
}

#[test]
fn equal_paths_share_the_traffic_and_a_dead_link_ends_one_at_once() {
    let lab = lab!();
    let third = lab.third_host().unwrap();
    let router = boot(&lab.router, &config(&format!("{RIGHT} peer 10.0.3.2 as 65003"), THIRD_PORT));
    let _birds = [
        far_bird(&lab, ""),
        Bird::start(&third, &(session("3.2", 65003, "", "") + FAR_ROUTES)).unwrap(),
    ];
    let expected = "from 10.0.2.2, best: it has a lower router identifier";
    expect_shown(&router, "show bgp routes 198.18.0.1", expected);
    router.commit("protocols bgp multipath 2", "").unwrap();
    expect_route(
        &lab.router,
        "198.18.0.0/15",
        "nexthop via 10.0.2.2 dev r1 weight 1 nexthop via 10.0.3.2",
    );
    expect_shown(&router, "show bgp routes", "198.18.0.0/15 multipath 10.0.3.2 10.0.3.2 - - 65003");
    expect_agreement(&router);
    third.ip("link set eth0 down").unwrap();
    expect_shown(&router, "show bgp peers 10.0.3.2", "its link is down");
    expect_shown(
        &router,
        "show bgp routes 198.18.0.1",
        "from 10.0.2.2, best: the only usable path",
    );
    expect_far_in_xdp(&lab, &router);
}

#[test]
fn a_cut_link_moves_traffic_to_the_backup_path_without_waiting_for_bgp() {
    let lab = lab!();
    let third = lab.third_host().unwrap();
    third.ip("route add local 198.18.0.0/15 dev lo").unwrap();
    let router = boot(&lab.router, &config(&format!("{RIGHT} peer 10.0.3.2 as 65003"), THIRD_PORT));
    let _birds = [
        far_bird(&lab, ""),
        Bird::start(&third, &(session("3.2", 65003, "", "") + FAR_ROUTES)).unwrap(),
    ];
    expect_shown(&router, "show route 198.18.0.0/15 detail", "10.0.3.2");
    expect_route(&lab.router, "198.18.0.0/15", "via 10.0.2.2");

    let bgp = router.pids().unwrap()["bgp"];
    kill(bgp, Signal::SIGSTOP);
    lab.right.ip("link set eth0 down").unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Xdp));
    expect_route(&lab.router, "198.18.0.0/15", "via 10.0.3.2");
    assert_eq!(router.pids().unwrap()["bgp"], bgp);

    kill(bgp, Signal::SIGCONT);
    expect_shown(&router, "show bgp routes 198.18.0.1", "from 10.0.3.2, best");
    expect_agreement(&router);
}

#[test]
fn the_shell_shows_limits_clears_and_disables_peerings() {
    let lab = lab!();
    let peers = format!(
        "{RIGHT} peer 10.0.2.2 prefix-limit maximum 1\npeer 10.0.1.2 {{ as 65003; description \"the left\" }}"
    );
    let router = boot(&lab.router, &config(&peers, ""));
    let (far, near) = (far_bird(&lab, ""), near_bird(&lab, 65003, "enable as4 off;"));
    expect_shown(&router, "show bgp peers", "10.0.2.2 65002 Idle (held for");
    expect_text(&router, "Maximum number of prefixes reached", || {
        far.ask("show protocols").unwrap()
    });
    router.commit("", "protocols bgp peer 10.0.2.2 prefix-limit").unwrap();
    expect_sent(&router, &near, "198.18.0.0/15", "BGP.as_path: 65001 65002");
    expect_shown(&router, "show bgp peers", "0 0 1 the left");
    expect_shown(&router, "show bgp peers detail", "IPv6 routes 1 received, 1 accepted");
    expect_shown(
        &router,
        "show bgp peers 10.0.1.2 advertised",
        "198.18.0.0/15 - 10.0.1.1 - - - 65001 65002",
    );
    assert_eq!(
        json(&router, "show bgp peers 10.0.2.2 received")["routes"][1]["prefix"],
        "2001:2::/48"
    );

    let count = |address, key: &str| peer(&router, address)[key].as_u64().unwrap();
    for (how, address, key) in [
        ("in", "10.0.2.2", "updates_received"),
        ("out", "10.0.1.2", "updates_sent"),
        ("", "10.0.2.2", "sessions"),
    ] {
        let before = count(address, key);
        assert_eq!(xorpsh(&router, &format!("clear bgp {address} {how}")), "Cleared 1 peering.\n");
        eventually(key, || count(address, key) > before);
    }
    router.commit("protocols bgp peer 10.0.2.2 disable", "").unwrap();
    expect_sent(&router, &near, "198.18.0.0/15", "");
    expect_shown(&router, "show bgp peers", "Idle (disabled)");
    assert_eq!(count("10.0.1.2", "sessions"), 1);
}

#[test]
fn a_wrong_setting_is_refused_and_leaves_the_peering_alone() {
    let lab = lab!();
    let router = boot(&lab.router, &config(RIGHT, ""));
    let _bird = far_bird(&lab, "");
    expect_far_in_xdp(&lab, &router);
    let _taken = lab.router.enter(|| Ok(std::net::TcpListener::bind("127.0.0.1:1179")?)).unwrap();
    let cases = [
        ("peer router.example as 1", "is not an IP address"),
        ("peer fe80::1 as 1", "link-local"),
        ("peer 10.0.2.2 as 0", "is not an AS number"),
        ("peer 10.0.2.2 client", "must be in our AS"),
        ("peer 10.0.2.2 local-ip 2001:db8:2::1", "different families"),
        ("peer 10.0.2.2 local-port 1179", "cannot listen on 0.0.0.0:1179"),
        (
            "peer 10.0.2.2 { holdtime 30; import nothing }",
            "peer 10.0.2.2 import: there is no policy-statement \"nothing\"",
        ),
        ("{ local-as 70000; enable-4byte-as-numbers false }", "needs enable-4byte-as-numbers"),
        ("damping", "damping is not implemented"),
    ];
    for (change, error) in cases {
        assert_has(
            &router.commit(&format!("protocols bgp {change}"), "").unwrap_err().to_string(),
            error,
        );
    }
    router.commit("protocols bgp external-distance 33", "").unwrap();
    expect_shown(&router, "show route 198.18.0.1", "ebgp 33");
    assert_eq!(peer(&router, "10.0.2.2")["sessions"], 1);
}

#[test]
fn our_next_hop_follows_the_interfaces_addresses_without_a_new_session() {
    let lab = lab!();
    let export = "policy policy-statement out term own from protocol connected";
    let router = boot(&lab.router, &config(&format!("export out\n{RIGHT}"), export));
    let bird = far_bird(&lab, "");
    expect_sent(&router, &bird, "2001:db8:1::/64", "BGP.next_hop: 2001:db8:2::1 ");

    let vif = "interfaces interface r1 vif r1 address";
    let new = format!("{vif} 2001:db8:2::999 prefix-length 64");
    router.commit(&new, &format!("{vif} 2001:db8:2::1")).unwrap();
    expect_sent(&router, &bird, "2001:db8:1::/64", "BGP.next_hop: 2001:db8:2::999 ");
    assert_eq!(peer(&router, "10.0.2.2")["sessions"], 1);
}

#[test]
fn the_longest_description_is_shown_whole() {
    let lab = lab!();
    let description = "d".repeat(65_536);
    let peer = format!("peer 10.0.2.2 {{ as 65002; passive; description {description} }}");
    let router = boot(&lab.router, &config(&peer, ""));
    for command in ["show bgp peers", "show bgp peers detail", "show bgp peers | json"] {
        assert!(xorpsh(&router, command).contains(&description), "{command}");
    }
}

#[test]
fn a_peer_on_an_interface_that_is_not_configured_gets_that_interfaces_addresses_as_next_hops() {
    let lab = lab!();
    let third = lab.third_host().unwrap();
    let by_hand = "link set r2 up
        address add 10.0.3.1/24 dev r2
        address add 2001:db8:3::1/64 dev r2 nodad";
    lab.router.ip(by_hand).unwrap();
    let peers = format!("{RIGHT} peer 10.0.3.2 {{ as 65003; ipv6-unicast true }}");
    let router = boot(&lab.router, &config(&peers, ""));
    let _far = far_bird(&lab, "");
    let bird = Bird::start(&third, &session("3.2", 65003, "", "")).unwrap();

    expect_sent(&router, &bird, "198.18.0.0/15", "BGP.next_hop: 10.0.3.1");
    expect_sent(&router, &bird, "2001:2::/48", "BGP.next_hop: 2001:db8:3::1 fe80::");
}
