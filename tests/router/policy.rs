//! Policies on a running router.

use crate::peering::*;

const BOTH: &str =
    "peer 10.0.2.2 { as 65002; ipv6-unicast true }  peer 10.0.1.2 { as 65003; ipv6-unicast true }";

#[test]
fn a_changed_policy_takes_effect_on_commit_and_resets_no_peering() {
    let lab = lab!();
    let router = boot(&lab.router, &config(&format!("require-policy\n{BOTH}"), ""));
    let (_far, near) = (far_bird(&lab, ""), near_bird(&lab, 65003, ""));
    expect_shown(&router, "show bgp routes 198.18.0.1", "rejected: the peer has no import policy");
    expect_shown(&router, "show bgp peers 10.0.2.2", "no import or export policy");
    expect_shown(&router, "show bgp peers 10.0.2.2", "Capabilities ipv4-unicast");
    let policies = r#"policy {
        network4-list wanted network 198.0.0.0/8 modifier orlonger
        as-path-list direct elements "^1$,^65002$"
        community-list marked elements "65001:1"
        policy-statement "in & $(out)" {
            term four { from { network4-list wanted; as-path-list direct; neighbor 10.0.2.2 }
                        then { localpref += 20; tag 5; community-add 65001:1; accept } }
            then reject
        }
        policy-statement out term marked {
            from { community-list marked; tag 5; localpref 120 }
            to neighbor 10.0.1.2
            then { as-path-expand 2; med 9 }
        }
    }
    protocols bgp { import "in & $(out)"; export out }"#;
    router.commit(policies, "").unwrap();
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Xdp));
    let expected = "BGP.as_path: 65001 65001 65001 65002 BGP.next_hop: 10.0.1.1 BGP.med: 9";
    expect_sent(&router, &near, "198.18.0.0/15", expected);
    expect_shown(&router, "show bgp routes 2001:2::1", "rejected: the import policy rejects it");
    assert!(
        !xorpsh(&router, "show bgp peers 10.0.2.2 received 198.18.0.1").contains("Communities")
    );

    router.commit("policy network4-list wanted network 198.0.0.0/8 modifier exact", "").unwrap();
    expect_sent(&router, &near, "198.18.0.0/15", "");
    expect_route(&lab.router, "198.18.0.0/15", "");
    xorpsh(&router, "configure\nrollback 1\ncommit");
    expect_sent(&router, &near, "198.18.0.0/15", expected);

    let policy = router.pids().unwrap()["policy"];
    kill(policy, Signal::SIGKILL);
    eventually("a new process", || {
        router.pids().unwrap().get("policy").is_some_and(|&pid| pid != policy)
    });
    router.commit("", "policy; protocols bgp { import; export; require-policy }").unwrap();
    expect_sent(&router, &near, "2001:2::/48", "BGP.as_path: 65001 65002");
    assert_eq!(
        ["10.0.1.2", "10.0.2.2"].map(|address| peer(&router, address)["sessions"].clone()),
        [1, 1]
    );
}

#[test]
fn static_connected_and_kernel_routes_are_redistributed_as_the_terms_say() {
    let lab = lab!();
    let more = "protocols kernel protocol bird
    protocols static { import mark
        route 198.18.0.0/24 next-hop 10.0.2.2; route 198.18.1.0/24 next-hop 10.0.2.2
        route 198.18.2.0/24 next-hop 10.0.2.2; blackhole-route 2001:2::/48 }
    policy {
        policy-statement mark {
            term drop { from network4 198.18.2.0/24; then reject }
            term keep { from network4 198.18.1.0/24; then accept }
            term rest { then tag 7 }
        }
        policy-statement out {
            term static { from { protocol static; tag 7 }; then { origin 2; accept } }
            term kernel { from protocol kernel; then as-path-prepend 99 }
            term own { from { protocol connected; network4 10.0.2.0/24 } }
        }
    }";
    let router = boot(
        &lab.router,
        &config("peer 10.0.1.2 { as 65003; ipv6-unicast true; export out }", more),
    );
    let near = near_bird(&lab, 65003, "");
    lab.router.ip("route add 198.18.3.0/24 via 10.0.2.2 proto bird").unwrap();
    expect_sent(&router, &near, "198.18.3.0/24", "BGP.as_path: 65001 99");
    let advertised = || {
        let routes = json(&router, "show bgp peers 10.0.1.2 advertised")["routes"].clone();
        let prefixes =
            routes.as_array().unwrap().iter().map(|route| route["prefix"].as_str().unwrap());
        format!("[{}]", prefixes.collect::<Vec<_>>().join(" "))
    };
    expect_text(&router, "[10.0.2.0/24 198.18.0.0/24 198.18.3.0/24 2001:2::/48]", advertised);
    expect_sent(&router, &near, "2001:2::/48", "BGP.origin: Incomplete");
    expect_route(&lab.router, "198.18.2.0/24", "");

    // Terms count in their order.
    let first =
        "policy policy-statement mark { term all then { tag 7; accept }; term drop then reject }";
    router.commit("", "policy policy-statement mark { term drop; term keep; term rest }").unwrap();
    router.commit(first, "policy policy-statement out term kernel").unwrap();
    expect_text(
        &router,
        "[10.0.2.0/24 198.18.0.0/24 198.18.1.0/24 198.18.2.0/24 2001:2::/48]",
        advertised,
    );
    router.commit("", "protocols static").unwrap();
    expect_text(&router, "[10.0.2.0/24]", advertised);
    expect_sent(&router, &near, "198.18.0.0/24", "");
}

#[test]
fn a_commit_that_leaves_a_name_without_its_definition_is_refused() {
    let lab = lab!();
    let more = "policy { community-list c elements 1:1
        policy-statement p term t { from community-list c; then reject }
        policy-statement q then accept }
        protocols static import q";
    let router = boot(&lab.router, &config("peer 10.0.2.2 { as 65002; import p }", more));
    let before = router.running_config().unwrap();
    let cases = [
        (
            "policy policy-statement q term t from network4-list n",
            "",
            "there is no network4-list \"n\"",
        ),
        ("policy policy-statement q term t from policy q", "", "calls itself"),
        ("policy community-list c elements 1:x", "", "\"1:x\" is not a community"),
        ("protocols bgp export \"p, r\"", "", "export: there is no policy-statement \"r\""),
        ("protocols static import r", "", "import: there is no policy-statement \"r\""),
        ("", "policy community-list c", "there is no community-list \"c\""),
        ("", "policy policy-statement p", "there is no policy-statement \"p\""),
        ("", "policy policy-statement q", "there is no policy-statement \"q\""),
        ("", "policy", "there is no policy-statement"),
    ];
    for (deltas, deletions, error) in cases {
        assert_has(&router.commit(deltas, deletions).unwrap_err().to_string(), error);
        assert_eq!(router.running_config().unwrap(), before);
        router.commit("", "").unwrap();
    }
    assert!(!router.log().contains("undoing"), "{}", router.log());
    router.commit("", "policy policy-statement p; protocols bgp peer 10.0.2.2 import").unwrap();
}

#[test]
fn an_import_policy_sets_a_static_routes_metric_and_so_chooses_its_next_hop() {
    let lab = lab!();
    let more = "protocols static { import cost
        route 198.18.0.0/24 { next-hop 10.0.2.2; qualified-next-hop 10.0.2.3 metric 10 }
        route 198.18.1.0/24 next-hop 10.0.2.2 }
    policy {
        policy-statement cost {
            term main { from nexthop4 10.0.2.2; then { metric += 49; tag 3 } }
        }
        policy-statement out term dear { from { protocol static; metric 50; tag 3 }; then med 50 }
    }";
    let router = boot(&lab.router, &config("peer 10.0.1.2 { as 65003; export out }", more));
    let near = near_bird(&lab, 65003, "");
    expect_route(&lab.router, "198.18.0.0/24", "via 10.0.2.3");
    expect_shown(&router, "show route 198.18.1.1", "198.18.1.0/24 static 1 50");
    expect_sent(&router, &near, "198.18.1.0/24", "BGP.med: 50");

    // An impossible next hop costs only the routes that get it.
    router.commit("policy policy-statement cost term main then nexthop4 0.0.0.0", "").unwrap();
    expect_route(&lab.router, "198.18.1.0/24", "");
    expect_route(&lab.router, "198.18.0.0/24", "via 10.0.2.3");

    router.commit("", "protocols static import").unwrap();
    expect_route(&lab.router, "198.18.0.0/24", "via 10.0.2.2");
}
