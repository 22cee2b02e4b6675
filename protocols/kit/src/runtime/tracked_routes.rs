//! Asking the RIB whether it has routes for a few prefixes.
//!
//! The RIB can only report all changes of a protocol's routes, and for BGP that is a full table.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;
use tokio::sync::{mpsc, watch};
use xrl::{Error, Router};
use xrl_interfaces::rib_query_v0_1 as query;

use crate::Event;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

async fn has_route(router: &Router, network: IpNet) -> Result<bool, Error> {
    let prefix = &network.to_string();
    let args =
        query::ListRoutesArgs { prefix, unicast: true, select: "final", covering: true, after: "" };
    let page = query::Client::new(router, super::RIB).list_routes(args).await?;
    Ok(page.networks.contains(prefix))
}

pub(super) async fn watch(
    router: Router,
    mut wanted: watch::Receiver<BTreeSet<IpNet>>,
    events: mpsc::Sender<Event>,
) {
    let mut reported = BTreeMap::new();
    loop {
        let networks = wanted.borrow_and_update().clone();
        reported.retain(|network, _| networks.contains(network));
        for &network in &networks {
            let Ok(is_present) = has_route(&router, network).await else { continue };
            if reported.insert(network, is_present) != Some(is_present) {
                drop(events.send(Event::TrackedRoute { network, is_present }).await);
            }
        }
        if !networks.is_empty() {
            tokio::time::sleep(POLL_INTERVAL).await;
        } else if wanted.changed().await.is_err() {
            return;
        }
    }
}
