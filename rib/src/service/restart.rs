//! `startup/0.1` and `rib_control/0.1`: when the routes of a dead process go, here and in the FEA.

use std::time::{Duration, Instant};

use xrl::Reply;
use xrl_interfaces::{fea_routes_v0_1 as fea, rib_control_v0_1 as control, startup_v0_1};

use super::Service;
use super::edge::Edge;
use super::export::Style;
use super::tables::{Casts, Tables};

#[derive(Default)]
pub(super) struct Startup {
    /// Every protocol of the configuration has its tables here.
    complete: bool,
    /// The FEA has heard that it has all routes of IPv4, and of IPv6.
    reported: [bool; 2],
}

impl<F: Edge> Tables<F> {
    fn has_orphans(&self) -> bool {
        self.unicast.table.has_orphans() || self.multicast.table.has_orphans()
    }

    fn next_sweep(&self) -> Option<Instant> {
        [&self.unicast, &self.multicast].iter().filter_map(|one| one.table.next_sweep()).min()
    }

    fn retain_for(&mut self, seconds: u32, now: Instant) {
        for served in self.both() {
            served.table.retain_for(Duration::from_secs(seconds.into()), now);
        }
    }

    fn finish(&mut self, protocol: &str) -> Result<(), xrl::Error> {
        // Few protocols have a multicast table.
        let multicast = self.one(Casts::only(false))?.finish(protocol);
        Ok(self.unicast.table.finish(protocol).or(multicast)?)
    }
}

impl Service {
    pub(crate) fn next_sweep(&self) -> Option<Instant> {
        self.v4.next_sweep().into_iter().chain(self.v6.next_sweep()).min()
    }

    /// Routes stay here for as long as the FEA would keep them.
    pub(super) async fn review_stale_routes(&mut self) {
        let mut retention = fea::GetRetentionResults::default();
        if let Some(fea) =
            self.fea.as_ref().filter(|_| self.v4.has_orphans() || self.v6.has_orphans())
        {
            let asked = fea::Client::new(&self.router, &fea.name).get_retention();
            retention = asked.await.unwrap_or_default();
        }
        let now = Instant::now();
        self.v4.retain_for(retention.seconds4, now);
        self.v6.retain_for(retention.seconds6, now);
    }

    pub(super) fn report_end_of_routes(&mut self) {
        let Some(fea) = self.fea.as_ref().filter(|_| self.startup.complete) else { return };
        let families = [(true, self.v4.is_fea_complete()), (false, self.v6.is_fea_complete())];
        for ((ipv4, complete), reported) in families.into_iter().zip(&mut self.startup.reported) {
            if complete && !std::mem::replace(reported, true) {
                // An FEA that does not understand has no stale routes.
                drop(fea::Client::new(&self.router, &fea.name).end_of_routes(ipv4));
            }
        }
    }
}

impl startup_v0_1::Handler for Service {
    fn complete(&mut self) -> Reply<()> {
        self.startup.complete = true;
        Ok(())
    }
}

impl control::Handler for Service {
    fn end_of_routes(&mut self, protocol: &str, ipv4: bool, ipv6: bool) -> Reply<()> {
        if ipv4 {
            self.v4.finish(protocol)?;
        }
        if ipv6 {
            self.v6.finish(protocol)?;
        }
        Ok(())
    }

    fn get_restart(&mut self) -> Reply<control::GetRestartResults> {
        let Some(fea) = self.fea.as_ref().filter(|_| self.fea_style == Style::Batches) else {
            return Ok(control::GetRestartResults::default());
        };
        let fea = fea::Client::new(&self.router, &fea.name);
        let here =
            [self.v4.unicast.table.has_stale_routes(), self.v6.unicast.table.has_stale_routes()];
        xrl::later(async move {
            let fea::GetRetentionResults { seconds4, seconds6 } = fea.get_retention().await?;
            let mut there = fea.has_stale_routes().await?;
            while !there.known && seconds4.max(seconds6) > 0 {
                tokio::time::sleep(Duration::from_millis(20)).await;
                there = fea.has_stale_routes().await?;
            }
            let preserved4 = seconds4 > 0 && (here[0] || there.ipv4);
            let preserved6 = seconds6 > 0 && (here[1] || there.ipv6);
            Ok(control::GetRestartResults { seconds4, seconds6, preserved4, preserved6 })
        })
    }

    fn set_conflict_policy(&mut self, policy: &str) -> Reply<()> {
        let policy = policy.parse()?;
        if std::mem::replace(&mut self.conflict_policy, policy) != policy
            && let Some(fea) = &self.fea
        {
            drop(fea::Client::new(&self.router, &fea.name).report_conflicts());
        }
        Ok(())
    }
}
