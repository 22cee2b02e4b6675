//! The tables of `show rip` and `show ripng`, and the metrics.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Instant;

use kit::show::Table as Shown;
use serde_json::json;
use xrl::metrics::Metrics;

use crate::config::{PortConfig, PortId};
use crate::port::{Neighbour, Port};
use crate::table::Table;

type Ports = BTreeMap<PortId, Port>;

fn live_neighbours(port: &Port, now: Instant) -> impl Iterator<Item = (&IpAddr, &Neighbour)> {
    port.neighbours.iter().filter(move |(_, one)| now < one.last_heard + port.config.route_timeout)
}

fn notes(ports: &Ports, now: Instant) -> impl Iterator<Item = String> {
    ports.values().filter_map(move |port| port.counters.drops.note(&port.id.interface, now))
}

pub(crate) fn peers(ports: &Ports, table: &Table, now: Instant) -> Shown {
    let mut routes = BTreeMap::<_, u64>::new();
    for path in table.destinations.values().flat_map(|destination| &destination.paths) {
        *routes.entry((&*path.port, path.neighbour)).or_default() += 1;
    }
    let all =
        ports.values().flat_map(|port| live_neighbours(port, now).map(move |one| (port, one)));
    let rows = all.map(|(port, (&peer, neighbour))| {
        json!({
            "peer": peer,
            "interface": port.id.interface,
            "address": port.id.address.unwrap_or(port.address.addr()),
            "routes": routes.get(&(&*port.id, peer)).copied().unwrap_or(0),
            "last_heard_seconds": (now - neighbour.last_heard).as_secs(),
            "responses": neighbour.responses,
            "invalid_routes": neighbour.invalid_routes,
        })
    });
    let columns = [
        ("Peer", "peer"),
        ("Interface", "interface"),
        ("Routes", "routes"),
        ("Last heard (s)", "last_heard_seconds"),
    ];
    Shown::new(&columns, rows).with_notes(notes(ports, now))
}

pub(crate) fn routes(table: &Table, now: Instant) -> Shown {
    let rows = table.destinations.iter().map(|(network, destination)| {
        let (best, announcement) = (destination.best.as_ref(), destination.announcement.as_ref());
        let next_hops = best.iter().flat_map(|best| &best.next_hops);
        let expires = destination.paths.iter().map(|path| path.expires).max();
        json!({
            "network": network,
            "metric": best.map(|best| best.attributes.metric),
            "tag": best.map(|best| best.attributes.tag),
            "next_hops": next_hops.map(|(port, to)| format!("{to} on {}", port.interface)).collect::<Vec<_>>(),
            "expires_seconds": expires.map(|at| at.saturating_duration_since(now).as_secs()),
            "announced_metric": announcement.map(|one| one.metric),
        })
    });
    let columns = [
        ("Network", "network"),
        ("Metric", "metric"),
        ("Tag", "tag"),
        ("Announced", "announced_metric"),
        ("Expires (s)", "expires_seconds"),
        ("Next hops", "next_hops"),
    ];
    Shown::new(&columns, rows)
}

pub(crate) fn statistics(ports: &Ports) -> Shown {
    let rows = ports.values().map(|Port { id, address, counters, .. }| {
        json!({
            "interface": id.interface,
            "address": id.address.unwrap_or(address.addr()),
            "requests_sent": counters.requests_sent,
            "requests_received": counters.requests_received,
            "responses_sent": counters.responses_sent,
            "responses_received": counters.responses_received,
            "dropped": counters.drops.to_json(),
            "last_dropped": counters.drops.last(),
        })
    });
    Shown::new(&[("Interface", "interface"), ("Address", "address")], rows)
}

pub(crate) fn status(
    configured: &BTreeMap<PortId, PortConfig>,
    ports: &Ports,
    now: Instant,
) -> Shown {
    let rows = configured.iter().map(|(id, config)| {
        let state = match ports.get(id) {
            Some(_) if config.passive => "passive",
            Some(_) => "running",
            None if config.disable => "disabled",
            None => "down",
        };
        let peers = ports.get(id).map_or(0, |port| live_neighbours(port, now).count());
        json!({ "interface": id.interface, "address": id.address, "state": state, "peers": peers })
    });
    let columns = [
        ("Interface", "interface"),
        ("Address", "address"),
        ("State", "state"),
        ("Peers", "peers"),
    ];
    Shown::new(&columns, rows).with_notes(notes(ports, now))
}

pub(crate) fn metrics(ports: &Ports, table: &Table, metrics: &mut Metrics, now: Instant) {
    let name = |suffix| format!("{}_{suffix}", table.protocol());
    let routes = table.destinations.values().filter(|one| one.best.is_some()).count();
    metrics.gauge(&name("routes"), "Prefixes with a learned route.").sample(&[], routes);
    for port in ports.values() {
        let address = port.address.addr().to_string();
        let labels = [("interface", &*port.id.interface), ("address", &address)];
        let neighbours = live_neighbours(port, now).count();
        metrics
            .gauge(&name("neighbours"), "Routers that announce routes.")
            .sample(&labels, neighbours);
        let dropped = port.counters.drops.total();
        metrics
            .counter(&name("dropped_packets_total"), "Packets that were dropped.")
            .sample(&labels, dropped);
    }
}
