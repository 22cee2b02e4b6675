//! `show xdp` and `monitor xdp`.

use std::collections::BTreeMap;
use std::time::Duration;

use indicatif::HumanCount;
use itertools::izip;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use xrl::Router;
use xrl::programs::report::{Report, given};
use xrl_interfaces::fea_health_v0_1 as health;
use xrl_interfaces::xdp_v0_1::Client;

const PERIOD: Duration = Duration::from_secs(1);

pub(super) async fn status(xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    let fea = Client::new(xrl, "fea");
    let (status, ports) = (fea.get_status().await?, fea.get_interfaces().await?);
    let usage = fea.get_usage().await?;
    let health = health::Client::new(xrl, "fea");
    let (losses, repairs) = (health.get_losses().await?, health.get_repairs().await?);
    let (lost, repaired) =
        (losses.packets.iter().sum::<u64>(), repairs.repairs.iter().sum::<u64>());
    let rows = izip!(ports.ifnames, ports.modes, ports.notes);
    let rows = rows.map(|(name, mode, note)| json!({ "name": name, "mode": mode, "note": note }));
    let facts = json!({
        "interfaces": rows.collect::<Value>(),
        "standing_down": status.standing_down.lines().collect::<Value>(),
        "program_id": Some(status.program_id).filter(|&id| id != 0),
        "routes": { "ipv4": status.routes4, "ipv6": status.routes6 },
        "stale_routes": usage.stale_routes,
        "groups": usage.groups,
        "adjacencies": usage.adjacencies,
        "pins": Some(&usage.pins).filter(|dir| !dir.is_empty()),
        "backlog": { "xdp": status.xdp_backlog, "kernel": status.kernel_backlog },
        "lost": lost,
        "comparisons": repairs.comparisons,
        "repairs": izip!(repairs.kinds, repairs.repairs).collect::<Value>(),
        "warning": given(&losses.warning),
    });
    out.either(&facts, |out| {
        out.table(
            &[("Interface", "name"), ("Mode", "mode"), ("Note", "note")],
            &facts["interfaces"],
        )?;
        let [v4, v6, xdp, kernel] =
            [status.routes4, status.routes6, status.xdp_backlog, status.kernel_backlog]
                .map(|count| HumanCount(count.into()));
        out.line("")?;
        out.line(format_args!("Routes: {v4} IPv4, {v6} IPv6"))?;
        if usage.stale_routes > 0 {
            out.line(format_args!(
                "Stale, until they are announced again: {}",
                HumanCount(usage.stale_routes.into())
            ))?;
        }
        if !usage.pins.is_empty() {
            out.line(format_args!("Pinned in {}", usage.pins))?;
        }
        if xdp.0 + kernel.0 > 0 {
            out.line(format_args!("Changes on their way: {xdp} to XDP, {kernel} to the kernel"))?;
        }
        if lost > 0 {
            out.line(format_args!(
                "Lost after a redirect: {}; see \"show xdp counters\"",
                HumanCount(lost)
            ))?;
        }
        if repaired > 0 {
            out.line(format_args!(
                "Differences from the kernel that were repaired: {}",
                HumanCount(repaired)
            ))?;
        }
        if !losses.warning.is_empty() {
            out.line(format_args!("Warning: {}", losses.warning))?;
        }
        status
            .standing_down
            .lines()
            .try_for_each(|why| out.line(format_args!("Standing down: {why}")))
    })
}

/// Packets and bytes by interface and outcome.
type Counters = BTreeMap<(String, String), [u64; 2]>;

async fn read(xrl: &Router) -> anyhow::Result<Counters> {
    let all = Client::new(xrl, "fea").get_counters().await?;
    let rows = izip!(all.ifnames, all.outcomes, all.packets, all.bytes);
    Ok(rows.map(|(name, outcome, packets, bytes)| ((name, outcome), [packets, bytes])).collect())
}

fn disposition(outcome: &str) -> &'static str {
    match outcome {
        "forwarded" => "forwarded",
        "blackhole" | "lost" => "dropped",
        _ => "to the kernel",
    }
}

fn rows(counters: &Counters, keys: [&str; 2]) -> Value {
    let row = |((name, outcome), [packets, bytes]): (&(String, String), &[u64; 2])| json!({ "interface": name, "outcome": outcome, "fate": disposition(outcome), keys[0]: packets, keys[1]: bytes });
    counters.iter().map(row).collect()
}

const COLUMNS: [(&str, &str); 3] =
    [("Interface", "interface"), ("Outcome", "outcome"), ("Fate", "fate")];

pub(super) async fn counters(xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    let counters = rows(&read(xrl).await?, ["packets", "bytes"]);
    let all = health::Client::new(xrl, "fea").get_losses().await?;
    let losses = izip!(&all.egress_ifnames, &all.ingress_ifnames, &all.causes, &all.packets);
    let losses = losses.map(|(egress, ingress, cause, packets)| {
        json!({ "interface": egress, "ingress": given(ingress), "cause": cause, "packets": packets })
    });
    let facts = json!({ "counters": counters, "losses": losses.collect::<Value>() });

    out.either(&facts, |out| {
        let columns = [&COLUMNS[..], &[("Packets", "packets"), ("Bytes", "bytes")]].concat();
        out.table(&columns, &facts["counters"])?;
        if all.packets.is_empty() {
            return Ok(());
        }
        out.line("")?;
        let columns = [
            ("Lost at", "interface"),
            ("From", "ingress"),
            ("Cause", "cause"),
            ("Packets", "packets"),
        ];
        out.table(&columns, &facts["losses"])
    })
}

/// Prints a table, or one line of JSON, for each period until it is stopped.
pub(super) async fn monitor(xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    const KEYS: [&str; 2] = ["packets_per_second", "bits_per_second"];
    let columns = [&COLUMNS[..], &[("Packets/s", KEYS[0]), ("Bits/s", KEYS[1])]].concat();
    let (mut before, mut then) = (read(xrl).await?, Instant::now());
    loop {
        sleep(PERIOD).await;
        let now = read(xrl).await?;
        let micros = std::mem::replace(&mut then, Instant::now()).elapsed().as_micros();
        let rate = |count: u64| {
            u64::try_from((u128::from(count) * 1_000_000 + micros / 2) / micros).unwrap_or(u64::MAX)
        };
        let rates = now.iter().map(|(key, [packets, bytes])| {
            let [old_packets, old_bytes] = before.get(key).copied().unwrap_or_default();
            (
                key.clone(),
                [
                    rate(packets.saturating_sub(old_packets)),
                    rate(8 * bytes.saturating_sub(old_bytes)),
                ],
            )
        });
        let rates: Counters = rates.filter(|(_, rates)| rates[0] > 0).collect();
        if out.json {
            out.line(json!({ "rates": rows(&rates, KEYS) }))?;
        } else if rates.is_empty() {
            out.line("No packets.")?;
        } else {
            out.table(&columns, &rows(&rates, KEYS))?;
            out.line("")?;
        }
        out.flush()?;
        before = now;
    }
}
