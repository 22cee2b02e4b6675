//! What others do to the kernel: routes, policy rules and firewalls.

use bench::lab::{FAR_ADDRESSES, FAR_NETWORKS};

use crate::support::*;

#[test]
fn somebody_elses_route_is_obeyed_if_it_is_longer_or_takes_our_place() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    for ((address, ours), (longer, beside, gateway)) in
        FAR_ADDRESSES.into_iter().zip(FAR_NETWORKS).zip([
            ("198.18.0.0/24", "198.18.1.1", "10.0.2.3"),
            ("2001:2::/64", "2001:2:0:1::1", "2001:db8:2::3"),
        ])
    {
        for (theirs, carrier) in [
            (format!("blackhole {longer}"), None),
            (format!("{longer} via {gateway}"), Some(Carrier::Both)),
            (format!("unreachable {ours} proto static"), None),
            (format!("{ours} via {gateway} proto static"), Some(Carrier::Both)),
        ] {
            lab.router.ip(&format!("route replace {theirs}")).unwrap();
            expect_carrier(&lab, &router, address, carrier);
            if theirs.contains(longer) {
                expect_carrier(&lab, &router, beside, Some(Carrier::Xdp));
            }
            lab.router.ip(&format!("route del {theirs}")).unwrap();
            expect_carrier(&lab, &router, address, Some(Carrier::Xdp));
        }
        lab.router.ip(&format!("route add blackhole {ours} metric 5000")).unwrap();
        settle(&router);
        assert_eq!(crosses(&lab, &router, address), Some(Carrier::Xdp));
    }
    lab.router.ip("route add blackhole 2001:2::/48 metric 5").unwrap();
    expect_carrier(&lab, &router, "2001:2::1", None);
}

#[test]
fn a_route_of_ours_that_is_deleted_or_changed_by_hand_is_put_back() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    for (net, gateway, other) in [
        ("198.18.0.0/15", "10.0.2.2", "10.0.2.3"),
        ("2001:2::/48", "2001:db8:2::2", "2001:db8:2::3"),
    ] {
        for damage in [format!("del {net}"), format!("replace {net} via {other} proto 14")] {
            lab.router.ip(&format!("route {damage}")).unwrap();
            expect_route(&lab.router, net, &format!("via {gateway} dev r1 proto 14"));
        }
    }
    expect_agreement(&router);
}

#[test]
fn a_netlink_overrun_is_followed_by_reading_everything_again() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let fea = router.pids().unwrap()["fea"];
    kill(fea, Signal::SIGSTOP);
    let flood = "route add blackhole 100.64.0.0/24\nroute del blackhole 100.64.0.0/24\n";
    lab.router.ip(&flood.repeat(25_000)).unwrap();
    lab.router.ip("route del 198.18.0.0/15\nroute add blackhole 2001:2::/64").unwrap();
    kill(fea, Signal::SIGCONT);
    expect_route(&lab.router, "198.18.0.0/15", "proto 14");
    expect_carrier(&lab, &router, "2001:2::1", None);
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Xdp));
    assert_has(&router.log(), "overran");
    assert_eq!(router.pids().unwrap()["fea"], fea);
    expect_agreement(&router);
}

#[test]
fn legacy_iptables_on_the_forwarding_path_makes_the_fast_path_stand_down_until_it_goes() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    for (program, address) in ["iptables-legacy", "ip6tables-legacy"].into_iter().zip(FAR_ADDRESSES)
    {
        let iptables =
            |arguments: &str| lab.router.run(&format!("{program} --wait {arguments}")).unwrap();
        iptables("-A INPUT -i r7 -j DROP");
        for (change, undo, carrier) in [
            ("-P FORWARD DROP", "-P FORWARD ACCEPT", None),
            ("-A FORWARD -i r7 -j DROP", "-F FORWARD", Some(Carrier::Kernel)),
            ("-t nat -A POSTROUTING -o r1 -j MASQUERADE", "-t nat -F", Some(Carrier::Kernel)),
        ] {
            iptables(change);
            expect_carrier(&lab, &router, address, carrier);
            assert_has(&router.status().unwrap().standing_down, "iptables filters");
            iptables(undo);
            expect_carrier(&lab, &router, address, Some(Carrier::Xdp));
        }
    }
}
