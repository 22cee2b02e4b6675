//! The FEA's metrics.

use itertools::izip;
use xrl::metrics::Metrics;
use xrl::{Error, Router};
use xrl_interfaces::{fea_health_v0_1 as health, xdp_v0_1 as xdp};

pub(super) async fn metrics(router: &Router) -> Result<Metrics, Error> {
    let (fea, mut metrics) = (xdp::Client::new(router, "fea"), Metrics::default());
    let counters = fea.get_counters().await?;
    for (name, help, values) in [
        ("xdp_packets_total", "Packets that the XDP program has seen.", &counters.packets),
        ("xdp_bytes_total", "Bytes that the XDP program has seen.", &counters.bytes),
    ] {
        let mut counter = metrics.counter(name, help);
        // Interfaces that are gone all have the empty name.
        let rows = izip!(&counters.ifnames, &counters.outcomes, values);
        for (interface, outcome, &value) in rows.filter(|row| !row.0.is_empty()) {
            counter.sample(&[("interface", interface), ("outcome", outcome)], value);
        }
    }
    add_health(router, &mut metrics).await?;

    let ports = fea.get_interfaces().await?;
    let mut attached =
        metrics.gauge("xdp_attached", "Whether the XDP program runs on an interface.");
    for (interface, mode) in izip!(&ports.ifnames, &ports.modes) {
        attached.sample(&[("interface", interface)], mode != "off");
    }

    let maps = fea.get_maps().await?;
    for (name, help, values) in [
        ("xdp_map_entries", "Entries in use in a map.", &maps.used),
        ("xdp_map_capacity", "Entries that a map can hold.", &maps.capacities),
    ] {
        let mut gauge = metrics.gauge(name, help);
        for (map, &value) in izip!(&maps.names, values) {
            gauge.sample(&[("map", map)], value);
        }
    }

    let status = fea.get_status().await?;
    metrics
        .gauge("xdp_standing_down", "Whether XDP leaves a whole family to the kernel.")
        .sample(&[], !status.standing_down.is_empty());
    metrics
        .gauge("fib_routes", "The winning routes that the FEA holds.")
        .sample(&[("family", "ipv4")], status.routes4)
        .sample(&[("family", "ipv6")], status.routes6);
    metrics
        .gauge("fib_queue_depth", "Route changes that an output has yet to get.")
        .sample(&[("output", "xdp")], status.xdp_backlog)
        .sample(&[("output", "kernel")], status.kernel_backlog);
    for output in ["xdp", "kernel"] {
        let times = fea.get_install_times(output == "kernel").await?;
        metrics
            .histogram("fib_install_seconds", "From the FEA to an output, for sampled changes.")
            .sample(&[("output", output)], &times.bounds, &times.counts, times.seconds);
    }
    Ok(metrics)
}

async fn add_health(router: &Router, metrics: &mut Metrics) -> Result<(), Error> {
    let fea = health::Client::new(router, "fea");
    let (losses, repairs) = (fea.get_losses().await?, fea.get_repairs().await?);
    let mut lost =
        metrics.counter("xdp_lost_packets_total", "Frames that were lost after a redirect.");
    for (egress, ingress, cause, &packets) in
        izip!(&losses.egress_ifnames, &losses.ingress_ifnames, &losses.causes, &losses.packets)
    {
        lost.sample(&[("interface", egress), ("ingress", ingress), ("cause", cause)], packets);
    }

    metrics
        .counter("fib_comparisons_total", "Background comparisons with the kernel.")
        .sample(&[], repairs.comparisons);
    let mut repaired =
        metrics.counter("fib_repairs_total", "Differences from the kernel that were repaired.");
    for (kind, &count) in izip!(&repairs.kinds, &repairs.repairs) {
        repaired.sample(&[("kind", kind)], count);
    }
    Ok(())
}
