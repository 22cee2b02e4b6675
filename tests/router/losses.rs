//! Frames that are lost after a redirect are counted, and a port that keeps losing them is given up.

use crate::support::*;

#[test]
fn a_port_that_keeps_refusing_frames_is_counted_and_given_back_to_the_kernel() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let forwarded = || {
        let counters = json(&router, "show xdp counters");
        let mut rows = counters["counters"].as_array().unwrap().iter();
        rows.find(|row| row["interface"] == "r0" && row["outcome"] == "forwarded").unwrap()["packets"].clone()
    };
    needs!(bench::lab::reports_xdp_features(), "a kernel that reports XDP features");

    // Linux 6 does not notice that a veth's peer gives up GRO while it is down.
    lab.right.ip("link set eth0 down").unwrap();
    lab.right.run("ethtool --features eth0 gro off").unwrap();
    let before = forwarded();
    lab.right.ip("link set eth0 up\nroute replace default via 10.0.2.1").unwrap();

    let mut shown = String::new();
    eventually("the port to be given back", || {
        pings(&lab.left, "198.18.0.1");
        shown = xorpsh(&router, "show xdp");
        shown.contains("so the kernel forwards what leaves by it")
    });
    needs!(!shown.contains("it takes no redirected frames"), "a kernel that overlooks the change");
    assert_has(&shown, "it has kept refusing frames (ENXIO)");
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Both));
    let lost = router.count("lost").unwrap();
    assert!(lost >= 2);
    assert_eq!(forwarded(), before);
    assert_has(&squeezed(&xorpsh(&router, "show xdp counters")), &format!("r1 r0 ENXIO {lost}"));
    assert_has(&router.log(), "r1 keeps refusing frames");

    // A change to the port gives it another chance.
    lab.right.run("ethtool --features eth0 gro on").unwrap();
    lab.right.ip("link set eth0 down").unwrap();
    eventually("no carrier", || xorpsh(&router, "show interfaces r1").contains("no-carrier"));
    lab.right.ip("link set eth0 up\nroute replace default via 10.0.2.1").unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Xdp));
}

#[test]
fn mode_native_redirects_nothing_to_a_port_that_is_known_to_refuse() {
    let lab = lab!();
    lab.right.run("ethtool --features eth0 gro off").unwrap();
    let router = boot(&lab.router, CONFIG);
    expect_shown(&router, "r1 native it takes no redirected frames");
    expect_both(&lab, &router, Some(Carrier::Both));
    assert_eq!(json(&router, "show xdp")["lost"], 0);
}
