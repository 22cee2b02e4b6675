//! BIRD, FRR and `GoBGP` as peers: routes in both directions and families, and traffic in XDP.

use std::process::Stdio;

use crate::peering::*;

/// Announces the router's own networks, marked so that the peer can show what it has understood.
const EXPORT: &str = "policy policy-statement out term own {
    from protocol connected
    then { community-add \"65001:7,65001:8:9\"; med 42; accept }
}";
const OWN: [&str; 2] = ["10.0.1.0/24", "2001:db8:1::/64"];

fn boot_with_peers(lab: &Lab, peers: &str) -> Router {
    boot(&lab.router, &config(&format!("export out\n{peers}"), EXPORT))
}

fn daemon(lab: &Lab, program: &str, flags: &str) -> Process {
    let mut command = lab.right.command(program);
    Process::spawn(command.args(flags.split(' ')).stdout(Stdio::null()).stderr(Stdio::null()))
        .unwrap()
}

#[test]
fn bird_exchanges_both_families_over_either() {
    let lab = lab!();
    let over_ipv6 = session("2.2", 65002, "", "next hop self;")
        .replace("local 10.0.2.2", "local 2001:db8:2::2")
        .replace("neighbor 10.0.2.1", "neighbor 2001:db8:2::1")
        .replacen("next hop self;", "next hop address 10.0.2.2;", 1)
        .replace("next hop self;", "");
    for (address, session) in
        [("10.0.2.2", session("2.2", 65002, "", "")), ("2001:db8:2::2", over_ipv6)]
    {
        let router = boot_with_peers(&lab, &RIGHT.replace("10.0.2.2", address));
        let bird = Bird::start(&lab.right, &(session + FAR_ROUTES)).unwrap();
        expect_far_in_xdp(&lab, &router);
        expect_sent(
            &router,
            &bird,
            OWN[0],
            "BGP.as_path: 65001 BGP.next_hop: 10.0.2.1 BGP.med: 42",
        );
        expect_sent(&router, &bird, OWN[1], "BGP.next_hop: 2001:db8:2::1 fe80::ff:fe00:201");
        expect_sent(
            &router,
            &bird,
            OWN[1],
            "BGP.community: (65001,7) BGP.large_community: (65001, 8, 9)",
        );
        expect_shown(&router, "show route 198.18.0.1", "198.18.0.0/15 ebgp 20 0 10.0.2.2 via r1");
        assert_has(&router.log(), "no import policy, so it can send us any route");
        bird.ask("disable far6").unwrap();
        expect_route(&lab.router, "2001:2::/48", "");
        expect_agreement(&router);
    }
}

#[test]
fn frr_exchanges_both_families_with_a_four_byte_as() {
    let lab = lab!();
    let peers = "peer 10.0.2.2 as 4200000002
        peer 2001:db8:2::2 { as 4200000002; ipv4-unicast false; ipv6-unicast true }";
    let router = boot_with_peers(&lab, peers);
    let settings = "router bgp 4200000002
        bgp router-id 10.0.2.2
        no bgp ebgp-requires-policy
        no bgp network import-check
        neighbor 10.0.2.1 remote-as 65001
        neighbor 10.0.2.1 timers connect 1
        neighbor 2001:db8:2::1 remote-as 65001
        neighbor 2001:db8:2::1 timers connect 1
        neighbor 2001:db8:2::1 update-source 2001:db8:2::2
        address-family ipv4 unicast
        network 198.18.0.0/15
        exit-address-family
        address-family ipv6 unicast
        neighbor 2001:db8:2::1 activate
        network 2001:2::/48
        exit-address-family\n";
    let mut frr = bench::lab::Frr::start(&lab.right, &[("bgpd", settings)]).unwrap();
    expect_far_in_xdp(&lab, &router);
    for (family, prefix) in ["ipv4", "ipv6"].into_iter().zip(OWN) {
        let show = || frr.ask(&format!("show bgp {family} unicast {prefix}")).unwrap();
        expect_text(&router, "Community: 65001:7 Large Community: 65001:8:9", show);
        expect_route(&lab.right, prefix, "proto 186");
    }
    expect_shown(&router, "show bgp routes 2001:2::1", "AS path 4200000002");
    frr.daemons[0].stop().unwrap();
    expect_route(&lab.router, "198.18.0.0/15", "");
}

#[test]
fn gobgp_exchanges_both_families() {
    let lab = lab!();
    let router = boot_with_peers(&lab, RIGHT);
    let settings = r#"[global.config]
        as = 65002
        router-id = "10.0.2.2"
        [[neighbors]]
        config = { neighbor-address = "10.0.2.1", peer-as = 65001 }
        afi-safis = [{ config = { afi-safi-name = "ipv4-unicast" } }, { config = { afi-safi-name = "ipv6-unicast" } }]"#;
    let files = files(&[("gobgpd.toml", settings)]);
    let flags = format!(
        "-f {}/gobgpd.toml --pprof-disable --api-hosts 127.0.0.1:50051",
        files.path().display()
    );
    let _gobgpd = daemon(&lab, "gobgpd", &flags);
    let gobgp = |words: &str| lab.right.run(&format!("gobgp -u 127.0.0.1 {words}"));
    eventually("GoBGP", || gobgp("neighbor 10.0.2.1").is_ok());
    gobgp("global rib add -a ipv4 198.18.0.0/15 nexthop 10.0.2.2 large-community 1:2:3").unwrap();
    gobgp("global rib add -a ipv6 2001:2::/48 nexthop 2001:db8:2::2").unwrap();
    expect_far_in_xdp(&lab, &router);
    for (family, prefix) in ["ipv4", "ipv6"].into_iter().zip(OWN) {
        let show = || gobgp(&format!("global rib -a {family} {prefix}")).unwrap();
        expect_text(
            &router,
            "{Med: 42} {Communities: 65001:7} {LargeCommunity: [ 65001:8:9]}",
            show,
        );
    }
    expect_shown(&router, "show bgp routes 198.18.0.0/15", "Large communities 1:2:3");
    gobgp("global rib del -a ipv4 198.18.0.0/15").unwrap();
    expect_route(&lab.router, "198.18.0.0/15", "");
}
