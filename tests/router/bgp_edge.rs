//! BGP at a network's edge: origin validation, groups and default routes.

use std::process::Stdio;

use serde_json::json;

use crate::peering::*;

#[test]
fn routes_are_validated_again_when_stayrtr_has_new_data() {
    let lab = lab!();
    let dir = files(&[]);
    let path = dir.path().join("roas.json");
    let publish = |origin: u32| {
        let roas = json!([
            { "prefix": "198.18.0.0/15", "maxLength": 15, "asn": format!("AS{origin}") },
            { "prefix": "2001:2::/32", "maxLength": 48, "asn": "AS65002" },
        ]);
        std::fs::write(&path, json!({ "metadata": {}, "roas": roas }).to_string()).unwrap();
    };
    publish(64999);
    let mut stayrtr = lab.right.command("stayrtr");
    stayrtr.args([
        "-bind",
        "10.0.2.2:3323",
        "-metrics.addr=",
        "-checktime=false",
        "-refresh",
        "1",
        "-cache",
    ]);
    let mut stayrtr = Process::spawn(stayrtr.arg(&path).stderr(Stdio::null())).unwrap();

    let bgp = format!("import in; rpki cache 10.0.2.2 port 3323; {RIGHT}");
    let router = boot(
        &lab.router,
        &config(&bgp, "policy policy-statement in term bad { from rpki invalid; then reject }"),
    );
    let _bird = far_bird(&lab, "");
    expect_shown(&router, "show bgp rpki", "10.0.2.2:3323 established 2");
    expect_route(&lab.router, "2001:2::/48", "via 2001:db8:2::2");
    expect_route(&lab.router, "198.18.0.0/15", "");

    publish(65002);
    expect_far_in_xdp(&lab, &router);
    publish(0);
    expect_route(&lab.router, "198.18.0.0/15", "");

    // A lost cache keeps its data, and one that is deleted does not.
    stayrtr.signal(Signal::SIGKILL).unwrap();
    expect_shown(&router, "show bgp rpki", "idle 2");
    assert_eq!(route(&lab.router, "198.18.0.0/15"), "");
    xorpsh(&router, "configure\ndelete protocols bgp rpki\ncommit");
    expect_far_in_xdp(&lab, &router);
    assert_eq!(peer(&router, "10.0.2.2")["sessions"], 1);
}

#[test]
fn a_peer_takes_from_its_group_what_it_does_not_set() {
    let lab = lab!();
    let bgp = "group customers { as 65002; ipv6-unicast true; holdtime 30; default-originate true; prefix-limit maximum 9 }
        peer 10.0.2.2 { group customers; holdtime 90 }";
    let router = boot(&lab.router, &config(bgp, ""));
    let bird = far_bird(&lab, "");
    expect_far_in_xdp(&lab, &router);
    let shown = peer(&router, "10.0.2.2");
    assert_eq!(
        (&shown["session"]["hold_seconds"], &shown["prefix_limit"]),
        (&json!(90), &json!(9))
    );
    for default in ["0.0.0.0/0", "::/0"] {
        expect_sent(&router, &bird, default, "BGP.as_path: 65001");
    }

    xorpsh(&router, "configure\ndelete protocols bgp group customers default-originate\ncommit");
    expect_sent(&router, &bird, "0.0.0.0/0", "");
    let (_, _, error) =
        try_xorpsh(&router, "configure\ndelete protocols bgp group customers\ncommit");
    assert_has(&error, "peer 10.0.2.2: there is no group \"customers\"");
    assert_eq!(peer(&router, "10.0.2.2")["sessions"], 1);
}
