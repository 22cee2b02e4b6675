//! What must work on every kernel and driver. `cargo xtask test` runs these in guests too.

use crate::support::*;

/// Who forwards when the mode is left to the FEA.
fn usual_carrier() -> Carrier {
    if Nic::current() == Nic::E1000e { Carrier::Kernel } else { Carrier::Xdp }
}

#[test]
fn an_untouched_configuration_forwards_in_xdp_wherever_the_driver_can() {
    let lab = lab!();
    let router = boot(&lab.router, &config_without_xdp());
    expect_both(&lab, &router, Some(usual_carrier()));
    expect_tcp(&lab);

    let shown = json(&router, "show xdp");
    assert!(shown["warning"].is_null(), "{shown}");
    // TCP can fill an emulated NIC's queue while the emulator waits for a CPU.
    let counters = xorpsh(&router, "show xdp counters");
    let is_congested = Nic::current() == Nic::Virtio && counters.contains("queue-full");
    assert!(shown["lost"] == 0 || is_congested, "{counters}");
    if Nic::current() == Nic::E1000e {
        expect_shown(&router, "r0 off the driver has no native XDP");
    } else {
        assert!(router.count("forwarded").unwrap() > 1000);
    }

    // A large MTU may cost the ports their program, and must cost nothing else.
    let set_hosts = |mtu: u32| {
        // A veth refuses a large MTU while its peer has a program, so those hosts fragment.
        for host in [&lab.left, &lab.right].into_iter().filter(|_| Nic::current() != Nic::Veth) {
            host.ip(&format!("link set eth0 mtu {mtu}")).unwrap();
        }
    };
    router.commit("interfaces { interface r0 mtu 9000; interface r1 mtu 9000 }", "").unwrap();
    set_hosts(9000);
    eventually("a long reply", || pings(&lab.left, "-s 8000 198.18.0.1"));
    set_hosts(1500);
    router.commit("", "interfaces { interface r0 mtu; interface r1 mtu }").unwrap();
    expect_both(&lab, &router, Some(usual_carrier()));
}

#[test]
fn every_variant_of_the_program_passes_the_verifier() {
    let lab = lab!();
    bench::harness::Harness::load().unwrap();

    let config = format!("{CONFIG} fea xdp {{ mode: generic lookup: lpm-trie }}");
    let router = Router::boot_with(&lab.router, &programs(), &config, |command| {
        command.args(["--log-level", "info,xdp=debug"]);
    });
    let router = router.unwrap();
    expect_both(&lab, &router, Some(Carrier::Xdp));
    eventually("a logged packet", || router.log().contains("bytes=98 outcome=forwarded"));
}

#[test]
fn an_ipvlan_on_a_port_gets_its_frames() {
    let lab = lab!();
    let guest = Namespace::new().unwrap();
    let ipvlan = format!("link add link r0 name eth0 netns {} type ipvlan mode l2", guest.path());
    needs!(Nic::current() == Nic::Veth && lab.router.ip(&ipvlan).is_ok(), "veth and ipvlan");
    // The router has a route for the guest's address too, by which the right-hand host would answer.
    guest
        .ip("link set eth0 up\naddress add 198.18.0.7/32 dev eth0\nroute add default dev eth0")
        .unwrap();

    let router = boot(&lab.router, CONFIG);
    expect_shown(&router, "may claim its frames, so the kernel forwards what arrives on it");
    expect_both(&lab, &router, Some(Carrier::Both));
    eventually("the guest's reply, which has crossed no router", || {
        lab.left.run("ping -c 1 -W 0.5 198.18.0.7").is_ok_and(|shown| shown.contains("ttl=64"))
    });

    guest.ip("link del eth0").unwrap();
    expect_both(&lab, &router, Some(Carrier::Xdp));
}

#[test]
fn connections_through_an_ipvs_service_in_nat_mode_work() {
    let lab = lab!();
    needs!(
        Nic::current() == Nic::Veth && lab.router.run("ipvsadm --list").is_ok(),
        "veth and IPVS"
    );
    let router = boot_lab(&lab, "");
    let _server = lab.right.enter(|| Ok(std::net::TcpListener::bind("10.0.2.2:5201")?)).unwrap();

    lab.router.run("ipvsadm -A -t 10.0.1.1:5201").unwrap();
    lab.router.run("ipvsadm -a -t 10.0.1.1:5201 -r 10.0.2.2 -m").unwrap();
    expect_shown(&router, "IPv4: IPVS has a virtual service");
    let (service, limit) = ("10.0.1.1:5201".parse().unwrap(), std::time::Duration::from_secs(20));
    lab.left.enter(|| Ok(std::net::TcpStream::connect_timeout(&service, limit)?)).unwrap();
    assert_eq!(crosses(&lab, &router, "2001:2::1"), Some(Carrier::Xdp));

    lab.router.run("ipvsadm --clear").unwrap();
    expect_both(&lab, &router, Some(Carrier::Xdp));
}
