//! Faults that operators have met in other routers' BGP.

use bench::lab::THIRD_PORT;

use crate::peering::*;

#[test]
fn a_next_hop_under_a_covering_discard_route_loses_and_one_with_its_own_wins() {
    let lab = lab!();
    let third = lab.third_host().unwrap();
    let more = format!(
        "{THIRD_PORT} protocols static blackhole-route 10.0.0.0/16
        policy policy-statement better term all then localpref 200
        policy policy-statement away term all then {{ localpref 200; nexthop4 10.0.9.9 }}"
    );
    let router = boot(
        &lab.router,
        &config("peer 10.0.2.2 { as 65002; import better }; peer 10.0.3.2 as 65003", &more),
    );
    let _birds = [
        far_bird(&lab, ""),
        Bird::start(&third, &(session("3.2", 65003, "", "") + FAR_ROUTES)).unwrap(),
    ];
    let expect = |text| expect_route(&lab.router, "198.18.0.0/15", text);
    expect_shown(&router, "show bgp routes", "10.0.3.2");
    expect("via 10.0.2.2");

    xorpsh(&router, "configure\nset protocols bgp peer 10.0.2.2 import away\ncommit");
    expect("via 10.0.3.2");
    xorpsh(&router, "configure\nset protocols static blackhole-route 10.0.9.9/32\ncommit");
    // This is the route type RTN_BLACKHOLE.
    expect("6 198.18.0.0/15");

    lab.right.ip("link set eth0 down").unwrap();
    expect("via 10.0.3.2");
    assert_eq!(peer(&router, "10.0.2.2")["last_error"], "its link is down");
}
