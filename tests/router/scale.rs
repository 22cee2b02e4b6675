//! More interfaces than the fast path has room for. In a guest this takes long, so `cargo xtask test`
//! leaves it to `cargo xtask test-trunks`.

use bench::lab::has_stacked_devices;
use fea_ebpf::interface::INTERFACES;

use crate::support::*;

const VLANS: u16 = 4094;

fn count_in_xdp(router: &Router) -> usize {
    xorpsh(router, "show xdp").matches(" native").count()
}

/// Boots a router with every VLAN on `r0`. Returns it with the hosts on the first and the last VLAN.
fn boot_full_trunk(lab: &Lab) -> (Router, [Namespace; 2]) {
    for host in [&lab.left, &lab.right] {
        host.run("ethtool --features eth0 txvlan off tx-vlan-stag-hw-insert off").unwrap();
    }
    let hosts = [(1, 11), (VLANS, 12)].map(|(id, subnet)| vlan_host(&lab.left, "eth0", id, subnet));

    let config = [
        &config_without_xdp(),
        &*vlan_config("v1", "r0", 1, 11),
        &vlan_config("v4094", "r0", VLANS, 12),
    ]
    .concat();
    lab.router.set("ipv6/conf/default/disable_ipv6", "1").unwrap();
    for (name, id) in [("v1", 1), ("v4094", VLANS)] {
        lab.router.ip(&format!("link add link r0 name {name} type vlan id {id}")).unwrap();
        lab.router.set(&format!("ipv6/conf/{name}/disable_ipv6"), "0").unwrap();
    }
    // Under emulation, one commit that made them all would outlast its time limit.
    let others = (2..VLANS).map(|id| format!("link add link r0 name v{id} type vlan id {id}"));
    lab.router.ip(&others.collect::<Vec<_>>().join("\n")).unwrap();
    let router = boot(&lab.router, &config);
    (router, hosts)
}

#[test]
fn a_trunk_with_every_vlan_is_in_xdp() {
    let lab = lab!();
    needs!(Nic::current() == Nic::Veth && has_stacked_devices(), "veth, 802.1Q, bonding and VRF");
    let (router, [first, _last]) = boot_full_trunk(&lab);
    expect_in_xdp(&router, &first, 12, 56);
    eventually("all VLANs", || count_in_xdp(&router) == 2 + usize::from(VLANS));
}

#[test]
fn interfaces_beyond_the_maps_are_left_to_the_kernel() {
    let lab = lab!();
    needs!(Nic::current() == Nic::Veth && has_stacked_devices(), "veth, 802.1Q, bonding and VRF");
    let (router, [first, _last]) = boot_full_trunk(&lab);

    // These stay down, and take all the slots that are left.
    let inner = (0..INTERFACES - VLANS - 2).map(|number| {
        format!(
            "link add link v{} name inner{number} type vlan id {}\n",
            2 + number / 64,
            1 + number % 64
        )
    });
    lab.router.ip(&inner.collect::<String>()).unwrap();
    eventually("the maps to fill", || count_in_xdp(&router) == usize::from(INTERFACES));
    let _late = vlan_host(&lab.right, "eth0", 13, 13);
    lab.router.set("ipv6/conf/default/disable_ipv6", "0").unwrap();
    router.commit(&vlan_config("late", "r1", 13, 13), "").unwrap();
    expect_shown(&router, "late off the fast path holds only 16384 interfaces");
    assert_has(&router.log(), "so the kernel forwards for late");
    eventually("a reply through the kernel", || pings(&first, "10.0.13.2"));
    expect_in_xdp(&router, &first, 12, 56);

    lab.router.ip("link del inner0").unwrap();
    expect_in_xdp(&router, &first, 13, 56);
}
