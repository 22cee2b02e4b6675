//! Links and neighbours that change under a running router.

use bench::lab::{FAR_ADDRESSES, FAR_NETWORKS};

use crate::support::*;

/// Has the router's kernel doubt and give up its neighbours on `r1` within a second or two.
fn hasten_neighbours(lab: &Lab) {
    for family in ["ipv4", "ipv6"] {
        for (setting, value) in [
            ("base_reachable_time_ms", "400"),
            ("delay_first_probe_time", "0"),
            ("retrans_time_ms", "100"),
        ] {
            lab.router.set(&format!("{family}/neigh/r1/{setting}"), value).unwrap();
        }
    }
}

fn expect_whole(lab: &Lab, router: &Router) {
    for (address, net) in FAR_ADDRESSES.into_iter().zip(FAR_NETWORKS) {
        expect_route(&lab.router, net, "dev r1 proto 14");
        expect_carrier(lab, router, address, Some(Carrier::Xdp));
    }
    expect_agreement(router);
}

#[test]
fn next_hops_are_resolved_ahead_of_traffic_followed_to_a_new_mac_and_missed_when_dead() {
    let lab = lab!();
    hasten_neighbours(&lab);
    let router = boot(&lab.router, CONFIG);
    let expect = |text: &str| {
        for address in FAR_ADDRESSES {
            eventually(text, || {
                xorpsh(&router, &format!("show forwarding {address}")).contains(text)
            });
        }
    };
    expect("MAC 02:00:00:00:02:02");
    lab.right.ip("link set eth0 address 02:00:00:00:02:77").unwrap();
    expect("MAC 02:00:00:00:02:77");
    lab.right.ip("address flush dev eth0").unwrap();
    expect("MAC unknown");
    lab.right
        .ip("address add 10.0.2.2/24 dev eth0\naddress add 2001:db8:2::2/64 dev eth0")
        .unwrap();
    expect("MAC 02:00:00:00:02:77");
    assert_eq!(router.kernel_forwarded().unwrap() + router.count("forwarded").unwrap(), 0);
}

#[test]
fn hosts_on_connected_networks_and_link_local_next_hops_take_the_fast_path() {
    let lab = lab!();
    let route = "protocols static interface-route 2001:2:0:1::/64 {
        next-hop-interface r1; next-hop-vif r1; next-hop-router fe80::ff:fe00:202 }";
    let router = boot_lab(&lab, route);
    for address in ["10.0.2.9", "2001:db8:2::9", "2001:2:0:1::1"] {
        expect_carrier(&lab, &router, address, Some(Carrier::Xdp));
    }
}

#[test]
fn routes_come_back_after_a_link_falls_however_briefly() {
    let lab = lab!();
    lab.right.set("ipv6/conf/eth0/keep_addr_on_down", "1").unwrap();
    let router = boot_lab(&lab, NO_REPAIRS);
    lab.router.ip("link set r1 down").unwrap();
    eventually("the RIB to notice", || {
        xorpsh(&router, "show route 2001:2::1").contains("unusable")
    });
    lab.router.ip("link set r1 up").unwrap();
    expect_whole(&lab, &router);

    let fea = router.pids().unwrap()["fea"];
    for blink in [
        "link set r1 down\nlink set r1 up",
        "address flush dev r1\nlink set r1 down\nlink set r1 up",
    ] {
        kill(fea, Signal::SIGSTOP);
        lab.router.ip(blink).unwrap();
        kill(fea, Signal::SIGCONT);
        expect_whole(&lab, &router);
    }
    lab.router.ip("address del 10.0.2.1/24 dev r1").unwrap();
    eventually("the RIB to notice", || {
        xorpsh(&router, "show route 198.18.0.1").contains("unusable")
    });
    lab.router.ip("address add 10.0.2.1/24 dev r1").unwrap();
    expect_whole(&lab, &router);
}

#[test]
fn carrier_loss_moves_traffic_to_the_backup_next_hop_and_back() {
    let lab = lab!();
    let third = lab.third_host().unwrap();
    third.ip("address add 198.18.0.1/32 dev lo\naddress add 2001:2::1/128 dev lo").unwrap();
    let backups = "protocols static route 198.18.0.0/15 qualified-next-hop 10.0.3.2 metric 5
        protocols static route 2001:2::/48 qualified-next-hop 2001:db8:3::2 metric 5";
    lab.right.set("ipv6/conf/eth0/keep_addr_on_down", "1").unwrap();
    let router = boot_lab(&lab, &format!("{THIRD_PORT}\n{backups}"));
    lab.right.ip("link set eth0 down").unwrap();
    for (address, net) in FAR_ADDRESSES.into_iter().zip(FAR_NETWORKS) {
        expect_route(&lab.router, net, "dev r2");
        expect_carrier(&lab, &router, address, Some(Carrier::Xdp));
    }
    let back =
        "link set eth0 up\nroute add default via 10.0.2.1\nroute add default via 2001:db8:2::1";
    lab.right.ip(back).unwrap();
    expect_whole(&lab, &router);
}

#[test]
fn a_changed_mtu_mac_or_address_is_followed() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    lab.router.ip("link set r1 mtu 1300\nlink set r0 address 02:00:00:00:01:77").unwrap();
    lab.left.ip("neigh flush all").unwrap();
    expect_whole(&lab, &router);
    for address in FAR_ADDRESSES {
        let refused = lab.left.run(&format!("ping -c 1 -M do -s 1300 {address}")).unwrap_err();
        assert_has(&refused.to_string().replace(" = ", "="), "mtu=1300");
    }
    lab.router.ip("address add 198.18.0.1/32 dev r0\naddress add 2001:2::1/128 dev r0").unwrap();
    for address in FAR_ADDRESSES {
        eventually("the router's own reply", || {
            lab.left
                .run(&format!("ping -c 1 {address}"))
                .is_ok_and(|shown| shown.contains("ttl=64"))
        });
    }
}

#[test]
fn a_link_that_is_absent_at_boot_or_made_anew_is_configured_and_gets_its_routes() {
    let lab = lab!();
    lab.router.ip("link del r1").unwrap();
    let router = boot(&lab.router, CONFIG);
    assert_has(&xorpsh(&router, "show xdp"), "there is no such device");
    for _ in 0..2 {
        lab.connect(&lab.right, 2).unwrap();
        expect_whole(&lab, &router);
        lab.router.ip("link del r1").unwrap();
    }
}

#[test]
fn what_another_program_changes_is_put_back_with_a_line_in_the_log() {
    let lab = lab!();
    lab.right.set("ipv6/conf/eth0/keep_addr_on_down", "1").unwrap();
    let router = boot_lab(&lab, "interfaces interface r1 mtu 1400");
    lab.router.ip("address del 10.0.1.1/24 dev r0\nlink set r1 mtu 1300").unwrap();
    lab.router.set("ipv6/conf/all/forwarding", "0").unwrap();
    let expect_logged = |line: &str| eventually(line, || router.log().contains(line));
    expect_logged("r0 has lost the address 10.0.1.1/24, so it is configured again");
    expect_logged("r1 has the MTU 1300 instead of 1400");
    expect_logged("IPv6 forwarding has been switched off");
    eventually("the MTU", || lab.router.run("ip link show r1").unwrap().contains("mtu 1400"));
    expect_whole(&lab, &router);

    lab.router.ip("link set r1 down").unwrap();
    expect_logged("r1 has been set down, so it is configured again; the next repair waits 4s");
    expect_whole(&lab, &router);
}
