//! Copying the kernel's unicast routes into the multicast RIB.

use crate::support::*;

#[track_caller]
fn expect_mrib(router: &Router, family: &str, prefix: &str, next_hop: Option<&str>) {
    let shown = || xorpsh(router, &format!("show route table {family} multicast final terse"));
    let is_right = || {
        let all = shown();
        let line = all.lines().find(|line| line.contains(prefix));
        line.map(|line| next_hop.is_some_and(|hop| line.contains(hop))) == next_hop.map(|_| true)
    };
    let waited = bench::lab::wait_for("the route", || Ok(is_right().then_some(())));
    assert!(waited.is_ok(), "{prefix} by {next_hop:?}:\n{}{}", shown(), router.log());
}

#[test]
fn the_multicast_rib_follows_our_routes_and_other_peoples() {
    let lab = lab!();
    let router = boot(&lab.router, &format!("{}\nprotocols fib2mrib", config_without_xdp()));
    expect_mrib(&router, "ipv4", "198.18.0.0/15", Some("10.0.2.2"));
    lab.router
        .ip("route add 100.64.0.0/24 via 10.0.2.7\nroute add 2001:db8:9::/48 via fe80::7 dev r1")
        .unwrap();
    expect_mrib(&router, "ipv4", "100.64.0.0/24", Some("10.0.2.7"));
    expect_mrib(&router, "ipv6", "2001:db8:9::/48", Some("fe80::7"));
    lab.router.ip("route replace 100.64.0.0/24 via 10.0.2.8\nroute del 2001:db8:9::/48").unwrap();
    expect_mrib(&router, "ipv4", "100.64.0.0/24", Some("10.0.2.8"));
    expect_mrib(&router, "ipv6", "2001:db8:9::/48", None);

    router.commit("protocols fib2mrib disable true", "").unwrap();
    expect_mrib(&router, "ipv4", "100.64.0.0/24", None);
    router.commit("", "protocols fib2mrib disable").unwrap();
    expect_mrib(&router, "ipv4", "100.64.0.0/24", Some("10.0.2.8"));

    kill(router.pids().unwrap()["fib2mrib"], Signal::SIGKILL);
    lab.router.ip("route replace 100.64.0.0/24 via 10.0.2.9").unwrap();
    expect_mrib(&router, "ipv4", "100.64.0.0/24", Some("10.0.2.9"));
    router.commit("", "protocols fib2mrib").unwrap();
    expect_mrib(&router, "ipv4", "100.64.0.0/24", None);
}
