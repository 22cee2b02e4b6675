//! The RIB's metrics: how many routes each protocol has.

use std::collections::BTreeMap;

use xrl::Error;
use xrl::metrics::Metrics;
use xrl_interfaces::rib_query_v0_1 as query;

/// Counts the routes through the RIB's own `rib_query/0.1`, so that route changes are served between
/// the pages.
pub(crate) async fn collect(rib: &query::Client) -> Result<Metrics, Error> {
    let mut metrics = Metrics::default();
    let mut routes = metrics.gauge("rib_routes", "Unicast routes in the RIB.");
    for (family, everything) in [("ipv4", "0.0.0.0/0"), ("ipv6", "::/0")] {
        for ((protocol, state), count) in count_routes(rib, everything).await? {
            let labels = [("family", family), ("protocol", &protocol), ("state", state)];
            routes.sample(&labels, count);
        }
    }
    Ok(metrics)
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
