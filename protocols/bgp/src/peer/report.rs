//! A peering's state, for `show bgp peers`.

use std::time::Instant;

use serde_json::{Value, json};

use super::Peer;
use super::session::State;
use crate::config::Version;

impl Peer {
    /// The state of the furthest connection, as RFC 4271 names it.
    fn state(&self) -> &'static str {
        let stages = self.sessions.iter().map(|session| match session.state {
            State::Delaying(_) => {
                (0, if session.connection.outgoing { "Connect" } else { "Active" })
            }
            State::OpenSent => (1, "OpenSent"),
            State::OpenConfirm(_) => (2, "OpenConfirm"),
            State::Established(_) => (3, "Established"),
        });
        match stages.max() {
            Some((_, name)) => name,
            None if self.is_idle() => "Idle",
            None if self.is_connecting => "Connect",
            None => "Active",
        }
    }

    pub(crate) fn report(&self, now: Instant) -> Value {
        let (settings, statistics) = (&self.neighbour.terms, &self.statistics);
        let session = self.established().map(|(session, negotiated)| {
            let capabilities = [
                (negotiated.families[Version::V4], "ipv4-unicast"),
                (negotiated.families[Version::V6], "ipv6-unicast"),
                (negotiated.four_byte, "four-byte-as"),
                (negotiated.refresh, "route-refresh"),
                (negotiated.restart.is_some(), "graceful-restart"),
            ];
            json!({
                "id": negotiated.id.to_string(),
                "local": session.connection.local.to_string(),
                "hold_seconds": negotiated.hold.as_secs(),
                "capabilities": capabilities.iter().filter(|one| one.0).map(|one| one.1).collect::<Value>(),
                "unsent_bytes": session.unsent,
            })
        });
        let lacking = [(&self.neighbour.import, "import"), (&self.neighbour.export, "export")];
        json!({
            "peer": settings.address.to_string(),
            "as": settings.asn.0,
            "internal": settings.is_internal(),
            "description": self.neighbour.description,
            "state": self.state(),
            "seconds": (now - self.since).as_secs(),
            "disabled": self.neighbour.disabled,
            "held_for_seconds": self.held_until.map(|until| (until - now).as_secs()),
            "last_error": statistics.last_error,
            "sessions": statistics.sessions,
            "updates_received": statistics.updates_received,
            "updates_sent": statistics.updates_sent,
            "faulty_updates": statistics.faulty_updates,
            "signed": settings.transport.password.is_some(),
            "lacks_policy": lacking.iter().filter(|one| one.0.is_none()).map(|one| one.1).collect::<Value>(),
            "prefix_limit": self.neighbour.prefix_limit,
            "session": session,
        })
    }
}
