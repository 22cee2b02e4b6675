//! A peering's state, for `show bgp peers`.

use std::time::Instant;

use serde_json::{Value, json};

use super::Peer;
use super::session::Stage;
use crate::config::Version;

impl Peer {
    /// As RFC 4271 names it.
    fn state(&self) -> &'static str {
        let stages = self.sessions.iter().map(|session| match session.stage {
            Stage::Delaying(_) => {
                (0, if session.connection.outgoing { "Connect" } else { "Active" })
            }
            Stage::OpenSent => (1, "OpenSent"),
            Stage::OpenConfirm(_) => (2, "OpenConfirm"),
            Stage::Established(_) => (3, "Established"),
        });
        match stages.max() {
            Some((_, name)) => name,
            None if self.is_idle() => "Idle",
            None if self.is_dialling => "Connect",
            None => "Active",
        }
    }

    pub(crate) fn report(&self, now: Instant) -> Value {
        let (terms, record) = (&self.neighbour.terms, &self.record);
        let session = self.established().map(|(session, agreed)| {
            let capabilities = [
                (agreed.families[Version::V4], "ipv4-unicast"),
                (agreed.families[Version::V6], "ipv6-unicast"),
                (agreed.four_byte, "four-byte-as"),
                (agreed.refresh, "route-refresh"),
                (agreed.restart.is_some(), "graceful-restart"),
            ];
            json!({
                "id": agreed.id.to_string(),
                "local": session.connection.local.to_string(),
                "hold_seconds": agreed.hold.as_secs(),
                "capabilities": capabilities.iter().filter(|one| one.0).map(|one| one.1).collect::<Value>(),
                "unsent_bytes": session.unsent,
            })
        });
        let lacking = [(&self.neighbour.import, "import"), (&self.neighbour.export, "export")];
        json!({
            "peer": terms.address.to_string(),
            "as": terms.asn.0,
            "internal": terms.is_internal(),
            "description": self.neighbour.description,
            "state": self.state(),
            "seconds": (now - self.since).as_secs(),
            "disabled": self.neighbour.disabled,
            "held_for_seconds": self.held_until.map(|until| (until - now).as_secs()),
            "last_error": record.last_error,
            "sessions": record.sessions,
            "updates_received": record.updates_received,
            "updates_sent": record.updates_sent,
            "faulty_updates": record.faulty_updates,
            "signed": terms.transport.password.is_some(),
            "lacks_policy": lacking.iter().filter(|one| one.0.is_none()).map(|one| one.1).collect::<Value>(),
            "prefix_limit": self.neighbour.prefix_limit,
            "session": session,
        })
    }
}
