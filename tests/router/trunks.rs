//! A router on one LACP trunk. `cargo xtask test-trunks` runs this in guests.

use std::process::Stdio;

use bench::lab::{add_cable, has_stacked_devices, veth_gives_vlan_tags};

use crate::support::*;

const BOND: &str = r#"interfaces interface trunk {
    mtu: 9000
    bond { member p0; member p1; lacp-rate: "fast" }
}
"#;

/// A switch whose bond `trunk` is cabled to the router's `p0` and `p1`.
fn switch(router: &Namespace) -> Namespace {
    let switch = Namespace::new().unwrap();
    let options = "mode 802.3ad lacp_rate fast miimon 100 xmit_hash_policy layer3+4";
    switch.ip(&format!("link add name trunk mtu 9000 up type bond {options}")).unwrap();
    for number in 0..2 {
        add_cable(router, &switch, number).unwrap();
        if !veth_gives_vlan_tags() {
            switch.run(&format!("ethtool --features e{number} txvlan off")).unwrap();
        }
        switch.ip(&format!("link set e{number} master trunk")).unwrap();
    }
    switch
}

#[track_caller]
fn expect_members(router: &Router, states: &str) {
    let shown = || squeezed(&xorpsh(router, "show interfaces trunk"));
    let waited = bench::lab::wait_for("members", || Ok(shown().contains(states).then_some(())));
    assert!(waited.is_ok(), "expected {states:?} in {}", shown());
}

/// Pings 300 times while `change` runs, and fails unless XDP has forwarded every packet.
fn expect_undisturbed(router: &Router, host: &Namespace, change: impl FnOnce()) {
    let by_kernel = router.kernel_forwarded().unwrap();
    let mut ping = host.command("ping");
    let ping = ping.args(["-q", "-c", "300", "-i", "0.01", "10.0.109.2"]).stdout(Stdio::piped());
    let ping = ping.spawn().unwrap();
    change();
    assert_has(
        &String::from_utf8(ping.wait_with_output().unwrap().stdout).unwrap(),
        "300 received",
    );
    assert_eq!(router.kernel_forwarded().unwrap(), by_kernel);
}

#[test]
fn an_lacp_trunk_with_100_vlans_forwards_jumbo_frames_in_xdp() {
    needs_root!();
    needs!(Nic::current() == Nic::Veth && has_stacked_devices(), "veth, 802.1Q, bonding and VRF");
    let namespace = Namespace::new().unwrap();
    let switch = switch(&namespace);
    let [first, _last] = [10, 109].map(|id| vlan_host(&switch, "trunk", id.into(), id));

    let vlan = |id: u8| vlan_config(&format!("trunk.{id}"), "trunk", id.into(), id);
    let vlans: String = (10..110).map(vlan).collect();
    let router = boot(&namespace, &[FORWARDING, BOND, &vlans].concat());
    expect_members(&router, "trunk 802.3ad p0 active trunk 802.3ad p1 active");
    for bytes in [56, 8952] {
        expect_in_xdp(&router, &first, 109, bytes);
    }
    assert_has(
        &xorpsh(&router, "show forwarding 10.0.109.2"),
        "VLAN 109 on trunk, member p0 or p1",
    );

    // Another VLAN, and one in a management VRF, cost the others nothing.
    expect_undisturbed(&router, &first, || {
        router.commit(&vlan(110), "").unwrap();
        let vrf = "link add name management up type vrf table 9
            link add link trunk name trunk.111 master management up type vlan id 111";
        namespace.ip(vrf).unwrap();
        expect_shown(&router, "trunk.110 native trunk.111 off it belongs to a bridge or VRF");
    });

    // The flows follow the member that is left, whichever it is.
    for (lost, states, left) in [("e0", "p0 no-carrier", "p1"), ("e1", "p1 no-carrier", "p0")] {
        switch.ip(&format!("link set {lost} down")).unwrap();
        expect_members(&router, states);
        expect_in_xdp(&router, &first, 109, 56);
        let shown = json(&router, "show forwarding 10.0.109.2");
        assert_eq!(shown["next_hops"][0]["ports"], serde_json::json!([left]));
        switch.ip(&format!("link set {lost} up")).unwrap();
        expect_members(&router, "p0 active trunk 802.3ad p1 active");
    }

    // A commit that fails halfway gives the bond its mode and its members back.
    let failing = "configure\nset interfaces interface trunk bond mode active-backup
        set interfaces interface trunk.10 mtu 9001\ncommit";
    assert_ne!(try_xorpsh(&router, failing).0, 0);
    expect_members(&router, "trunk 802.3ad p0 active trunk 802.3ad p1 active");
    expect_in_xdp(&router, &first, 109, 8952);

    router.commit("", "interfaces interface trunk bond member p0").unwrap();
    expect_in_xdp(&router, &first, 109, 56);
    assert!(!namespace.run("ip link show p0").unwrap().contains("master"));

    let gone = (10..=110).map(|id| format!("interfaces interface trunk.{id}\n"));
    router
        .commit("", &gone.chain(["interfaces interface trunk".into()]).collect::<String>())
        .unwrap();
    assert!(!namespace.run("ip link").unwrap().contains("trunk"));
}

#[test]
fn a_virtual_router_on_a_vlan_of_the_trunk_forwards_in_xdp() {
    needs_root!();
    needs!(Nic::current() == Nic::Veth && has_stacked_devices(), "veth, 802.1Q, bonding and VRF");
    let namespace = Namespace::new().unwrap();
    let switch = switch(&namespace);
    let [host, _other] = [10, 11].map(|id| vlan_host(&switch, "trunk", id.into(), id));
    host.ip("route replace default via 10.0.10.254\nroute replace default via fe80::254 dev eth0")
        .unwrap();

    let vlans = [10, 11].map(|id| vlan_config(&format!("trunk.{id}"), "trunk", id.into(), id));
    let vrrp = "protocols vrrp interface trunk.10 vif trunk.10 vrid 1 { ip 10.0.10.254 { }; ip fe80::254 { } }";
    let router = boot(&namespace, &[FORWARDING, BOND, &vlans.concat(), vrrp].concat());
    expect_in_xdp(&router, &host, 11, 56);
}
