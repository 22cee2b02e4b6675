//! The RIB as an XRL target. It holds the parts and passes data from one to the next:
//!
//! ```text
//! Interfaces ─────────┐
//!                     ├─► FamilyTables ─► Outbox ─► the FEA and other subscribers
//! protocols' routes ──┘
//! ```

mod classic;
mod extensions;

use std::time::Instant;

use anyhow::{Context, bail};
use xrl::{Instance, Router};
use xrl_interfaces::fea_routes_v0_1::GetRetentionResults;
use xrl_interfaces::mirror::Mirror;
use xrl_interfaces::{Ipv4, Ipv6};

use crate::export::{Delivery, Outbox};
use crate::faults::Faults;
use crate::fea::{FEA_CLASS, FeaSession};
use crate::interfaces::Interfaces;
use crate::table::Source;
use crate::tables::FamilyTables;

/// The state that `start_rib`, `stop_rib` and `disable_rib` set. The FEA gets routes only while the
/// RIB is running.
#[derive(Clone, Copy, PartialEq, Eq)]
enum AdminState {
    Running,
    Stopped,
    Disabled,
}

pub(crate) struct Service {
    router: Router,
    interfaces: Interfaces,
    v4: FamilyTables<Ipv4>,
    v6: FamilyTables<Ipv6>,
    outbox: Outbox,
    fea: Option<FeaSession>,
    faults: Faults,
    state: AdminState,
    /// Every protocol of the configuration has added its tables.
    is_startup_complete: bool,
}

impl AsMut<Mirror> for Service {
    fn as_mut(&mut self) -> &mut Mirror {
        &mut self.interfaces.mirror
    }
}

impl Service {
    pub(crate) fn new(router: Router) -> Self {
        Self {
            outbox: Outbox::new(router.clone()),
            router,
            interfaces: Interfaces::default(),
            v4: FamilyTables::default(),
            v6: FamilyTables::default(),
            fea: None,
            faults: Faults::default(),
            state: AdminState::Running,
            is_startup_complete: false,
        }
    }

    pub(crate) async fn target_born(&mut self, instance: Instance) -> anyhow::Result<()> {
        if instance.class == FEA_CLASS && self.fea.is_none() {
            self.fea = Some(FeaSession::open(&self.router, instance).await?);
        }
        Ok(())
    }

    pub(crate) fn target_died(&mut self, instance: &Instance) -> anyhow::Result<()> {
        if self.fea.as_ref().is_some_and(|fea| fea.instance == *instance) {
            bail!("the FEA has died");
        }
        self.v4.forget(instance);
        self.v6.forget(instance);
        Ok(())
    }

    /// When the next stale routes expire.
    pub(crate) fn next_sweep(&self) -> Option<Instant> {
        self.v4.next_sweep().into_iter().chain(self.v6.next_sweep()).min()
    }

    /// Waits until a subscriber has answered a batch.
    pub(crate) async fn next_delivery(&mut self) -> Option<Delivery> {
        self.outbox.next_delivery().await
    }

    pub(crate) fn delivered(&mut self, delivery: Delivery) -> anyhow::Result<()> {
        self.v4.delivered(&delivery);
        self.v6.delivered(&delivery);

        let Err(error) = delivery.result else { return Ok(()) };
        if self.fea.as_ref().is_some_and(|fea| fea.instance.name == delivery.target) {
            return Err(error).context("cannot send routes to the FEA");
        }
        tracing::info!(target = ?delivery.target, %error, "stopped redistributing");
        Ok(())
    }

    /// Takes in what the last event changed, and sends on what follows from it.
    pub(crate) async fn publish(&mut self) -> anyhow::Result<()> {
        if let Some(error) = self.faults.take_fatal() {
            return Err(error).context("a route could not be changed, and that is fatal");
        }
        self.sync_interfaces();
        self.sweep_stale_routes().await;

        self.publish_group_updates().await;
        self.v4.publish(&mut self.outbox);
        self.v6.publish(&mut self.outbox);
        self.report_end_of_routes();
        Ok(())
    }

    /// Sends everything that is still queued, so that the FEA retains no withdrawn route.
    pub(crate) async fn flush(&mut self) -> anyhow::Result<()> {
        while let Some(delivery) = self.next_delivery().await {
            self.delivered(delivery)?;
            self.publish().await?;
        }
        Ok(())
    }

    /// Follows the FEA's interfaces. The FEA gets no routes before it has first sent them.
    fn sync_interfaces(&mut self) {
        let was_synced = self.interfaces.is_synced();
        if self.interfaces.sync() {
            self.update_links();
            if !was_synced {
                self.resubscribe_fea();
            }
        }
    }

    fn update_links(&mut self) {
        self.v4.set_links(&self.interfaces.links());
        self.v6.set_links(&self.interfaces.links());
    }

    /// Keeps stale routes for as long as the FEA would, and removes those that have expired.
    async fn sweep_stale_routes(&mut self) {
        let needs_retention = self.v4.needs_retention_time() || self.v6.needs_retention_time();
        let retention = match &self.fea {
            Some(fea) if needs_retention => fea.retention().await,
            _ => GetRetentionResults::default(),
        };
        let now = Instant::now();
        self.v4.retain_for(retention.seconds4, now);
        self.v6.retain_for(retention.seconds6, now);
    }

    /// Sends changed next-hop groups to the FEA, ahead of the slow walk over the routes that use them.
    async fn publish_group_updates(&mut self) {
        let mut v4 = self.v4.unicast.table.begin_resolving();
        let mut v6 = self.v6.unicast.table.begin_resolving();
        let (updates4, updates6) = (v4.take_group_updates(), v6.take_group_updates());

        if let Some(fea) = &self.fea
            && !(updates4.is_empty() && updates6.is_empty())
        {
            self.outbox.send_group_updates(&fea.instance.name, &updates4);
            self.outbox.send_group_updates(&fea.instance.name, &updates6);
            tokio::task::yield_now().await;
        }
    }

    fn report_end_of_routes(&mut self) {
        let Some(fea) = self.fea.as_mut().filter(|_| self.is_startup_complete) else { return };
        if self.v4.unicast.is_fea_complete() {
            fea.report_end_of_routes(true);
        }
        if self.v6.unicast.is_fea_complete() {
            fea.report_end_of_routes(false);
        }
    }

    fn set_state(&mut self, state: AdminState) {
        let was_running = std::mem::replace(&mut self.state, state) == AdminState::Running;
        if was_running != (state == AdminState::Running) {
            self.resubscribe_fea();
        }
    }

    /// Replaces the FEA's routes with the winners, or with nothing if the RIB is not running.
    fn resubscribe_fea(&mut self) {
        let Some(fea) = &self.fea else { return };
        let source =
            if self.state == AdminState::Running { Source::Winners } else { Source::Nothing };
        self.v4.unicast.subscribe_fea(&fea.instance.name, source.clone(), fea.interface);
        self.v6.unicast.subscribe_fea(&fea.instance.name, source, fea.interface);
    }
}
