//! What the tests of the interior protocols share.

pub use bench::lab::{FAR_NETWORKS, Frr, RETENTION, Stream};

pub use crate::peering::*;

/// The networks of the left-hand link.
pub const NEAR_NETWORKS: [&str; 2] = ["10.0.1.0/24", "2001:db8:1::/64"];
/// The router has these static routes, which the policy `out` redistributes with its own networks.
pub const STATIC_NETWORKS: [&str; 2] = ["192.0.2.0/24", "2001:db8:aaaa::/48"];

/// The lab's router with these blocks under `protocols`.
pub fn with_protocols(protocols: &str) -> String {
    let (without_routes, _) = CONFIG.split_once("protocols {").unwrap();
    format!(
        "{without_routes}
        policy policy-statement out {{
            term static {{ from protocol static; then {{ metric 3; tag 77; external-type 1 }} }}
            term own {{ from protocol connected }}
        }}
        protocols {{
            static {{ blackhole-route 192.0.2.0/24; blackhole-route 2001:db8:aaaa::/48 }}
            {protocols}
        }}\n"
    )
}

/// FRR's daemons on the right-hand host, whose kernel has a route to redistribute for each family.
pub fn far_frr(lab: &Lab, daemons: &[(&str, &str)]) -> Frr {
    lab.right
        .ip(&FAR_NETWORKS.map(|network| format!("route add blackhole {network}")).join("\n"))
        .unwrap();
    Frr::start(&lab.right, daemons).unwrap()
}

/// Waits until BIRD's routes for a prefix hold `text`, or with an empty one until it has none.
#[track_caller]
pub fn expect_in_bird(router: &Router, bird: &Bird, prefix: &str, text: &str) {
    expect_text(router, text, || {
        let shown = bird.ask(&format!("show route all {prefix}")).unwrap_or_default();
        shown.split_once(prefix).map(|(_, route)| route.to_owned()).unwrap_or_default()
    });
}

/// Has BIRD withdraw the far networks and the router its static routes, and waits for both.
pub fn expect_withdrawals(lab: &Lab, router: &Router, bird: &Bird) {
    bird.ask("disable far4").and_then(|_| bird.ask("disable far6")).unwrap();
    xorpsh(router, "configure\ndelete protocols static\ncommit");
    for (far, own) in FAR_NETWORKS.into_iter().zip(STATIC_NETWORKS) {
        expect_route(&lab.router, far, "");
        expect_in_bird(router, bird, own, "");
    }
}

/// Stops the router and starts it again under traffic, of which none may be lost. `is_back` has to
/// come true before the traffic ends.
pub fn expect_hitless_restart(
    lab: &Lab,
    mut router: Router,
    config: &str,
    is_back: impl Fn(&Router) -> bool,
) -> Router {
    // From here on the answers need the routes that the neighbour has from us.
    lab.right.ip("route del default via 10.0.2.1\nroute del default via 2001:db8:2::1").unwrap();
    let stream = Stream::start(lab).unwrap();
    assert!(router.process.stop().unwrap().success());
    let router = boot(&lab.router, config);
    eventually("the end of the restart", || {
        for network in NEAR_NETWORKS {
            assert_ne!(route(&lab.right, network), "", "{}", router.log());
        }
        is_back(&router)
    });
    assert_eq!(stream.finish().unwrap().1, 0, "{}", router.log());
    router
}

/// Keeps the right-hand host's BFD packets from leaving, as a failure of the path would. It gets only
/// those of ours whose state is Up, so that the router is the first to notice.
pub fn silence_bfd(lab: &Lab) {
    let rules = "table inet cut {
        chain out { type filter hook output priority 0; udp dport { 3784, 4784 } drop; }
        chain in { type filter hook input priority 0; udp dport { 3784, 4784 } @th,72,2 != 3 drop; }
    }";
    lab.right.run_with_input("nft -f -", rules).unwrap();
}

/// Waits until this many BFD sessions are up, with the fast timers in force.
pub fn expect_bfd_up(router: &Router, count: usize) {
    expect_text(router, &format!("{count} up"), || {
        let sessions = json(router, "show bfd")["sessions"].clone();
        let is_up = |one: &&serde_json::Value| {
            one["remote_state"] == "Up" && one["detection_time_ms"].as_u64() < Some(2000)
        };
        format!("{} up of {sessions}", sessions.as_array().unwrap().iter().filter(is_up).count())
    });
}
