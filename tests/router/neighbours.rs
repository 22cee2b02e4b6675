//! Which neighbours the FEA keeps fresh, since the kernel sees none of the traffic to them.

use crate::support::*;

fn entry(lab: &Lab, address: &str) -> String {
    lab.router.run(&format!("ip neigh show {address} dev r1")).unwrap()
}

fn make_stale(lab: &Lab, address: &str) {
    let mac = bench::lab::packet::mac(2, 2);
    lab.router.ip(&format!("neigh replace {address} lladdr {mac} dev r1 nud stale")).unwrap();
}

/// Returns when the FEA has had the chance to probe every stale neighbour.
fn await_probes(lab: &Lab) {
    for _ in 0..2 {
        make_stale(lab, "10.0.2.2");
        eventually("a probe of the gateway", || !entry(lab, "10.0.2.2").contains("STALE"));
    }
}

#[test]
fn a_stale_host_is_probed_only_when_xdp_sends_to_it() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    make_stale(&lab, "10.0.2.9");
    await_probes(&lab);
    assert_has(&entry(&lab, "10.0.2.9"), "STALE");

    assert_eq!(crosses(&lab, &router, "10.0.2.9"), Some(Carrier::Xdp));
    eventually("a probe of the host", || !entry(&lab, "10.0.2.9").contains("STALE"));
}

#[test]
fn a_managed_gateway_stays_managed() {
    let lab = lab!();
    let _router = boot_lab(&lab, "protocols static route 198.19.0.0/24 next-hop 10.0.2.99");
    for (setting, value) in [("mcast_solicit", "1"), ("retrans_time_ms", "50")] {
        lab.router.set(&format!("ipv4/neigh/r1/{setting}"), value).unwrap();
    }
    // A probe that was on its way already may clear the flag once.
    eventually("the flag to last through a failure", || {
        lab.router.ip("neigh replace 10.0.2.99 dev r1 managed").unwrap();
        eventually("nobody to answer", || entry(&lab, "10.0.2.99").contains("FAILED"));
        await_probes(&lab);
        entry(&lab, "10.0.2.99").contains("managed")
    });
}
