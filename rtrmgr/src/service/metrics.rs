//! `metrics_source/0.1`: the status of the modules.

use xrl::Reply;
use xrl::metrics::Metrics;
use xrl_interfaces::metrics_source_v0_1 as source;

use super::Service;

impl source::Handler for Service {
    fn get_metrics(&mut self) -> Reply<String> {
        let mut metrics = Metrics::default();
        for (&module, status) in self.statuses.borrow().iter() {
            let labels = [("module", self.templates[module].name.as_str())];
            metrics
                .gauge("module_up", "Whether a configured module is running.")
                .sample(&labels, status.since.is_some());
            metrics
                .counter("module_restarts_total", "How often a module has died.")
                .sample(&labels, status.restarts);
        }
        metrics.reply()
    }
}
