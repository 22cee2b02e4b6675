//! The background comparison with the kernel.

use crate::support::*;

/// Has the FEA compare this many times more, and returns what it has repaired so far.
fn compare(router: &Router, times: u64) -> serde_json::Value {
    let passes = || json(router, "show xdp")["comparisons"].as_u64().unwrap();
    for _ in 0..times {
        let before = passes();
        router.namespace.call("finder://fea/fea_health/0.1/compare").unwrap();
        eventually("a comparison", || passes() > before);
    }
    json(router, "show xdp")["repairs"].clone()
}

fn repairs(foreign_routes: u64) -> serde_json::Value {
    serde_json::json!({ "link": 0, "neighbour": 0, "our-route": 0, "foreign-route": foreign_routes })
}

#[test]
fn routes_of_every_kind_that_the_kernel_has_announced_need_no_repair() {
    let lab = lab!();
    let ours = "protocols static {
        blackhole-route 198.19.0.0/24; blackhole-route 2001:2:0:1::/64
        route 198.19.1.0/24 { next-hop: 10.0.2.3; qualified-next-hop 10.0.2.4 metric 1 }
        route 2001:2:0:2::/64 { next-hop: 2001:db8:2::3; qualified-next-hop 2001:db8:2::4 metric 1 }
    }";
    let router = boot_lab(&lab, ours);
    let theirs = "route add 198.19.2.0/24 nexthop via 10.0.2.2 nexthop via 10.0.2.3
        route add 198.19.3.0/24 via 10.0.2.2\nroute append 198.19.3.0/24 via 10.0.2.3
        route add 198.19.4.0/24 tos 0x10 dev r1\nroute add unreachable 198.19.5.0/24 proto 14
        route add 2001:2:0:3::/64 via 2001:db8:2::2\nroute append 2001:2:0:3::/64 via 2001:db8:2::3
        route replace 198.19.0.0/24 via 10.0.2.5\nroute add 198.19.6.0/24 dev r1 table 7";
    lab.router.ip(theirs).unwrap();
    settle(&router);
    assert_eq!(compare(&router, 3), repairs(0));
}

#[test]
fn a_route_that_the_kernel_drops_unannounced_is_found_counted_and_replaced_by_ours() {
    let lab = lab!();
    let _third = lab.third_host().unwrap();
    let router = boot_lab(&lab, &format!("{THIRD_PORT}\n{NO_REPAIRS}"));
    lab.router
        .ip("route replace 198.18.0.0/15 proto static nexthop via 10.0.3.2 nexthop via 10.0.3.3")
        .unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", None);

    lab.router.ip("link set r2 down").unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Xdp));
    expect_route(&lab.router, "198.18.0.0/15", "proto 14");
    assert_eq!(compare(&router, 2), repairs(1));
    assert_has(&xorpsh(&router, "show xdp"), "Differences from the kernel that were repaired: 1");
}
