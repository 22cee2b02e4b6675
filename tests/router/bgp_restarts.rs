//! BGP when it, the RIB or a peer goes away, or the forwarding plane is full.

use bench::lab::{RETENTION, Stream};

use crate::peering::*;

const BOTH: &str =
    "peer 10.0.2.2 { as 65002; ipv6-unicast true }  peer 10.0.1.2 { as 65003; ipv6-unicast true }";

fn await_both_peerings(router: &Router) {
    expect_text(router, "2 up, settled", || {
        let report = serde_json::from_str(&try_xorpsh(router, "show bgp peers | json").1);
        let report: serde_json::Value = report.unwrap_or_default();
        let up = (0..2).filter(|&index| report["peers"][index]["state"] == "Established").count();
        format!("{up} up, {}", if report["restarting"] == false { "settled" } else { "restarting" })
    });
}

#[test]
fn with_retention_no_restart_costs_a_packet_or_a_peers_route() {
    let lab = lab!();
    let settings = config(BOTH, RETENTION);
    let mut router = boot(&lab.router, &settings);
    let (far, near) =
        (far_bird(&lab, "graceful restart;"), near_bird(&lab, 65003, "graceful restart;"));
    expect_far_in_xdp(&lab, &router);
    expect_sent(&router, &near, "2001:2::/48", "65001 65002");
    // Only a route that BIRD has never lost keeps its time.
    let age = || near.ask("show route 198.18.0.0/15").unwrap();
    let (before, stream) = (age(), Stream::start(&lab).unwrap());
    for module in ["bgp", "rib", "fea"] {
        let old = router.pids().unwrap();
        kill(old[module], Signal::SIGKILL);
        eventually("a new BGP", || {
            router.pids().unwrap().get("bgp").is_some_and(|pid| *pid != old["bgp"])
        });
        await_both_peerings(&router);
    }
    assert!(router.process.stop().unwrap().success());
    let router = boot(&lab.router, &settings);
    await_both_peerings(&router);
    assert_has(&router.log(), "restarting gracefully");
    expect_agreement(&router);
    assert_eq!((stream.finish().unwrap().1, age()), (0, before), "{}", router.log());

    // What the peer withdraws while we are away goes when it has sent the rest.
    let bgp = router.pids().unwrap()["bgp"];
    kill(bgp, Signal::SIGSTOP);
    far.ask("disable far6").unwrap();
    kill(bgp, Signal::SIGKILL);
    expect_route(&lab.router, "2001:2::/48", "");

    // Taking BGP out of the configuration is no restart.
    router.commit("", "protocols bgp").unwrap();
    expect_route(&lab.router, "198.18.0.0/15", "");
    expect_sent(&router, &near, "198.18.0.0/15", "");
    router.commit("", bench::lab::RETENTION_NODES).unwrap();
}

#[test]
fn a_restarting_peers_routes_are_used_until_its_time_is_up() {
    let lab = lab!();
    let router = boot(&lab.router, &config(RIGHT, ""));
    let mut bird = far_bird(&lab, "graceful restart; graceful restart time 8;");
    expect_far_in_xdp(&lab, &router);
    bird.process.signal(Signal::SIGKILL).unwrap();
    expect_shown(&router, "show bgp routes", "198.18.0.0/15 best,stale");
    expect_far_in_xdp(&lab, &router);
    expect_route(&lab.router, "198.18.0.0/15", "");
}

#[test]
fn when_the_rib_dies_the_peers_are_told_and_all_comes_back() {
    let lab = lab!();
    let router = boot(&lab.router, &config(RIGHT, ""));
    let bird = far_bird(&lab, "");
    expect_far_in_xdp(&lab, &router);
    kill(router.pids().unwrap()["rib"], Signal::SIGKILL);
    expect_text(&router, "Received: Administrative shutdown", || bird.log());
    expect_far_in_xdp(&lab, &router);
}

#[test]
fn a_peering_whose_routes_find_no_room_is_taken_down() {
    let lab = lab!();
    let router = boot(&lab.router, &config(RIGHT, "fea xdp max-routes 100"));
    let routes: Vec<_> = (0..200).map(|n| format!("route 198.18.{n}.0/24 blackhole;")).collect();
    let routes = format!("protocol static {{ ipv4; {} }}", routes.concat());
    let bird = Bird::start(&lab.right, &(session("2.2", 65002, "", "") + &routes)).unwrap();
    expect_text(&router, "Received: Out of Resources", || bird.log());
    expect_shown(&router, "show bgp peers", "there is no room for 198.18.");
    expect_carrier(&lab, &router, "10.0.2.2", Some(Carrier::Xdp));
}
