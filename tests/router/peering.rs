//! What the tests of BGP and policy share.

pub use bench::lab::Bird;
use serde_json::Value;

pub use crate::support::*;

/// The lab's router in AS 65001, with no static routes. `bgp` goes into that block.
pub fn config(bgp: &str, more: &str) -> String {
    let (without_routes, _) = CONFIG.split_once("protocols {").unwrap();
    format!("{without_routes} protocols bgp {{ bgp-id 10.0.2.1; local-as 65001\n{bgp}\n}}\n{more}")
}

/// The right-hand host as a peer for both families.
pub const RIGHT: &str = "peer 10.0.2.2 { as 65002; ipv6-unicast true }";

/// What that host announces.
pub const FAR_ROUTES: &str = "protocol static far4 { ipv4; route 198.18.0.0/15 blackhole; }
    protocol static far6 { ipv6; route 2001:2::/48 blackhole; }";

/// BIRD's side of a session with the router, for both families. `host` is such as `2.2`.
pub fn session(host: &str, asn: u32, settings: &str, channel: &str) -> String {
    let (subnet, number) = host.split_once('.').unwrap();
    format!(
        "router id 10.0.{host};
        protocol bgp xorpedo {{ local 10.0.{host} as {asn}; neighbor 10.0.{subnet}.1 as 65001; direct;
            connect delay time 1; connect retry time 1; error wait time 1,1; {settings}
            ipv4 {{ import all; export all; {channel} }};
            ipv6 {{ import all; export all; next hop address 2001:db8:{subnet}::{number}; {channel} }}; }}\n"
    )
}

/// BIRD on the right-hand host, announcing that host's networks from AS 65002.
pub fn far_bird(lab: &Lab, settings: &str) -> Bird {
    Bird::start(&lab.right, &(session("2.2", 65002, settings, "") + FAR_ROUTES)).unwrap()
}

/// BIRD on the left-hand host, with no routes of its own.
pub fn near_bird(lab: &Lab, asn: u32, settings: &str) -> Bird {
    Bird::start(&lab.left, &session("1.2", asn, settings, "")).unwrap()
}

/// Waits until what `read` gives holds `text`, or with an empty one until it is empty.
#[track_caller]
pub fn expect_text(router: &Router, text: &str, read: impl Fn() -> String) {
    let is_right =
        |found: String| if text.is_empty() { found.is_empty() } else { found.contains(text) };
    let waited =
        bench::lab::wait_for("some text", || Ok(is_right(squeezed(&read())).then_some(())));
    assert!(waited.is_ok(), "expected {text:?} in:\n{}\n{}", read(), router.log());
}

#[track_caller]
pub fn expect_shown(router: &Router, command: &str, text: &str) {
    expect_text(router, text, || try_xorpsh(router, command).1);
}

/// Waits until the router's route for a prefix, as BIRD shows it, holds `text`.
#[track_caller]
pub fn expect_sent(router: &Router, bird: &Bird, prefix: &str, text: &str) {
    expect_text(router, text, || {
        let shown =
            bird.ask(&format!("show route all {prefix} protocol xorpedo")).unwrap_or_default();
        shown.split_once(prefix).map(|(_, route)| route.to_owned()).unwrap_or_default()
    });
}

#[track_caller]
pub fn expect_far_in_xdp(lab: &Lab, router: &Router) {
    for address in bench::lab::FAR_ADDRESSES {
        expect_carrier(lab, router, address, Some(Carrier::Xdp));
    }
}

pub fn peer(router: &Router, address: &str) -> Value {
    json(router, &format!("show bgp peers {address}"))["peers"][0].clone()
}
