//! Other daemons' routes, learned from the kernel.

use bench::lab::Bird;

use crate::support::*;

/// The lab's router with no static routes, learning as the `block` says.
fn boot_learning(lab: &Lab, block: &str) -> Router {
    let (without_routes, _) = CONFIG.split_once("protocols {").unwrap();
    boot(&lab.router, &format!("{without_routes} protocols kernel {{ {block} }}"))
}

fn expect_fast(lab: &Lab, router: &Router, addresses: &[&str]) {
    for address in addresses {
        expect_carrier(lab, router, address, Some(Carrier::Xdp));
    }
    expect_agreement(router);
}

#[test]
fn birds_routes_reach_xdp_and_stay_birds_in_the_kernel() {
    let lab = lab!();
    let router = boot_learning(&lab, "protocol bird");
    let config =
        "protocol kernel { ipv4 { export all; }; } protocol kernel { ipv6 { export all; }; }
        protocol static four { ipv4; route 198.18.0.0/24 via 10.0.2.2 via 10.0.2.3;
            route 198.18.1.0/24 via 10.0.2.4; route 198.18.1.128/25 blackhole; }
        protocol static { ipv6; route 2001:2::/64 via 2001:db8:2::2 via 2001:db8:2::3; }";
    let bird = Bird::start(&lab.router, config).unwrap();
    lab.router.ip("route add 198.18.2.0/24 via 10.0.2.2 proto static").unwrap();
    expect_fast(&lab, &router, &["198.18.0.1", "198.18.1.1", "2001:2::1"]);
    assert_eq!(crosses(&lab, &router, "198.18.2.1"), Some(Carrier::Both));
    assert!(
        crosses(&lab, &router, "198.18.1.129").is_none() && router.count("blackhole").unwrap() == 1
    );
    let has_route = || {
        squeezed(&xorpsh(&router, "show route"))
            .contains("198.18.0.0/24 kernel 10 32 10.0.2.2 via r1, 10.0.2.3 via r1")
    };
    eventually("the RIB's route", has_route);
    assert!(bench::witness::kernel_prefixes(&lab.router).unwrap().is_empty());

    let rib = router.pids().unwrap()["rib"];
    kill(rib, Signal::SIGKILL);
    eventually("a new RIB", || router.pids().unwrap().get("rib").is_some_and(|&pid| pid != rib));
    eventually("the new RIB's route", has_route);

    bird.ask("disable four").unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", None);
    eventually("the RIB to forget it", || !has_route());
    router.commit("", "protocols kernel").unwrap();
    expect_carrier(&lab, &router, "2001:2::1", Some(Carrier::Both));
}

#[test]
fn frrs_routes_reach_xdp_through_their_next_hop_objects() {
    let lab = lab!();
    let router = boot_learning(&lab, "protocol frr");
    let routes = "ip route 198.18.0.0/24 10.0.2.2\nip route 198.18.0.0/24 10.0.2.3\nipv6 route 2001:2::/64 2001:db8:2::2\n";
    let dir = files(&[("zebra.conf", ""), ("staticd.conf", routes)]);
    lab.router.run(&format!("chown -R frr:frr {}", dir.path().display())).unwrap();
    let start = |daemon: &str| {
        let (mut command, dir) =
            (lab.router.command(format!("/usr/lib/frr/{daemon}")), dir.path().display());
        let flags = format!(
            "-P 0 -f {dir}/{daemon}.conf -i {dir}/{daemon}.pid -z {dir}/api --vty_socket {dir}"
        );
        Process::spawn(command.args(flags.split(' ')).stderr(std::process::Stdio::null())).unwrap()
    };
    let _zebra = start("zebra");
    eventually("zebra", || dir.path().join("api").exists());
    let mut staticd = start("staticd");
    expect_fast(&lab, &router, &["198.18.0.1", "2001:2::1"]);
    let in_kernel = route(&lab.router, "198.18.0.0/24");
    assert!(in_kernel.contains("nhid") && in_kernel.contains("proto 196"), "{in_kernel}");
    staticd.stop().unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", None);
}

#[test]
fn what_the_kernel_drops_without_a_word_is_forgotten_too() {
    let lab = lab!();
    let router = boot_learning(&lab, "");
    let multipath = "route add 198.18.1.0/24 nexthop via 10.0.2.2 nexthop via 10.0.2.3";
    lab.router
        .ip(&format!(
            "nexthop add id 1 via 10.0.2.2 dev r1\nroute add 198.18.0.0/24 nhid 1\n{multipath}"
        ))
        .unwrap();
    lab.router
        .ip("route add 2001:2::/64 via 2001:db8:2::2\nroute append 2001:2::/64 via 2001:db8:2::3")
        .unwrap();
    expect_fast(&lab, &router, &["198.18.0.1", "198.18.1.1", "2001:2::1"]);
    let explained = |address| xorpsh(&router, &format!("show forwarding {address}"));
    lab.router
        .ip("nexthop replace id 1 via 10.0.2.7 dev r1\nroute del 2001:2::/64 via 2001:db8:2::2")
        .unwrap();
    eventually("the new hop", || explained("198.18.0.1").contains("10.0.2.7 via r1, MAC"));
    eventually("one hop", || explained("2001:2::1").matches(", MAC").count() == 1);
    lab.router.ip("nexthop del id 1").unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", None);
    lab.router.ip("link set r1 down\nlink set r1 up").unwrap();
    expect_carrier(&lab, &router, "10.0.2.2", Some(Carrier::Xdp));
    assert_eq!(crosses(&lab, &router, "198.18.1.1"), None);

    // XDP knows neither weights nor a route's MTU.
    lab.router
        .ip(&format!("{multipath} weight 3\nroute add 198.18.2.0/24 via 10.0.2.2 mtu 1300"))
        .unwrap();
    eventually("both in the RIB", || {
        xorpsh(&router, "show route 198.18.0.0/16").matches("kernel").count() == 2
    });
    for address in ["198.18.1.1", "198.18.2.1"] {
        assert_eq!(crosses(&lab, &router, address), Some(Carrier::Both));
    }
}

#[test]
fn another_tables_routes_are_copied_to_ours_and_the_originals_left_alone() {
    let lab = lab!();
    let router = boot_learning(&lab, "table 100");
    lab.router.ip("route add 198.18.0.0/24 via 10.0.2.3 table 100 proto bird\nroute add 198.18.1.0/24 via 10.0.2.3 table 101").unwrap();
    expect_fast(&lab, &router, &["198.18.0.1"]);
    let both = route(&lab.router, "198.18.0.0/24");
    assert!(both.contains("table 100 proto 12") && both.contains("dev r1 proto 14"), "{both}");
    assert_eq!(crosses(&lab, &router, "198.18.1.1"), None);
    router.commit("protocols kernel table 101", "protocols kernel table 100").unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", None);
    expect_fast(&lab, &router, &["198.18.1.1"]);
    assert_has(
        &router.commit("protocols kernel protocol xorp", "").unwrap_err().to_string(),
        "one of babel",
    );
}

#[test]
fn a_route_on_a_next_hop_object_is_forgotten_when_its_link_loses_carrier() {
    let lab = lab!();
    let router = boot_learning(&lab, "protocol bird");
    lab.router
        .ip("nexthop add id 7 via 10.0.2.2 dev r1\nroute add 198.18.0.0/24 nhid 7 proto bird")
        .unwrap();
    expect_fast(&lab, &router, &["198.18.0.1"]);

    lab.right.ip("link set eth0 down").unwrap();
    expect_route(&lab.router, "198.18.0.0/24", "");
    eventually("the RIB to forget it", || !xorpsh(&router, "show route").contains("198.18.0.0/24"));
    lab.right.ip("link set eth0 up\nroute replace default via 10.0.2.1").unwrap();
    expect_carrier(&lab, &router, "10.0.2.2", Some(Carrier::Xdp));
    assert_eq!(crosses(&lab, &router, "198.18.0.1"), None);
}

#[test]
fn no_ipv6_route_goes_missing_in_a_reread_while_others_are_deleted() {
    let lab = lab!();
    let routes = |verb: &str, block: u8| {
        let line =
            |number| format!("route {verb} blackhole 2001:2:{block}:{number:x}::/64 proto bird\n");
        (0..6000).map(line).collect::<String>()
    };
    let router = boot_learning(&lab, "protocol static");
    lab.router.ip(&(routes("add", 1) + &routes("add", 2))).unwrap();

    // The routes that go come first in a dump, and a change of what is learned starts a reread.
    std::thread::scope(|scope| {
        scope.spawn(|| lab.router.ip(&routes("del", 1)).unwrap());
        router.commit("protocols kernel protocol bird", "").unwrap();
    });
    eventually("all that are left", || {
        xorpsh(&router, "show route 2001:2::/32").matches("kernel").count() == 6000
    });
    expect_agreement(&router);
}
