//! RIP and RIPng with BIRD and FRR.

use crate::interior::*;

fn boot_rip(lab: &Lab, settings: &str) -> Router {
    let quick = "update-interval 2; triggered-delay 1";
    boot(
        &lab.router,
        &with_protocols(&format!(
            "rip {{ export out; interface r1 vif r1 address 10.0.2.1 {{ {quick}; {settings} }} }}
        ripng {{ export out; interface r1 vif r1 address 2001:db8:2::1 {{ {quick} }} }}"
        )),
    )
}

fn bird(lab: &Lab, settings: &str) -> Bird {
    let config = format!(
        "router id 10.0.2.2; {FAR_ROUTES}
        protocol rip {{ ipv4 {{ import all; export all; }}; interface \"eth0\" {{ update time 2; {settings} }}; }}
        protocol rip ng {{ ipv6 {{ import all; export all; }}; interface \"eth0\" {{ update time 2; }}; }}"
    );
    // BIRD would speak from each of the host's addresses.
    lab.right.ip("address flush dev eth0 secondary").unwrap();
    Bird::start(&lab.right, &config).unwrap()
}

#[test]
fn bird_learns_announces_and_withdraws_routes() {
    let lab = lab!();
    let router = boot_rip(&lab, "authentication md5 7 password \"sh4red\"");
    let bird = bird(
        &lab,
        "authentication cryptographic; password \"sh4red\" { id 7; algorithm keyed md5; };",
    );
    expect_far_in_xdp(&lab, &router);
    for network in STATIC_NETWORKS {
        expect_in_bird(&router, &bird, network, "RIP.metric: 4 RIP.tag: 004d");
    }
    expect_shown(&router, "show rip peers", "10.0.2.2 r1 1");
    expect_shown(&router, "show ripng routes", "2001:2::/48 2 0 2");
    expect_shown(&router, "show rip status r1 r1 10.0.2.1", "r1 10.0.2.1 running 1");
    expect_shown(&router, "show ripng statistics all", "responses received:");

    xorpsh(
        &router,
        "configure\nset protocols rip interface r1 vif r1 address 10.0.2.1 metric 5\ncommit",
    );
    expect_shown(&router, "show rip routes", "198.18.0.0/15 6");
    expect_withdrawals(&lab, &router, &bird);
}

#[test]
fn a_wrong_key_is_named_and_removing_the_block_withdraws_the_routes() {
    let lab = lab!();
    let router = boot_rip(&lab, "authentication key 1 password wrong");
    let bird = bird(
        &lab,
        "authentication cryptographic; password \"right\" { id 1; algorithm hmac sha256; };",
    );
    expect_shown(&router, "show rip peers", "its key 1 is not ours");
    xorpsh(
        &router,
        "configure\nset protocols rip interface r1 vif r1 address 10.0.2.1 authentication key 1 password right\ncommit",
    );
    expect_far_in_xdp(&lab, &router);
    expect_in_bird(&router, &bird, STATIC_NETWORKS[0], "via 10.0.2.1");
    assert!(!router.log().contains("right"));

    xorpsh(&router, "configure\ndelete protocols rip\ncommit");
    expect_route(&lab.router, FAR_NETWORKS[0], "");
    expect_in_bird(&router, &bird, STATIC_NETWORKS[0], "");
    expect_route(&lab.router, FAR_NETWORKS[1], "via fe80::");
}

#[test]
fn frr_exchanges_routes_of_both_families() {
    let lab = lab!();
    let router = boot_rip(&lab, "authentication simple-password plain");
    let ripd = "interface eth0\nip rip authentication mode text\nip rip authentication string plain
        router rip\nversion 2\nnetwork eth0\nredistribute kernel\ntimers basic 5 180 120";
    let ripngd = "router ripng\nnetwork eth0\nredistribute kernel\ntimers basic 2 180 120";
    let _frr = far_frr(&lab, &[("ripd", ripd), ("ripngd", ripngd)]);
    expect_far_in_xdp(&lab, &router);
    for network in NEAR_NETWORKS {
        expect_route(&lab.right, network, "dev eth0");
    }
}
