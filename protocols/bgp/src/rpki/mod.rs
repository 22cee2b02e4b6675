//! The RPKI caches, whose records the `rpki` condition of policies looks into.

mod cache;
pub mod pdu;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Instant;

use kit::show::Table;
use kit::stream::{StreamCommand, StreamEvent};
use kit::{Context, Timer};
use policy_eval::RoaTable;
use serde_json::json;
use xrl::metrics::Metrics;

use cache::{Cache, State};

#[derive(Default)]
pub(crate) struct Caches {
    pub table: RoaTable,
    by_server: BTreeMap<SocketAddr, Cache>,
    /// The generation of the table that [`Self::advance`] last saw.
    generation: u64,
}

impl Caches {
    pub(crate) fn configure(&mut self, servers: &BTreeSet<SocketAddr>, cx: &mut Context) {
        for (server, mut gone) in
            self.by_server.extract_if(.., |server, _| !servers.contains(server))
        {
            gone.forget(&self.table);
            cx.stream(server, StreamCommand::Close);
        }
        for &server in servers {
            self.by_server.entry(server).or_insert_with(|| Cache::new(server, cx.now));
        }
    }

    pub(crate) fn handle(&mut self, server: SocketAddr, event: StreamEvent, now: Instant) {
        if let Some(cache) = self.by_server.get_mut(&server) {
            cache.handle(event, &self.table, now);
        }
    }

    /// Returns whether the table has changed since the last call.
    pub(crate) fn advance(&mut self, cx: &mut Context) -> bool {
        for (&server, cache) in &mut self.by_server {
            cache.advance(&self.table, cx.now);
            for command in cache.commands.drain(..) {
                cx.stream(server, command);
            }
        }
        std::mem::replace(&mut self.generation, self.table.generation()) != self.generation
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        Timer::earliest(self.by_server.values().flat_map(|cache| [cache.timer, cache.expiry]))
            .deadline()
    }

    pub(crate) fn show(&self, now: Instant) -> Table {
        let rows = self.by_server.iter().map(|(server, cache)| {
            json!({
                "cache": server,
                "state": cache.state,
                "records": cache.records.len(),
                "serial": cache.serial.map(|(_, serial)| serial),
                "expires_seconds": cache.expiry.remaining(now).as_secs(),
                "last_error": cache.last_error,
            })
        });
        let columns = [
            ("Cache", "cache"),
            ("State", "state"),
            ("Records", "records"),
            ("Expires (s)", "expires_seconds"),
            ("Last error", "last_error"),
        ];
        Table::new(&columns, rows)
    }

    pub(crate) fn declare_metrics(&self, metrics: &mut Metrics) {
        for (server, cache) in &self.by_server {
            let (server, is_up) = (
                server.to_string(),
                matches!(cache.state, State::Synchronising | State::Established),
            );
            metrics
                .gauge("bgp_rpki_cache_up", "Whether the RPKI cache is connected.")
                .sample(&[("cache", &server)], u32::from(is_up));
            metrics
                .gauge("bgp_rpki_records", "Records from the RPKI cache.")
                .sample(&[("cache", &server)], cache.records.len());
        }
    }
}
