//! The RIB as an XRL target: it owns the tables and keeps their subscribers supplied.

mod batches;
mod edge;
mod export;
mod failures;
mod handlers;
mod metrics;
mod packing;
mod query;
mod redist;
mod restart;
mod tables;
mod watch;

use anyhow::{Context, bail};
use futures_util::StreamExt;
use xrl::{Error, ErrorCode, Instance, Router};
use xrl_interfaces::mirror::{Mirror, Tree};
use xrl_interfaces::{Ipv4, Ipv6, fea_routes_v0_1, ifmgr_replicator_v0_1};

use export::{Delivery, Outbox, Style};
use failures::ConflictPolicy;
use restart::Startup;
use tables::Tables;

pub(crate) const FEA: &str = "fea";

/// Whether the winners go to the FEA.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Running,
    Stopped,
    Disabled,
}

pub(crate) struct Service {
    router: Router,
    v4: Tables<Ipv4>,
    v6: Tables<Ipv6>,
    outbox: Outbox,
    fea: Option<Instance>,
    fea_style: Style,
    startup: Startup,
    conflict_policy: ConflictPolicy,
    operation: Operation,
    mirror: Mirror,
    /// From the FEA, once it has sent them.
    interfaces: Option<Tree>,
    /// From `new_vif`.
    declared: Tree,
    errors_are_fatal: bool,
    fatal: Option<Error>,
}

impl AsMut<Mirror> for Service {
    fn as_mut(&mut self) -> &mut Mirror {
        &mut self.mirror
    }
}

impl Service {
    pub(crate) fn new(router: Router) -> Self {
        Self {
            outbox: Outbox::new(router.clone()),
            router,
            v4: Tables::default(),
            v6: Tables::default(),
            fea: None,
            fea_style: Style::Batches,
            startup: Startup::default(),
            conflict_policy: ConflictPolicy::Keep,
            operation: Operation::Running,
            mirror: Mirror::default(),
            interfaces: None,
            declared: Tree::new(),
            errors_are_fatal: false,
            fatal: None,
        }
    }

    pub(crate) async fn target_born(&mut self, instance: Instance) -> anyhow::Result<()> {
        if instance.class == FEA && self.fea.is_none() {
            let asked =
                fea_routes_v0_1::Client::new(&self.router, &instance.name).get_retention().await;
            if asked.is_err_and(|error| error.code == ErrorCode::NoSuchMethod) {
                self.fea_style = Style::ClassicFea;
            }
            let replicator = ifmgr_replicator_v0_1::Client::new(&self.router, &instance.name);
            let registered = replicator.register_ifmgr_mirror(self.router.instance()).await;
            registered.context("cannot follow the FEA's interfaces")?;
            self.fea = Some(instance);
        }
        Ok(())
    }

    pub(crate) fn target_died(&mut self, instance: &Instance) -> anyhow::Result<()> {
        if self.fea.as_ref() == Some(instance) {
            bail!("the FEA has died");
        }
        self.v4.forget(instance);
        self.v6.forget(instance);
        Ok(())
    }

    /// Waits until a subscriber has taken a batch.
    pub(crate) async fn next_delivery(&mut self) -> Option<Delivery> {
        self.outbox.in_flight.next().await
    }

    pub(crate) fn delivered(&mut self, delivery: Delivery) -> anyhow::Result<()> {
        self.v4.delivered(&delivery);
        self.v6.delivered(&delivery);
        match delivery.result {
            Err(error) if self.fea.as_ref().is_some_and(|fea| fea.name == delivery.target) => {
                Err(error).context("cannot send routes to the FEA")
            }
            Err(error) => {
                tracing::info!(target = ?delivery.target, %error, "stopped redistributing");
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    }

    /// Takes in what the last event changed, and sends on what follows from it.
    pub(crate) async fn publish(&mut self) -> anyhow::Result<()> {
        if let Some(error) = self.fatal.take() {
            return Err(error).context("a route could not be changed, and that is fatal");
        }
        if let Some(tree) = self.mirror.take_news() {
            let first = self.interfaces.replace(tree).is_none();
            self.follow_interfaces();
            if first {
                self.feed_fea();
            }
        }
        self.review_stale_routes().await;
        self.publish_moves().await;
        self.v4.publish(&mut self.outbox);
        self.v6.publish(&mut self.outbox);
        self.report_end_of_routes();
        Ok(())
    }

    /// Has moved next hops on their way before the slow look at each route that may follow.
    async fn publish_moves(&mut self) {
        let mut v4 = self.v4.unicast.table.begin_settling();
        let mut v6 = self.v6.unicast.table.begin_settling();
        let (moves4, moves6) = (v4.take_moves(), v6.take_moves());
        if let Some(fea) = self.fea.as_ref().filter(|_| moves4.len() + moves6.len() > 0) {
            self.outbox.send_moves(&fea.name, &moves4);
            self.outbox.send_moves(&fea.name, &moves6);
            tokio::task::yield_now().await;
        }
    }

    /// Sends what is still to be sent, lest the FEA retain a route that was withdrawn.
    pub(crate) async fn flush(&mut self) -> anyhow::Result<()> {
        while let Some(delivery) = self.next_delivery().await {
            self.delivered(delivery)?;
            self.publish().await?;
        }
        Ok(())
    }

    fn follow_interfaces(&mut self) {
        let trees = || self.interfaces.iter().chain([&self.declared]);
        self.v4.set_links(&crate::links::Links::new(trees()));
        self.v6.set_links(&crate::links::Links::new(trees()));
    }

    fn set_operation(&mut self, operation: Operation) {
        let was_running = std::mem::replace(&mut self.operation, operation) == Operation::Running;
        if was_running != (operation == Operation::Running) {
            self.feed_fea();
        }
    }

    /// Starts the FEA's table afresh.
    fn feed_fea(&mut self) {
        if let Some(fea) = &self.fea {
            self.v4.feed_fea(&fea.name, self.fea_style, self.operation == Operation::Running);
            self.v6.feed_fea(&fea.name, self.fea_style, self.operation == Operation::Running);
        }
    }
}
