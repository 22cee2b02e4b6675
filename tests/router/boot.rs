//! Starting and stopping.

use bench::witness;

use crate::support::*;

#[test]
fn modules_start_in_dependency_order_and_stop_in_reverse_leaving_nothing() {
    let lab = lab!();
    let mut router = boot_lab(&lab, "");
    let (pids, program) = (router.pids().unwrap(), router.status().unwrap().program_id);
    assert_eq!(pids["interfaces"], pids["fea"]);
    assert_eq!(pids.values().collect::<std::collections::BTreeSet<_>>().len(), 3);
    expect_route(&lab.router, "198.18.0.0/15", "via 10.0.2.2 dev r1 proto 14");
    expect_route(&lab.router, "2001:2::/48", "via 2001:db8:2::2 dev r1 proto 14");

    assert!(router.process.stop().unwrap().success());
    let log = router.log();
    let steps = log
        .lines()
        .filter_map(|line| line.split_once("rtrmgr: "))
        .map(|(_, step)| step.split(" pid").next().unwrap());
    assert_eq!(
        steps.collect::<Vec<_>>().join(", "),
        "started interfaces, started fea, started rib, started static_routes, the router is running, \
         stopped static_routes, stopped rib, stopped interfaces"
    );
    assert!(!log.contains("WARN") && !log.contains("ERROR"), "{log}");
    assert!(!pids.values().copied().any(is_running));
    assert!(witness::kernel_prefixes(&lab.router).unwrap().is_empty());
    assert!(!lab.router.run("ip link").unwrap().contains("xdp"));
    eventually("the program to be unloaded", || witness::program(program).is_err());
    assert_eq!(lab.router.read("/proc/sys/net/ipv4/ip_forward").unwrap(), "0");
}

#[test]
fn a_start_removes_an_earlier_runs_routes_of_every_type_and_no_others() {
    let lab = lab!();
    lab.router.ip("link set r1 up\naddress add 10.0.2.1/24 dev r1\naddress add 2001:db8:2::1/64 dev r1\nnexthop add id 7 via 10.0.2.2 dev r1").unwrap();
    let routes = |protocol: &str, subnet: u8| {
        [
            format!("100.64.{subnet}.0/28 via 10.0.2.2"),
            format!("100.64.{subnet}.16/28 dev r1"),
            format!("100.64.{subnet}.32/28 nhid 7"),
            format!("100.64.{subnet}.48/28 tos 0x10 via 10.0.2.2"),
            format!("100.64.{subnet}.64/28 via 10.0.2.2 table 1000"),
            format!("blackhole 100.64.{subnet}.80/28"),
            format!("unreachable 100.64.{subnet}.96/28"),
            format!("prohibit 100.64.{subnet}.112/28"),
            format!("throw 100.64.{subnet}.128/28"),
            format!("local 100.64.{subnet}.144/28 dev lo"),
            format!("100.65.0.0/24 via 10.0.2.2 metric {subnet}"),
            format!("blackhole 2001:db8:f{subnet}::/64"),
            format!("2001:db8:f{subnet}:1::/64 via 2001:db8:2::2 metric 7"),
            format!("2001:db8:f{subnet}:2::/64 proto {protocol} nexthop via 2001:db8:2::2 nexthop via 2001:db8:2::3"),
        ]
        .map(|route| if route.contains("proto") { format!("route add {route}") } else { format!("route add {route} proto {protocol}") })
        .join("\n")
    };
    let listed = |protocol: &str| {
        lab.router.run(&format!("ip route show table all proto {protocol}")).unwrap()
    };
    lab.router.ip(&routes("static", 1)).unwrap();
    lab.router.ip(&routes("xorp", 2)).unwrap();
    let theirs = listed("static");
    assert_eq!(listed("xorp").lines().count(), theirs.lines().count());

    let mut router = boot_lab(&lab, "");
    assert_eq!(listed("xorp").lines().count(), 2, "{}", listed("xorp"));
    router.process.stop().unwrap();
    assert_eq!((listed("static"), listed("xorp")), (theirs, String::new()));
}

#[test]
fn a_wrong_configuration_is_located_and_changes_nothing() {
    let lab = lab!();
    let before = host_state(&lab.router);
    for (more, expected) in [
        (
            "protocols static route 10.9.0.0/16 { nexthop: 10.0.2.2 }",
            "config.boot:1:38: \"nexthop\" in \"protocols static route 10.9.0.0/16\" is deprecated",
        ),
        (
            "fea { xdp { mode: \"fast\" } }",
            "config.boot:1:19: \"fast\" is not allowed for \"fea xdp mode\"",
        ),
        // Only the kernel knows that this is too small for IPv6, and only the module that this is no next hop.
        (
            "interfaces interface r1 { mtu: 1000 }",
            "config.boot:1:1: \"interfaces\": interface r1: cannot add address 2001:db8:2::1/64",
        ),
        (
            "protocols static route 10.9.0.0/16 { next-hop: 224.0.0.1 }",
            "config.boot:1:18: \"protocols static route 10.9.0.0/16\": 10.9.0.0/16: 224.0.0.1 cannot be a next hop",
        ),
    ] {
        let config = format!("{more}\n{}", CONFIG.replace("xdp { mode: \"native\" }", ""));
        assert_has(&failed_boot(&lab.router, &config, &[], &[]), expected);
        assert_eq!(host_state(&lab.router), before, "{more}");
    }
}

#[test]
fn missing_privileges_are_named_and_change_nothing() {
    let lab = lab!();
    let before = host_state(&lab.router);
    for (dropped, expected) in [("-net_admin", "CAP_NET_ADMIN"), ("-bpf,-sys_admin", "CAP_BPF")] {
        assert_has(
            &failed_boot(&lab.router, CONFIG, &["setpriv", "--bounding-set", dropped], &[]),
            expected,
        );
        assert_eq!(host_state(&lab.router), before, "{dropped}");
    }
}

#[test]
fn a_second_router_in_the_namespace_is_refused_and_one_in_another_is_not() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    for flags in [&[][..], &["-p", "20000"]] {
        assert_has(
            &failed_boot(&lab.router, CONFIG, &[], flags),
            "another router is running in this network namespace",
        );
    }
    let other_lab = Lab::new().unwrap();
    drop(boot_lab(&other_lab, ""));
    assert_eq!(crosses(&lab, &router, "198.18.0.1"), Some(Carrier::Xdp));
}

#[test]
fn the_demo_runs_from_start_to_end() {
    needs_root!();
    let (table, mut shown) = (bench::table::Table::made_up(0.01), Vec::new());
    let count = indicatif::HumanCount(table.0.len() as u64);
    bench::demo::run(&programs(), table, bench::demo::Ending::Stop, &mut shown).unwrap();
    assert_has(
        &String::from_utf8(shown).unwrap(),
        &format!("Read back: {count} in the XDP tries, {count} in the kernel"),
    );
}

#[test]
fn systemd_hears_of_the_boot_each_reload_and_the_stop() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    let (lab, dir) = (lab!(), files(&[]));
    let path = dir.path().join("notify");
    expect_notifications(&lab, &UnixDatagram::bind(&path).unwrap(), path.to_str().unwrap());

    let name = SocketAddr::from_abstract_name("notify").unwrap();
    let systemd = lab.router.enter(|| Ok(UnixDatagram::bind_addr(&name)?)).unwrap();
    expect_notifications(&lab, &systemd, "@notify");
}

fn expect_notifications(lab: &Lab, systemd: &std::os::unix::net::UnixDatagram, address: &str) {
    systemd.set_read_timeout(Some(std::time::Duration::from_mins(1))).unwrap();
    let hear = || {
        let mut bytes = [0; 256];
        let length = systemd.recv(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes[..length]).into_owned()
    };
    let router = Router::boot_with(&lab.router, &programs(), CONFIG, |command| {
        command.env("NOTIFY_SOCKET", address);
    });
    let router = router.unwrap();
    assert_eq!(hear(), "READY=1\nSTATUS=Running\n");
    std::fs::write(router.config_file(), "nonsense").unwrap();
    kill(router.process.0.id(), Signal::SIGHUP);
    assert_has(&hear(), "RELOADING=1");
    assert_has(&hear(), "READY=1\nSTATUS=Running, but the last reload failed");
    drop(router);
    assert_has(&hear(), "STOPPING=1");
}
