//! Asking the other processes, and naming what they say.

use std::collections::BTreeMap;
use std::time::Duration;

use itertools::izip;
use serde_json::Value;
use xrl::{Error, ErrorCode, Router};
use xrl_interfaces::{
    bgp_query_v0_1 as bgp, fea_health_v0_1 as health, rib_query_v0_1 as rib,
    rtrmgr_info_v0_1 as rtrmgr, xdp_v0_1 as xdp,
};

use crate::page::Kind::{Counter, Gauge, Histogram};
use crate::page::Page;

/// For each process. Prometheus waits twice as long by default.
const PATIENCE: Duration = Duration::from_secs(5);

/// A process that is stuck costs the scrape only its own metrics.
pub(crate) async fn all(router: &Router) -> String {
    async fn within(ask: impl Future<Output = Result<Page, Error>>) -> Result<Page, Error> {
        tokio::time::timeout(PATIENCE, ask).await.map_err(Error::failed)?
    }
    let (modules, forwarding, routes, peerings) = tokio::join!(
        within(modules(router)),
        within(forwarding(router)),
        within(routes(router)),
        within(peerings(router)),
    );
    let parts = [("rtrmgr", modules), ("fea", forwarding), ("rib", routes), ("bgp", peerings)];
    let mut page = Page::default();
    page.metric(Gauge, "process_answered", "Whether a running process answered this scrape.");
    for (process, part) in &parts {
        if !matches!(part, Err(Error { code: ErrorCode::ResolveFailed, .. })) {
            page.sample(&[("process", process)], u8::from(part.is_ok()));
        }
    }
    page.text.extend(parts.into_iter().filter_map(|(_, part)| Some(part.ok()?.text)));
    page.text
}

async fn modules(router: &Router) -> Result<Page, Error> {
    let all = rtrmgr::Client::new(router, "rtrmgr").get_modules().await?;
    let mut page = Page::default();
    page.metric(Gauge, "module_up", "Whether a configured module is running.");
    for (name, state) in izip!(&all.names, &all.states) {
        page.sample(&[("module", name)], u8::from(state == "running"));
    }
    page.metric(Counter, "module_restarts_total", "How often a module has died.");
    for (name, restarts) in izip!(&all.names, &all.restarts) {
        page.sample(&[("module", name)], restarts);
    }
    Ok(page)
}

async fn forwarding(router: &Router) -> Result<Page, Error> {
    let (fea, mut page) = (xdp::Client::new(router, "fea"), Page::default());
    let counters = fea.get_counters().await?;
    for (name, help, values) in [
        ("xdp_packets_total", "Packets that the XDP program has seen.", &counters.packets),
        ("xdp_bytes_total", "Bytes that the XDP program has seen.", &counters.bytes),
    ] {
        page.metric(Counter, name, help);
        // Interfaces that are gone all have the empty name.
        let rows = izip!(&counters.ifnames, &counters.outcomes, values);
        for (interface, outcome, value) in rows.filter(|row| !row.0.is_empty()) {
            page.sample(&[("interface", interface), ("outcome", outcome)], value);
        }
    }
    add_health(router, &mut page).await?;
    let ports = fea.get_interfaces().await?;
    page.metric(Gauge, "xdp_attached", "Whether the XDP program runs on an interface.");
    for (interface, mode) in izip!(&ports.ifnames, &ports.modes) {
        page.sample(&[("interface", interface)], u8::from(mode != "off"));
    }
    let maps = fea.get_maps().await?;
    for (name, help, values) in [
        ("xdp_map_entries", "Entries in use in a map.", &maps.used),
        ("xdp_map_capacity", "Entries that a map can hold.", &maps.capacities),
    ] {
        page.metric(Gauge, name, help);
        izip!(&maps.names, values).for_each(|(map, value)| page.sample(&[("map", map)], value));
    }
    let status = fea.get_status().await?;
    page.metric(Gauge, "xdp_standing_down", "Whether XDP leaves a whole family to the kernel.");
    page.sample(&[], u8::from(!status.standing_down.is_empty()));
    page.metric(Gauge, "fib_routes", "The winning routes that the FEA holds.");
    page.sample(&[("family", "ipv4")], status.routes4);
    page.sample(&[("family", "ipv6")], status.routes6);
    page.metric(Gauge, "fib_queue_depth", "Route changes that an output has yet to get.");
    page.sample(&[("output", "xdp")], status.xdp_backlog);
    page.sample(&[("output", "kernel")], status.kernel_backlog);
    page.metric(
        Histogram,
        "fib_install_seconds",
        "From the FEA to an output, for sampled changes.",
    );
    for output in ["xdp", "kernel"] {
        let times = fea.get_install_times(output == "kernel").await?;
        page.histogram(("output", output), &times.bounds, &times.counts, times.seconds);
    }
    Ok(page)
}

async fn add_health(router: &Router, page: &mut Page) -> Result<(), Error> {
    let fea = health::Client::new(router, "fea");
    let (losses, repairs) = (fea.get_losses().await?, fea.get_repairs().await?);
    page.metric(Counter, "xdp_lost_packets_total", "Frames that were lost after a redirect.");
    for (egress, ingress, cause, packets) in
        izip!(&losses.egress_ifnames, &losses.ingress_ifnames, &losses.causes, &losses.packets)
    {
        page.sample(&[("interface", egress), ("ingress", ingress), ("cause", cause)], packets);
    }
    page.metric(Counter, "fib_comparisons_total", "Background comparisons with the kernel.");
    page.sample(&[], repairs.comparisons);
    page.metric(Counter, "fib_repairs_total", "Differences from the kernel that were repaired.");
    for (kind, count) in izip!(&repairs.kinds, &repairs.repairs) {
        page.sample(&[("kind", kind)], count);
    }
    Ok(())
}

async fn routes(router: &Router) -> Result<Page, Error> {
    let (rib, mut totals) = (rib::Client::new(router, "rib"), BTreeMap::new());
    for (family, everything) in [("ipv4", "0.0.0.0/0"), ("ipv6", "::/0")] {
        let mut after = String::new();
        loop {
            let part = rib.count_routes(everything, true, &after).await?;
            for (protocol, all, best, unusable) in
                izip!(part.protocols, part.routes, part.best, part.unusable)
            {
                let backup = all.saturating_sub(best).saturating_sub(unusable);
                for (state, count) in [("best", best), ("backup", backup), ("unusable", unusable)] {
                    *totals.entry((family, protocol.clone(), state)).or_insert(0) +=
                        u64::from(count);
                }
            }
            after = part.resume;
            if after.is_empty() {
                break;
            }
        }
    }
    let mut page = Page::default();
    page.metric(Gauge, "rib_routes", "Unicast routes in the RIB.");
    for ((family, protocol, state), count) in &totals {
        page.sample(&[("family", family), ("protocol", protocol), ("state", state)], count);
    }
    Ok(page)
}

async fn peerings(router: &Router) -> Result<Page, Error> {
    fn text(value: &Value) -> &str {
        value.as_str().unwrap_or_default()
    }
    fn label(peer: &Value) -> (&str, &str) {
        ("peer", text(&peer["peer"]))
    }
    let report = bgp::Client::new(router, "bgp").get_peers().await?;
    let report: Value = serde_json::from_str(&report).map_err(Error::failed)?;
    let peers = || report["peers"].as_array().into_iter().flatten();
    let mut page = Page::default();
    page.metric(Gauge, "bgp_peer_info", "Always 1; the labels describe a peering.");
    for peer in peers() {
        let (number, description) = (peer["as"].to_string(), text(&peer["description"]));
        page.sample(&[label(peer), ("as", &number), ("description", description)], 1);
    }
    page.metric(Gauge, "bgp_peer_up", "Whether a peering is established.");
    peers().for_each(|peer| page.sample(&[label(peer)], u8::from(peer["state"] == "Established")));
    for (kind, name, help, field) in [
        (Gauge, "bgp_peer_state_seconds", "Since the peering came up or went down.", "/seconds"),
        (Gauge, "bgp_peer_unsent_bytes", "What the peer has yet to take.", "/session/unsent_bytes"),
        (Counter, "bgp_sessions_total", "Sessions that were established.", "/sessions"),
        (Counter, "bgp_updates_received_total", "UPDATE messages received.", "/updates_received"),
        (Counter, "bgp_updates_sent_total", "UPDATE messages sent.", "/updates_sent"),
        (Counter, "bgp_faulty_updates_total", "UPDATE messages with an error.", "/faulty_updates"),
    ] {
        page.metric(kind, name, help);
        for peer in peers() {
            page.sample(&[label(peer)], peer.pointer(field).and_then(Value::as_u64).unwrap_or(0));
        }
    }
    page.metric(Gauge, "bgp_prefixes", "Prefixes from and to a peer.");
    for (peer, family) in peers().flat_map(|peer| [(peer, "ipv4"), (peer, "ipv6")]) {
        for (state, count) in peer[family].as_object().into_iter().flatten() {
            page.sample(&[label(peer), ("family", family), ("state", state)], count);
        }
    }
    Ok(page)
}
