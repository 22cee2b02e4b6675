//! Serving a protocol's `show` tables and metrics.

use std::time::Instant;

use xrl::metrics::Metrics;
use xrl::{Call, Error, Reply};
use xrl_interfaces::{metrics_source_v0_1 as metrics_source, protocol_show_v0_1 as protocol_show};

use crate::Process;

struct Inspector<'a, P>(&'a P);

/// Whether these are the methods of an interface that [`dispatch`] serves.
pub(super) fn serves(methods: &[&str]) -> bool {
    methods == metrics_source::METHODS || methods == protocol_show::METHODS
}

pub(super) fn dispatch(core: &impl Process, methods: &[&str], call: Call<'_>) {
    if methods == metrics_source::METHODS {
        metrics_source::dispatch(&mut Inspector(core), call);
    } else {
        protocol_show::dispatch(&mut Inspector(core), call);
    }
}

impl<P: Process> metrics_source::Handler for Inspector<'_, P> {
    fn get_metrics(&mut self) -> Reply<String> {
        let mut metrics = Metrics::default();
        self.0.metrics(&mut metrics, Instant::now());
        metrics.reply()
    }
}

impl<P: Process> protocol_show::Handler for Inspector<'_, P> {
    fn get_table(&mut self, name: &str) -> Reply<String> {
        let table = self.0.table(name, Instant::now());
        let table =
            table.ok_or_else(|| Error::failed(format_args!("there is no table {name:.80}")))?;
        Ok(serde_json::to_string(&table).map_err(Error::failed)?)
    }
}
