//! Serving a protocol's `show` tables, `clear` commands and metrics.

use xrl::metrics::Metrics;
use xrl::{Call, Error, Reply};
use xrl_interfaces::{metrics_source_v0_1 as metrics_source, protocol_show_v0_1 as protocol_show};

use crate::{Context, Process};

pub(super) struct Inspector<'a, P> {
    pub core: &'a mut P,
    pub cx: &'a mut Context,
}

/// Whether these are the methods of an interface that an [`Inspector`] serves.
pub(super) fn serves(methods: &[&str]) -> bool {
    methods == metrics_source::METHODS || methods == protocol_show::METHODS
}

impl<P: Process> Inspector<'_, P> {
    pub(super) fn dispatch(&mut self, methods: &[&str], call: Call<'_>) {
        self.cx.read_clocks();
        if methods == metrics_source::METHODS {
            metrics_source::dispatch(self, call);
        } else {
            protocol_show::dispatch(self, call);
        }
    }
}

impl<P: Process> metrics_source::Handler for Inspector<'_, P> {
    fn get_metrics(&mut self) -> Reply<String> {
        let mut metrics = Metrics::default();
        self.core.metrics(&mut metrics, self.cx.now);
        metrics.reply()
    }
}

impl<P: Process> protocol_show::Handler for Inspector<'_, P> {
    fn get_table(&mut self, name: &str) -> Reply<String> {
        self.get_rows(name, Vec::new())
    }

    fn get_rows(&mut self, name: &str, conditions: Vec<&str>) -> Reply<String> {
        let table = self.core.table(name, self.cx.now);
        let mut table =
            table.ok_or_else(|| Error::failed(format_args!("there is no table {name:.80}")))?;
        for condition in conditions {
            table.retain(condition);
        }
        Ok(serde_json::to_string(&table).map_err(Error::failed)?)
    }

    fn get_convergence(&mut self) -> Reply<bool> {
        Ok(self.core.has_converged())
    }

    fn clear(&mut self, name: &str) -> Reply<()> {
        if !self.core.clear(name, self.cx) {
            Err(Error::failed(format_args!("there is no {name:.80} to clear")))?;
        }
        Ok(())
    }
}
