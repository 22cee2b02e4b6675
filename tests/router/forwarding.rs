//! What the XDP program forwards, passes up and counts.

use crate::support::*;

#[test]
fn every_mode_and_lookup_forwards_ping_and_tcp_on_both_families() {
    for settings in ["mode: native", "mode: native lookup: lpm-trie", "mode: generic", "mode: auto"]
    {
        let lab = lab!();
        let router = boot_lab(&lab, &format!("fea xdp {{ {settings} }}"));
        let before = router.kernel_forwarded().unwrap();
        for address in bench::lab::FAR_ADDRESSES {
            bench::demo::transfer(&lab, address.parse().unwrap()).unwrap();
            assert_has(&lab.left.run(&format!("ping -c 1 {address}")).unwrap(), "ttl=63");
        }
        // Generic mode sees a sender's large segments whole, and leaves them to the kernel.
        assert!(
            router.kernel_forwarded().unwrap() == before || settings != "mode: native",
            "{:?}",
            router.counters()
        );
        assert!(router.count("forwarded").unwrap() > 100, "{settings}");
    }
}

#[test]
fn mode_off_loads_no_program_and_the_kernel_forwards() {
    let lab = lab!();
    let router = boot(&lab.router, &format!("{CONFIG} fea xdp mode off"));
    eventually("a reply", || crosses(&lab, &router, "198.18.0.1") == Some(Carrier::Kernel));
    assert_eq!(router.status().unwrap().program_id, 0);
}

#[test]
fn what_is_local_expiring_too_big_or_unresolved_is_counted_and_left_to_the_kernel() {
    let lab = lab!();
    let unresolved = "protocols static { route 198.19.0.0/24 next-hop 10.0.2.99; route 2001:2:0:1::/64 next-hop 2001:db8:2::99 }";
    let router = boot_lab(&lab, &format!("interfaces interface r1 mtu 1400\n{unresolved}"));
    for (outcome, arguments, answer) in [
        ("local", "10.0.2.1", "1 received"),
        ("local", "2001:db8:2::1", "1 received"),
        ("expiring", "-t 1 198.18.0.1", "Time to live exceeded"),
        ("expiring", "-t 1 2001:2::1", "Time exceeded"),
        ("too-big", "-M do -s 1373 198.18.0.2", "mtu = 1400"),
        ("too-big", "-M do -s 1353 2001:2::2", "mtu=1400"),
        ("unresolved", "198.19.0.1", "0 received"),
        ("unresolved", "2001:2:0:1::1", "0 received"),
    ] {
        let before = router.count(outcome).unwrap();
        let shown = lab
            .left
            .run(&format!("ping -c 1 -W 0.5 {arguments}"))
            .unwrap_or_else(|error| error.to_string());
        assert_has(&shown, answer);
        assert!(router.count(outcome).unwrap() > before, "{arguments}");
    }
    let before = router.kernel_forwarded().unwrap();
    for largest in ["-s 1372 198.18.0.3", "-s 1352 2001:2::3"] {
        assert!(pings(&lab.left, &format!("-M do {largest}")));
    }
    assert_eq!(router.kernel_forwarded().unwrap(), before);
}

#[test]
fn the_program_logs_packets_at_debug_level_and_has_no_logging_code_otherwise() {
    let run = |level: &str| {
        let lab = Lab::new().unwrap();
        let router = Router::boot_with(&lab.router, &programs(), CONFIG, |command| {
            command.args(["--log-level", level]);
        })
        .unwrap();
        eventually("a reply", || crosses(&lab, &router, "198.18.0.1") == Some(Carrier::Xdp));
        let program = bench::witness::program(router.status().unwrap().program_id).unwrap();
        (program.size_translated().unwrap(), router, lab)
    };
    needs_root!();
    let ((quiet_size, quiet, _), (logging_size, logging, _)) = (run("info"), run("info,xdp=debug"));
    eventually("a logged packet", || logging.log().contains("bytes=98 outcome=forwarded"));
    assert!(!quiet.log().contains("outcome="));
    assert!(quiet_size + 500 < logging_size, "{quiet_size} against {logging_size}");
}
