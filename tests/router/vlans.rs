//! VLANs on every kernel and driver. `cargo xtask test-trunks` runs these in guests.

use bench::lab::{has_stacked_devices, veth_gives_vlan_tags};

use crate::support::*;

fn offloads(namespace: &Namespace, device: &str) -> String {
    namespace.run(&format!("ethtool --show-features {device}")).unwrap()
}

/// An interface's packets and bytes received, and its packets and bytes sent.
fn statistics(router: &Router, name: &str) -> [u64; 4] {
    let shown = json(router, &format!("show interfaces {name}"));
    let counts = &shown["interfaces"][0]["statistics"];
    [("rx", "packets"), ("rx", "bytes"), ("tx", "packets"), ("tx", "bytes")]
        .map(|(direction, unit)| counts[direction][unit].as_u64().unwrap())
}

#[test]
fn one_tag_and_two_are_routed_in_xdp_and_an_unknown_one_is_not() {
    let lab = lab!();
    needs!(has_stacked_devices(), "802.1Q, bonding and VRF");
    lab.right.ip("link add link eth0 name outer up type vlan protocol 802.1ad id 100").unwrap();
    let ten = vlan_host(&lab.left, "eth0", 10, 10);
    let _twenty = vlan_host(&lab.left, "eth0", 20, 20);
    let _thirty = vlan_host(&lab.right, "outer", 30, 30);

    let is_generic = Nic::current() == Nic::E1000e;
    let config = [
        &*config_without_xdp(),
        if is_generic { "fea xdp mode generic\n" } else { "" },
        r#"interfaces interface outer {
            iface-type: "VLAN"; parent-ifname: "r1"; vid: "100"; vlan-protocol: "802.1ad"
        }
        "#,
        &vlan_config("ten", "r0", 10, 10),
        &vlan_config("twenty", "r0", 20, 20),
        &vlan_config("thirty", "outer", 30, 30),
        "interfaces interface twenty mac 02:00:00:00:20:01",
    ];
    let mut router = boot(&lab.router, &config.concat());

    if Nic::current() == Nic::Veth && !veth_gives_vlan_tags() {
        expect_shown(
            &router,
            "r0 off its peer hides VLAN tags from XDP; switch tx-vlan-hw-insert off",
        );
        eventually("a reply through the kernel", || pings(&ten, "10.0.30.2"));
        lab.left.run("ethtool --features eth0 tx-vlan-hw-insert off").unwrap();
        lab.right.run("ethtool --features eth0 tx-vlan-stag-hw-insert off").unwrap();
    }
    for subnet in [20, 30, 2] {
        expect_in_xdp(&router, &ten, subnet, 1400);
    }
    expect_in_xdp(&router, &lab.left, 30, 0);
    assert_has(&xorpsh(&router, "show forwarding 10.0.30.2"), "VLAN 100.30 on r1");
    assert_has(&squeezed(&xorpsh(&router, "show interfaces outer")), "r1 802.1ad 100");

    // Each VLAN counts what XDP has forwarded, and an outer one counts its inner one's too.
    let names = ["ten", "thirty", "outer"];
    let before = names.map(|name| statistics(&router, name));
    ten.run("ping -f -c 100 -s 972 10.0.30.2").unwrap();
    for (name, before) in names.into_iter().zip(before) {
        let now = statistics(&router, name);
        let ranges = [100..130, 100_000..104_000, 100..130, 101_400..105_000];
        let is_right = (0..4).all(|count| ranges[count].contains(&(now[count] - before[count])));
        assert!(is_right, "{name} went from {before:?} to {now:?}");
    }

    // This host takes its VLAN for the router's untagged subnet.
    let stranger = vlan_host(&lab.left, "eth0", 99, 1);
    stranger.ip("neigh replace 10.0.1.1 lladdr 02:00:00:00:01:01 dev eth0").unwrap();
    let (unknown, forwarded) =
        (router.count("unknown-vlan").unwrap(), router.count("forwarded").unwrap());
    assert!(!pings(&stranger, "198.18.0.1"));
    assert_eq!(router.count("forwarded").unwrap(), forwarded);
    // The other drivers' hardware drops a tag that the kernel has not asked for.
    assert!(Nic::current() != Nic::Veth || router.count("unknown-vlan").unwrap() > unknown);

    if is_generic {
        assert_has(&offloads(&lab.router, "r0"), "rx-vlan-offload: off");
        router.process.stop().unwrap();
        assert_has(&offloads(&lab.router, "r0"), "rx-vlan-offload: on");
    }
}

#[test]
fn jumbo_frames_are_forwarded_in_xdp_where_both_ports_take_them() {
    let lab = lab!();
    needs!(Nic::current() == Nic::Veth, "veth");
    for host in [&lab.left, &lab.right] {
        host.ip("link set eth0 mtu 9000").unwrap();
    }
    let router = boot_lab(&lab, "interfaces { interface r0 mtu 9000; interface r1 mtu 9000 }");
    for bytes in [3000, 8952] {
        expect_in_xdp(&router, &lab.left, 2, bytes);
    }
    expect_tcp(&lab);
    assert_eq!(router.count("lost").unwrap(), 0);
}

#[test]
fn a_bond_or_vlan_that_cannot_be_is_refused_and_nothing_changes() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let before = host_state(&lab.router);
    for (statements, error) in [
        ("b bond member r0", "its member r0 has an address, a mac or an mtu"),
        ("b bond member x\nset interfaces interface c bond member x", "is a member of b too"),
        ("b bond member b", "its member b is a bond itself"),
        ("b bond member a/b", "cannot name an interface"),
        ("r0 vlan-protocol 802.1ad", "only a VLAN has a vlan-protocol"),
        ("r0 bond", "the device exists and is not a bond"),
    ] {
        let script = format!("configure\nset interfaces interface {statements}\ncommit");
        let (code, stdout, stderr) = try_xorpsh(&router, &script);
        assert_ne!(code, 0, "{statements}");
        assert_has(&(stdout + &stderr), error);
    }
    assert_eq!(host_state(&lab.router), before);
}

#[test]
fn a_deleted_vlan_and_a_released_member_come_back() {
    let lab = lab!();
    needs!(has_stacked_devices(), "802.1Q, bonding and VRF");
    let bond = "interfaces interface b bond { member r1; mode: active-backup }";
    let router = boot(
        &lab.router,
        &format!("interfaces interface r0\n{bond}\n{}", vlan_config("ten", "r0", 10, 10)),
    );
    lab.router.ip("link del ten\nlink set r1 nomaster").unwrap();
    for (device, wanted) in [("ten", "10.0.10.1/24"), ("r1", "master b")] {
        let shown = || lab.router.run(&format!("ip address show {device}")).unwrap_or_default();
        eventually(wanted, || shown().contains(wanted));
    }
    assert_has(&router.log(), "ten has been deleted");
    assert_has(&router.log(), "b has lost its member r1");
}
