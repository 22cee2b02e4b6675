//! BFD for BGP and static routes, with BIRD and FRR.

use crate::interior::*;

#[test]
fn a_bgp_session_ends_when_bfd_with_bird_fails() {
    let lab = lab!();
    let router = boot(
        &lab.router,
        &config("peer 10.0.2.2 { as 65002; ipv6-unicast true; bfd { interval 200 } }", ""),
    );
    let bfd = "protocol bfd { interface \"*\" { interval 200 ms; }; }";
    let _bird =
        Bird::start(&lab.right, &(session("2.2", 65002, "bfd;", "") + FAR_ROUTES + bfd)).unwrap();
    expect_far_in_xdp(&lab, &router);
    expect_bfd_up(&router, 1);
    expect_shown(&router, "show bfd", "10.0.2.2 r1 Up 200");

    // The process runs only while something needs it.
    xorpsh(&router, "configure\ndelete protocols bgp peer 10.0.2.2 bfd\ncommit");
    assert!(!router.pids().unwrap().contains_key("bfd"));
    xorpsh(&router, "configure\nset protocols bgp peer 10.0.2.2 bfd interval 200\ncommit");
    expect_bfd_up(&router, 1);
    expect_far_in_xdp(&lab, &router);

    silence_bfd(&lab);
    eventually("the session to end", || router.log().contains("its BFD session is down"));
}

#[test]
fn a_static_next_hop_is_used_only_while_bfd_with_frr_is_up() {
    let lab = lab!();
    // The IPv6 far address is on no link of ours, so its session is a multihop one.
    let router = boot(
        &lab.router,
        &format!(
            "{CONFIG} protocols static {{ bfd 10.0.2.2 interval 200; bfd 2001:2::1 interval 200 }}"
        ),
    );
    expect_route(&lab.router, FAR_NETWORKS[1], "via 2001:db8:2::2");
    assert_eq!(route(&lab.router, FAR_NETWORKS[0]), "");

    lab.right.ip("address add 2001:2::1/128 dev lo").unwrap();
    let bfdd =
        "bfd\npeer 10.0.2.1\nexit\npeer 2001:db8:2::1 multihop local-address 2001:2::1\nexit";
    let _frr = Frr::start(&lab.right, &[("bfdd", bfdd)]).unwrap();
    expect_bfd_up(&router, 2);
    expect_far_in_xdp(&lab, &router);
    silence_bfd(&lab);
    expect_route(&lab.router, FAR_NETWORKS[0], "");
}
