//! BGP's metrics.

use serde_json::Value;
use xrl::metrics::Metrics;
use xrl::{Error, Router};
use xrl_interfaces::bgp_query_v0_1 as bgp;

pub(super) async fn metrics(router: &Router) -> Result<Metrics, Error> {
    let report = bgp::Client::new(router, "bgp").get_peers().await?;
    let report: Value = serde_json::from_str(&report).map_err(Error::failed)?;
    let mut metrics = Metrics::default();
    for peer in report["peers"].as_array().into_iter().flatten() {
        add_peer(&mut metrics, peer);
    }
    Ok(metrics)
}

fn add_peer(metrics: &mut Metrics, peer: &Value) {
    let text = |field: &str| peer[field].as_str().unwrap_or_default();
    let number = |pointer| peer.pointer(pointer).and_then(Value::as_u64).unwrap_or(0);
    let label = ("peer", text("peer"));

    let about = [label, ("as", &peer["as"].to_string()), ("description", text("description"))];
    metrics.gauge("bgp_peer_info", "Always 1; the labels describe a peering.").sample(&about, true);
    metrics
        .gauge("bgp_peer_up", "Whether a peering is established.")
        .sample(&[label], peer["state"] == "Established");
    for (name, help, field) in [
        ("bgp_peer_state_seconds", "Since the peering came up or went down.", "/seconds"),
        ("bgp_peer_unsent_bytes", "What the peer has yet to take.", "/session/unsent_bytes"),
    ] {
        metrics.gauge(name, help).sample(&[label], number(field));
    }
    for (name, help, field) in [
        ("bgp_sessions_total", "Sessions that were established.", "/sessions"),
        ("bgp_updates_received_total", "UPDATE messages received.", "/updates_received"),
        ("bgp_updates_sent_total", "UPDATE messages sent.", "/updates_sent"),
        ("bgp_faulty_updates_total", "UPDATE messages with an error.", "/faulty_updates"),
    ] {
        metrics.counter(name, help).sample(&[label], number(field));
    }

    let mut prefixes = metrics.gauge("bgp_prefixes", "Prefixes from and to a peer.");
    for family in ["ipv4", "ipv6"] {
        for (state, count) in peer[family].as_object().into_iter().flatten() {
            let count = count.as_u64().unwrap_or(0);
            prefixes.sample(&[label, ("family", family), ("state", state)], count);
        }
    }
}
