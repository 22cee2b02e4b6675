//! The table of `show bfd`, and the metrics.

use std::time::Instant;

use kit::show::Table;
use serde_json::json;
use xrl::metrics::Metrics;

use crate::Bfd;
use crate::packet::State;

pub(crate) fn sessions(bfd: &Bfd, now: Instant) -> Table {
    let rows = bfd.sessions.iter().map(|(peer, session)| {
        let users = bfd.clients.requests().filter(|(_, request)| request.key() == *peer);
        json!({
            "peer": peer.address,
            "interface": peer.interface,
            "multihop": peer.interface.is_none(),
            "state": format!("{:?}", session.state),
            "seconds_in_state": (now - session.since).as_secs(),
            "transmit_interval_ms": session.transmit_interval().as_millis(),
            "detection_time_ms": session.detection_time().map(|time| time.as_millis()),
            "failures": session.failures,
            "clients": users.map(|(name, _)| name).collect::<Vec<_>>(),
            "diagnostic": session.diagnostic.to_string(),
            "remote_state": session.remote.map(|remote| format!("{:?}", remote.state)),
            "remote_diagnostic": session.remote.map(|remote| remote.diagnostic.to_string()),
        })
    });
    let columns = [
        ("Peer", "peer"),
        ("Interface", "interface"),
        ("State", "state"),
        ("Interval (ms)", "transmit_interval_ms"),
        ("Detection (ms)", "detection_time_ms"),
        ("Failures", "failures"),
        ("Clients", "clients"),
    ];
    Table::new(&columns, rows).with_notes(bfd.drops.note("BFD", now))
}

pub(crate) fn metrics(bfd: &Bfd, metrics: &mut Metrics) {
    for (peer, session) in &bfd.sessions {
        let (address, local) =
            (peer.address.to_string(), peer.local.map(|local| local.to_string()));
        let (interface, local) =
            (peer.interface.as_deref().unwrap_or(""), local.unwrap_or_default());
        let labels = [("peer", &*address), ("interface", interface), ("local", &local)];
        let is_up = u32::from(session.state == State::Up);
        metrics.gauge("bfd_session_up", "Whether the BFD session is up.").sample(&labels, is_up);
        let help = "How often the BFD session has failed.";
        metrics.counter("bfd_session_failures_total", help).sample(&labels, session.failures);
    }
    let help = "BFD packets that were dropped.";
    metrics.counter("bfd_dropped_packets_total", help).sample(&[], bfd.drops.total());
}
