//! The table of peers and the metrics, both made from the speaker's report.

use itertools::Itertools;
use kit::Version;
use kit::show::Table;
use serde_json::{Value, json};
use xrl::metrics::Metrics;
use xrl::programs::report::uptime;

const PEER_COLUMNS: [(&str, &str); 8] = [
    ("Peer", "peer"),
    ("AS", "as"),
    ("State", "state"),
    ("Up/down", "time"),
    ("Received", "received"),
    ("Accepted", "accepted"),
    ("Advertised", "advertised"),
    ("Note", "note"),
];

/// Each metric of a peering: its name, its help text, and where its value is in the report.
const GAUGES: [(&str, &str, &str); 2] = [
    ("bgp_peer_state_seconds", "Since the peering came up or went down.", "/seconds"),
    ("bgp_peer_unsent_bytes", "What the peer has yet to take.", "/session/unsent_bytes"),
];
const COUNTERS: [(&str, &str, &str); 4] = [
    ("bgp_sessions_total", "Sessions that were established.", "/sessions"),
    ("bgp_updates_received_total", "UPDATE messages received.", "/updates_received"),
    ("bgp_updates_sent_total", "UPDATE messages sent.", "/updates_sent"),
    ("bgp_faulty_updates_total", "UPDATE messages with an error.", "/faulty_updates"),
];

/// A value of the report as text for an operator.
pub(crate) fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(all) => all.iter().map(text).join(" "),
        other => other.to_string(),
    }
}

pub(crate) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// A peer's state, with the reason if it is kept idle.
pub(crate) fn state(peer: &Value) -> String {
    match (&peer["disabled"], peer["held_for_seconds"].as_u64()) {
        (Value::Bool(true), _) => "Idle (disabled)".to_owned(),
        (_, Some(seconds)) => format!("Idle (held for {seconds} s more)"),
        _ => text(&peer["state"]),
    }
}

pub(crate) fn peer_table(report: &Value) -> Table {
    let mut table = Table::new(&PEER_COLUMNS, items(&report["peers"]).iter().map(peer_row));
    if report["restarting"] == true {
        table.add_note("Restarting: routes wait until the peers have sent theirs again.");
    }
    table
}

fn peer_row(peer: &Value) -> Value {
    let total = |count: &str| {
        Version::BOTH
            .iter()
            .filter_map(|version| peer[version.name()][count].as_u64())
            .sum1::<u64>()
    };
    let has_failed = peer["session"].is_null() && peer["last_error"].is_string();
    json!({
        "peer": peer["peer"],
        "as": text(&peer["as"]),
        "state": state(peer),
        "time": uptime(peer["seconds"].as_u64().unwrap_or(0)),
        "received": total("received"),
        "accepted": total("accepted"),
        "advertised": total("advertised"),
        "note": peer[if has_failed { "last_error" } else { "description" }],
    })
}

pub(crate) fn declare_metrics(report: &Value, metrics: &mut Metrics) {
    for peer in items(&report["peers"]) {
        let [address, asn, description] = ["peer", "as", "description"].map(|key| text(&peer[key]));
        let label = ("peer", address.as_str());
        let number = |pointer| peer.pointer(pointer).and_then(Value::as_u64).unwrap_or(0);

        metrics
            .gauge("bgp_peer_info", "Always 1; the labels describe a peering.")
            .sample(&[label, ("as", &asn), ("description", &description)], 1_u8);
        metrics
            .gauge("bgp_peer_up", "Whether a peering is established.")
            .sample(&[label], peer["state"] == "Established");
        for (name, help, pointer) in GAUGES {
            metrics.gauge(name, help).sample(&[label], number(pointer));
        }
        for (name, help, pointer) in COUNTERS {
            metrics.counter(name, help).sample(&[label], number(pointer));
        }

        let mut prefixes = metrics.gauge("bgp_prefixes", "Prefixes from and to a peer.");
        for family in Version::BOTH.map(Version::name) {
            for (state, count) in peer[family].as_object().into_iter().flatten() {
                let labels = [label, ("family", family), ("state", state)];
                prefixes.sample(&labels, count.as_u64().unwrap_or(0));
            }
        }
    }
}
