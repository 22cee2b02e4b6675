//! The metrics of processes that do not offer `metrics_source/0.1`, made from their other XRLs.

mod bgp;

use xrl::metrics::Metrics;
use xrl::{Error, Router};

pub(crate) const CLASSES: &[&str] = &["bgp"];

pub(crate) async fn ask(router: &Router, class: &str) -> Result<Metrics, Error> {
    match class {
        "bgp" => bgp::metrics(router).await,

        _ => Ok(Metrics::default()),
    }
}
