//! `show sflow`.

use itertools::izip;
use serde_json::{Value, json};
use xrl::Router;
use xrl::programs::report::{Report, given};
use xrl_interfaces::sflow_v0_1::Client;

const COLLECTOR_COLUMNS: [(&str, &str); 5] = [
    ("Collector", "address"),
    ("Port", "port"),
    ("Datagrams", "sent"),
    ("Unsent", "unsent"),
    ("Error", "error"),
];
const SOURCE_COLUMNS: [(&str, &str); 8] = [
    ("Interface", "name"),
    ("Index", "ifindex"),
    ("Rate", "sampling_rate"),
    ("Pool", "sample_pool"),
    ("Samples", "flow_samples"),
    ("Dropped", "dropped_samples"),
    ("Polls", "counter_samples"),
    ("Note", "note"),
];

async fn collectors(fea: &Client) -> anyhow::Result<Value> {
    let all = fea.get_collectors().await?;
    let rows = izip!(all.addresses, all.ports, all.sent, all.unsent, all.errors);
    let rows = rows.map(|(address, port, sent, unsent, error)| {
        json!({
            "address": address,
            "port": port,
            "sent": sent,
            "unsent": unsent,
            "error": given(&error),
        })
    });
    Ok(rows.collect())
}

async fn sources(fea: &Client) -> anyhow::Result<Value> {
    let all = fea.get_sources().await?;
    let counts = izip!(all.pools, all.flow_samples, all.drops, all.counter_samples);
    let rows = izip!(all.ifnames, all.ifindexes, all.rates, counts, all.notes);
    let rows = rows.map(|(name, index, rate, (pool, flows, drops, counters), note)| {
        json!({
            "name": name,
            "ifindex": index,
            "sampling_rate": rate,
            "sample_pool": pool,
            "flow_samples": flows,
            "dropped_samples": drops,
            "counter_samples": counters,
            "note": given(&note),
        })
    });
    Ok(rows.collect())
}

/// The rows with one key's numbers as text, since a table would give those commas.
fn with_plain(key: &str, rows: &Value) -> Value {
    let mut rows = rows.clone();
    for row in rows.as_array_mut().into_iter().flatten() {
        row[key] = row[key].to_string().into();
    }
    rows
}

pub(super) async fn show(xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    let fea = Client::new(xrl, "fea");
    let status = fea.get_status().await?;
    anyhow::ensure!(status.enabled, "sFlow is not configured");
    let facts = json!({
        "agent_address": given(&status.agent_address),
        "polling_interval": status.polling_interval,
        "collectors": collectors(&fea).await?,
        "interfaces": sources(&fea).await?,
    });

    out.either(&facts, |out| {
        match given(&status.agent_address) {
            Some(address) => out.line(format_args!("Agent address: {address}"))?,
            None => {
                out.line("Nothing is sent, since the router has no address; set agent-address.")?;
            }
        }
        match status.polling_interval {
            0 => out.line("Polling interval: none")?,
            seconds => out.line(format_args!("Polling interval: {seconds} s"))?,
        }
        out.line("")?;
        if facts["collectors"][0].is_null() {
            out.line("Nothing is sent, since no collector is configured.")?;
        } else {
            out.table(&COLLECTOR_COLUMNS, &with_plain("port", &facts["collectors"]))?;
        }
        out.line("")?;
        out.table(&SOURCE_COLUMNS, &with_plain("ifindex", &facts["interfaces"]))
    })
}
