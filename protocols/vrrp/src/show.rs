//! The table of `show vrrp`, and the metrics.

use std::collections::BTreeMap;
use std::time::Instant;

use ipnet::IpNet;
use kit::show::Table;
use serde_json::json;
use xrl::metrics::Metrics;

use crate::config::RouterId;
use crate::router::{Router, State};

pub(crate) fn routers(routers: &BTreeMap<RouterId, Router>, now: Instant) -> Table {
    let rows = routers.iter().map(|(id, router)| {
        json!({
            "interface": id.interface,
            "vrid": id.vrid,
            "family": id.version.name(),
            "state": router.state,
            "priority": router.priority,
            "master": router.master,
            "addresses": router.config.addresses.iter().map(IpNet::addr).collect::<Vec<_>>(),
            "mac": id.mac().to_string(),
            "version": router.config.format.number(),
            "interval_ms": router.config.interval.as_millis(),
            "configured_priority": router.config.priority,
            "seconds_in_state": (now - router.since).as_secs(),
            "takeovers": router.takeovers,
            "fault": router.fault,
            "dropped": router.drops.to_json(),
        })
    });
    let notes = routers.iter().flat_map(|(id, router)| {
        let name = format!("{} vrid {}", id.interface, id.vrid);
        let fault =
            router.fault.as_ref().map(|fault| format!("{name} is not running, since {fault}"));
        fault.into_iter().chain(router.drops.note(&name, now))
    });
    let columns = [
        ("Interface", "interface"),
        ("VRID", "vrid"),
        ("State", "state"),
        ("Priority", "priority"),
        ("Master", "master"),
        ("Addresses", "addresses"),
    ];
    Table::new(&columns, rows).with_notes(notes)
}

pub(crate) fn metrics(routers: &BTreeMap<RouterId, Router>, metrics: &mut Metrics) {
    for (id, router) in routers {
        let vrid = id.vrid.to_string();
        let labels =
            [("interface", &*id.interface), ("vrid", &vrid), ("family", id.version.name())];
        metrics
            .gauge("vrrp_master", "Whether this router is the master.")
            .sample(&labels, u32::from(router.state == State::Master));
        metrics
            .gauge("vrrp_priority", "The priority after tracking.")
            .sample(&labels, u32::from(router.priority));
        metrics
            .counter("vrrp_takeovers_total", "How often this router has become the master.")
            .sample(&labels, router.takeovers);
        metrics
            .counter("vrrp_dropped_packets_total", "Packets that were dropped.")
            .sample(&labels, router.drops.total());
    }
}
