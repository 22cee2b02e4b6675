//! Each node of the built-in templates does what its help says.

use bench::lab::Session;

use crate::support::*;

#[test]
fn interface_settings_reach_the_kernel_and_go_when_they_are_deleted() {
    let lab = lab!();
    let router = boot(&lab.router, CONFIG);
    let shown = || {
        lab.router.run("ip -oneline link show r1").unwrap()
            + &lab.router.run("ip address show r1").unwrap()
    };
    for (node, value, expected) in [
        ("mtu", "1400", "mtu 1400"),
        ("mac", "02:00:00:00:00:AA", "02:00:00:00:00:aa"),
        ("disable", "", "state DOWN"),
        ("vif r1 address 10.0.2.1 broadcast", "10.0.2.127", "10.0.2.1/24 brd 10.0.2.127"),
        (
            "vif r1 address 10.0.5.1",
            "{ prefix-length: 32; destination: 10.0.6.1 }",
            "10.0.5.1 peer 10.0.6.1/32",
        ),
        ("vif r1 address 2001:db8:5::1", "prefix-length 48", "2001:db8:5::1/48"),
    ] {
        router.commit(&format!("interfaces interface r1 {node} {value}"), "").unwrap();
        assert_has(&shown(), expected);
        router.commit("", &format!("interfaces interface r1 {node}")).unwrap();
        assert!(
            !shown().contains(expected)
                && shown().contains("10.0.2.1/24")
                && shown().contains("2001:db8:2::1/64"),
            "{}",
            shown()
        );
    }
    for node in ["vif r1 disable", "vif r1 address 10.0.2.1 disable"] {
        router.commit(&format!("interfaces interface r1 {node}"), "").unwrap();
        assert!(!shown().contains("10.0.2.1/24"));
        expect_route(&lab.router, "198.18.0.0/15", "");
        router.commit("", &format!("interfaces interface r1 {node}")).unwrap();
        expect_route(&lab.router, "198.18.0.0/15", "via 10.0.2.2");
    }
    let queried = lab.router.ask(async |xrl| {
        let session = Session::configure(xrl).await?;
        let query = |node| session.commits.query_node(&session.token, node);
        Ok([query("interfaces interface r1 mtu").await?, query("interfaces interface").await?]
            .concat())
    });
    assert_eq!(queried.unwrap(), ["1500", "r0", "r1"]);
}

#[test]
fn a_vlan_is_made_where_the_kernel_has_them_and_refused_by_name_elsewhere() {
    let lab = lab!();
    let has_vlans = lab.left.ip("link add link eth0 name probe type vlan id 5").is_ok();
    let router = boot(&lab.router, CONFIG);
    let result = router.commit("interfaces interface v5 { iface-type: VLAN; parent-ifname: r0; vid: 5; vif v5 address 10.0.5.1 prefix-length 24 }", "");
    if has_vlans {
        result.unwrap();
        assert_has(&lab.router.run("ip -details address show v5").unwrap(), "802.1Q id 5");
        router.commit("", "interfaces interface v5").unwrap();
    } else {
        assert_has(
            &result.unwrap_err().to_string(),
            "\"interfaces interface v5\": interface v5: VLANs are not supported by this kernel",
        );
    }
    assert!(lab.router.run("ip link show v5").is_err());
}

#[test]
fn the_systems_own_addresses_are_adopted_and_the_original_state_can_be_restored() {
    let lab = lab!();
    lab.router.ip("link set r1 up\naddress add 10.0.2.1/24 dev r1").unwrap();
    let before = host_state(&lab.router);
    let mut router = boot(
        &lab.router,
        "interfaces { restore-original-config-on-shutdown
            interface r0 { mtu: 1400; mac: 02:00:00:00:00:aa; vif r0 address 10.0.1.1 prefix-length 24 }
            interface r1 default-system-config }
         protocols static route 198.18.0.0/15 next-hop 10.0.2.2",
    );
    expect_route(&lab.router, "198.18.0.0/15", "via 10.0.2.2 dev r1");
    router.process.stop().unwrap();
    assert_eq!(host_state(&lab.router), before);
}

#[test]
fn every_kind_of_static_route_reaches_the_kernel_or_the_multicast_table() {
    let lab = lab!();
    let router = boot_lab(
        &lab,
        "interfaces { interface null0 discard; interface reject0 { unreachable; vif reject0 } }
         protocols static {
            interface-route 100.64.1.0/24 { next-hop-interface: r1; next-hop-vif: r1 }
            interface-route 100.64.2.0/24 { next-hop-interface: r1; next-hop-vif: r1; next-hop-router: 192.0.2.1 }
            interface-route 2001:db8:a::/48 { next-hop-interface: r1; next-hop-vif: r1; next-hop-router: fe80::2 }
            interface-route 100.64.3.0/24 { next-hop-interface: null0; next-hop-vif: null0 }
            interface-route 2001:db8:b::/48 { next-hop-interface: reject0; next-hop-vif: reject0 }
            interface-route 100.64.4.0/24 { next-hop-interface: absent; next-hop-vif: absent
                qualified-next-hop-interface r0 qualified-next-hop-vif r0 next-hop-router 10.0.1.2 }
            blackhole-route 2001:db8:c::/48
            route 100.64.5.0/24 { next-hop: 10.0.2.2; metric: 20; qualified-next-hop 10.0.1.2 }
            mrib-route 100.64.6.0/24 next-hop 10.0.2.6
            mrib-interface-route 100.64.7.0/24 { next-hop-interface: r1; next-hop-vif: r1; next-hop-router: 10.0.2.7 }
         }",
    );
    for (prefix, expected) in [
        ("100.64.1.0/24", "100.64.1.0/24 dev r1 proto 14"),
        ("100.64.2.0/24", "via 192.0.2.1 dev r1 proto 14 onlink"),
        ("2001:db8:a::/48", "via fe80::2 dev r1 proto 14"),
        ("100.64.3.0/24", "6 100.64.3.0/24 proto 14"),
        ("2001:db8:b::/48", "7 2001:db8:b::/48 dev lo proto 14"),
        ("100.64.4.0/24", "via 10.0.1.2 dev r0"),
        ("2001:db8:c::/48", "6 2001:db8:c::/48 dev lo proto 14"),
        ("100.64.5.0/24", "via 10.0.1.2 dev r0"),
        ("100.64.6.0/24", ""),
    ] {
        expect_route(&lab.router, prefix, expected);
    }
    for subnet in [6, 7] {
        let lookup = format!(
            "rib/rib/0.1/lookup_route_by_dest4?addr:ipv4=100.64.{subnet}.1&unicast:bool=false&multicast:bool=true"
        );
        assert_eq!(
            lab.router.call(&lookup).unwrap().to_string(),
            format!("nexthop:ipv4=10.0.2.{subnet}")
        );
    }
    router.commit("protocols static route 100.64.5.0/24 metric 5", "").unwrap();
    expect_route(&lab.router, "100.64.5.0/24", "via 10.0.2.2 dev r1");

    let installed = || bench::witness::kernel_prefixes(&lab.router).unwrap().len();
    router.commit("protocols static disable", "").unwrap();
    eventually("all routes to go", || installed() == 0);
    router.commit("", "protocols static disable").unwrap();
    eventually("all routes to return", || installed() == 10);
}

#[test]
fn table_id_moves_the_routes_and_the_kernel_forwards_by_its_rules() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    router.commit("fea unicast-forwarding4 table-id 1000", "").unwrap();
    eventually("the route to move", || {
        route(&lab.router, "198.18.0.0/15")
            == "198.18.0.0/15 via 10.0.2.2 dev r1 table 1000 proto 14"
    });
    assert_eq!(
        [crosses(&lab, &router, "198.18.0.1"), crosses(&lab, &router, "2001:2::1")],
        [None, Some(Carrier::Xdp)]
    );
    router.commit("", "fea unicast-forwarding4 table-id").unwrap();
    eventually("a reply through XDP", || {
        crosses(&lab, &router, "198.18.0.1") == Some(Carrier::Xdp)
    });
    assert_eq!(route(&lab.router, "198.18.0.0/15"), "198.18.0.0/15 via 10.0.2.2 dev r1 proto 14");
}

#[test]
fn one_familys_retained_routes_forward_between_runs_and_are_taken_over_or_removed() {
    let lab = lab!();
    let retain = "fea unicast-forwarding4 forwarding-entries { retain-on-startup: true  retain-on-shutdown: true }";
    boot_lab(&lab, &format!("{retain}\nprotocols static route 100.64.0.0/24 next-hop 10.0.2.3"))
        .process
        .stop()
        .unwrap();
    assert!(pings(&lab.left, "198.18.0.1") && !pings(&lab.left, "2001:2::1"));
    assert_eq!(route(&lab.router, "2001:2::/48"), "");

    let mut second = boot_lab(
        &lab,
        &format!("{retain}\nprotocols static route 198.18.0.0/15 next-hop 10.0.2.4"),
    );
    expect_route(&lab.router, "198.18.0.0/15", "198.18.0.0/15 via 10.0.2.4 dev r1 proto 14");
    expect_route(&lab.router, "100.64.0.0/24", "");
    second.commit("", "fea unicast-forwarding4 forwarding-entries").unwrap();
    second.process.stop().unwrap();
    assert_eq!(route(&lab.router, "198.18.0.0/15"), "");
}
