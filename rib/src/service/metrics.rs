//! `metrics_source/0.1`: how many routes each protocol has.

use std::collections::BTreeMap;

use xrl::metrics::Metrics;
use xrl::{Error, Reply};
use xrl_interfaces::{metrics_source_v0_1 as source, rib_query_v0_1 as query};

use super::Service;

impl source::Handler for Service {
    fn get_metrics(&mut self) -> Reply<String> {
        // Paging through our own interface lets route changes in between the pages.
        let rib = query::Client::new(&self.router, self.router.instance());
        xrl::later(async move {
            let mut metrics = Metrics::default();
            let mut routes = metrics.gauge("rib_routes", "Unicast routes in the RIB.");
            for (family, everything) in [("ipv4", "0.0.0.0/0"), ("ipv6", "::/0")] {
                for ((protocol, state), count) in count_routes(&rib, everything).await? {
                    let labels = [("family", family), ("protocol", &protocol), ("state", state)];
                    routes.sample(&labels, count);
                }
            }
            metrics.to_json()
        })
    }
}

/// Counts the routes within `prefix`, by protocol and state.
async fn count_routes(
    rib: &query::Client,
    prefix: &str,
) -> Result<BTreeMap<(String, &'static str), u64>, Error> {
    let (mut totals, mut after) = (BTreeMap::new(), String::new());
    loop {
        let page = rib.count_routes(prefix, true, &after).await?;
        for (row, protocol) in page.protocols.iter().enumerate() {
            let (best, unusable) = (page.best[row], page.unusable[row]);
            let backup = page.routes[row] - best - unusable;
            for (state, count) in [("best", best), ("backup", backup), ("unusable", unusable)] {
                *totals.entry((protocol.clone(), state)).or_insert(0) += u64::from(count);
            }
        }
        if page.resume.is_empty() {
            return Ok(totals);
        }
        after = page.resume;
    }
}
