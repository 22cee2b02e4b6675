//! The RIB's session with the FEA.

use std::time::Duration;

use anyhow::Context;
use xrl::{Error, ErrorCode, Instance, Router};
use xrl_interfaces::rib_control_v0_1::GetRestartResults;
use xrl_interfaces::{fea_routes_v0_1 as routes, ifmgr_replicator_v0_1 as replicator};

use crate::export::ClientInterface;

pub(crate) const FEA_CLASS: &str = "fea";

/// How often the FEA is asked whether it has read the routes of its previous run.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

pub(crate) struct FeaSession {
    pub instance: Instance,
    /// The interface through which this FEA takes routes.
    pub interface: ClientInterface,
    client: routes::Client,
    /// Whether the FEA has been sent end-of-RIB for IPv4, and for IPv6.
    is_end_reported: [bool; 2],
}

impl FeaSession {
    /// Finds out which interface the FEA offers, and asks it to mirror its interfaces to us.
    pub(crate) async fn open(router: &Router, instance: Instance) -> anyhow::Result<Self> {
        let client = routes::Client::new(router, &instance.name);
        let interface = match client.get_retention().await {
            Err(Error { code: ErrorCode::NoSuchMethod, .. }) => ClientInterface::ClassicFea,
            _ => ClientInterface::FeaRoutes,
        };

        let replicator = replicator::Client::new(router, &instance.name);
        let registered = replicator.register_ifmgr_mirror(router.instance()).await;
        registered.context("cannot follow the FEA's interfaces")?;
        Ok(Self { instance, interface, client, is_end_reported: [false; 2] })
    }

    /// For how long the FEA keeps the routes of a dead process. XORP's FEA keeps none.
    pub(crate) async fn retention(&self) -> routes::GetRetentionResults {
        self.client.get_retention().await.unwrap_or_default()
    }

    /// Sends end-of-RIB for a family, once.
    pub(crate) fn report_end_of_routes(&mut self, ipv4: bool) {
        if !std::mem::replace(&mut self.is_end_reported[usize::from(!ipv4)], true) {
            // An FEA without this method has no stale routes.
            drop(self.client.end_of_routes(ipv4));
        }
    }

    /// Has the FEA report again each route that conflicts with another program's.
    pub(crate) fn request_conflicts(&self) {
        drop(self.client.report_conflicts());
    }

    /// Answers `get_restart`, given whether the RIB has stale routes of IPv4 and of IPv6.
    pub(crate) fn restart_state(
        &self,
        [stale4, stale6]: [bool; 2],
    ) -> impl Future<Output = Result<GetRestartResults, Error>> + use<> {
        let fea = self.client.clone();
        async move {
            let routes::GetRetentionResults { seconds4, seconds6 } = fea.get_retention().await?;
            let mut in_fea = fea.has_stale_routes().await?;
            while !in_fea.known && seconds4.max(seconds6) > 0 {
                tokio::time::sleep(POLL_INTERVAL).await;
                in_fea = fea.has_stale_routes().await?;
            }

            let preserved4 = seconds4 > 0 && (stale4 || in_fea.ipv4);
            let preserved6 = seconds6 > 0 && (stale6 || in_fea.ipv6);
            Ok(GetRestartResults { seconds4, seconds6, preserved4, preserved6 })
        }
    }
}
