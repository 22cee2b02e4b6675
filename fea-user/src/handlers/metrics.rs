//! `metrics_source/0.1`: the FEA's metrics, made from its answers to the other status calls.

use itertools::{iproduct, izip};
use netlink_packet_route::link::Stats64;
use xrl::metrics::Metrics;
use xrl::{Error, Reply, Unanswered};
use xrl_interfaces::fea_health_v0_1::Handler as _;
use xrl_interfaces::metrics_source_v0_1;
use xrl_interfaces::xdp_v0_1::Handler as _;

use super::status::Status;
use crate::audit::statistics::{self, Field};
use crate::kernel::link::{IfName, Links};

impl metrics_source_v0_1::Handler for Status<'_> {
    fn get_metrics(&mut self) -> Reply<String> {
        let mut metrics = Metrics::default();
        add_counters(self, &mut metrics)?;
        add_health(self, &mut metrics)?;
        add_state(self, &mut metrics)?;
        super::sflow::add_metrics(self.sampling, &mut metrics);
        add_members(self.links, &mut metrics);

        let fast_path = self.dataplane.fast_path();
        let reading = statistics::read(self.interfaces, self.links, fast_path, self.worker)?;
        xrl::later(async move {
            add_statistics(&reading.await?, &mut metrics);
            metrics.to_json()
        })
    }
}

fn add_statistics(all: &[(IfName, Stats64)], metrics: &mut Metrics) {
    let families: [(&str, &str, [Field; 2]); 4] = [
        (
            "interface_packets_total",
            "Packets on an interface, XDP's included.",
            [|one| one.rx_packets, |one| one.tx_packets],
        ),
        (
            "interface_bytes_total",
            "Bytes on an interface, XDP's included.",
            [|one| one.rx_bytes, |one| one.tx_bytes],
        ),
        (
            "interface_errors_total",
            "Packets that an interface has found faulty or failed to send.",
            [|one| one.rx_errors, |one| one.tx_errors],
        ),
        (
            "interface_dropped_total",
            "Packets that an interface has dropped.",
            [|one| one.rx_dropped, |one| one.tx_dropped],
        ),
    ];
    for (name, help, fields) in families {
        let mut counter = metrics.counter(name, help);
        for ((interface, counts), (direction, field)) in
            iproduct!(all, ["rx", "tx"].into_iter().zip(fields))
        {
            counter.sample(&[("interface", interface), ("direction", direction)], field(counts));
        }
    }
}

fn add_members(links: &Links, metrics: &mut Metrics) {
    let mut active = metrics.gauge("bond_member_active", "Whether a bond sends by a member.");
    for (member, bond) in links.iter().filter_map(|link| Some((link, links.name(link.bond()?)))) {
        active.sample(&[("bond", &bond), ("interface", &member.name)], member.is_sending_member());
    }
}

fn add_counters(fea: &mut Status<'_>, metrics: &mut Metrics) -> Result<(), Error> {
    let counters = at_once(fea.get_counters())?;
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
    Ok(())
}

fn add_state(fea: &mut Status<'_>, metrics: &mut Metrics) -> Result<(), Error> {
    let ports = at_once(fea.get_interfaces())?;
    let mut attached =
        metrics.gauge("xdp_attached", "Whether the XDP program runs on an interface.");
    for (interface, mode) in izip!(&ports.ifnames, &ports.modes) {
        attached.sample(&[("interface", interface)], mode != "off");
    }

    let maps = at_once(fea.get_maps())?;
    for (name, help, values) in [
        ("xdp_map_entries", "Entries in use in a map.", &maps.used),
        ("xdp_map_capacity", "Entries that a map can hold.", &maps.capacities),
    ] {
        let mut gauge = metrics.gauge(name, help);
        for (map, &value) in izip!(&maps.names, values) {
            gauge.sample(&[("map", map)], value);
        }
    }

    let status = at_once(fea.get_status())?;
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
        let times = at_once(fea.get_install_times(output == "kernel"))?;
        metrics
            .histogram("fib_install_seconds", "From the FEA to an output, for sampled changes.")
            .sample(&[("output", output)], &times.bounds, &times.counts, times.seconds);
    }
    Ok(())
}

fn add_health(fea: &mut Status<'_>, metrics: &mut Metrics) -> Result<(), Error> {
    let (losses, repairs) = (at_once(fea.get_losses())?, at_once(fea.get_repairs())?);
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

/// The answer to a status call, none of which waits for anything.
fn at_once<T>(reply: Reply<T>) -> Result<T, Error> {
    reply.map_err(|unanswered| match unanswered {
        Unanswered::Failed(error) => error,
        Unanswered::Later(_) => Error::failed("a status call did not answer at once"),
    })
}
