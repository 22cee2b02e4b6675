//! The FEA as an XRL target: the one owner of its state, and the work that keeps it going.

mod accelerate;
mod audit;
mod comparison;
mod fib_clients;
mod firewall;
mod health;
mod ifmgr;
mod ifmgr_queries;
mod inspect;
mod learning;
mod lifecycle;
mod neighbours;
mod news;
mod outputs;
mod replicator;
mod reports;
mod routes;
mod settings;
mod timing;
mod transactions;
mod xdp;

use std::time::Duration;

use anyhow::Context;
use futures_util::future::OptionFuture;
use tokio::time::{Instant, Interval, MissedTickBehavior};
use xrl::process::{Tasks, Work};
use xrl::{Error, Instance, Reply, Router};
use xrl_interfaces::mirror::Tree;
use xrl_interfaces::{Ipv4, Ipv6};

use crate::interfaces::config::Config;
use crate::interfaces::keeper::Keeper;
use crate::io::Io;
use crate::kernel::conditions::{Conditions, ConditionsReader};
use crate::kernel::monitor::Monitor;
use crate::kernel::socket::Socket;
use crate::kernel::state::{Links, Neighbours};
use crate::kernel::worker::Worker;
use crate::xdp::{FastPath, Pins};
use accelerate::Acceleration;
use ifmgr::Ifmgr;
use news::Due;
use outputs::Forwarding;
use replicator::Replicas;
use reports::Reports;
use settings::Settings;

const RIB: &str = "rib";
const WRITER_NICENESS: i32 = 5;
/// How often we look at what the kernel does not announce, and wake dormant neighbours.
const TICK: Duration = Duration::from_millis(500);

/// How far the FEA's life has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The settings may still be arriving, until this time at least. The FIB is left untouched.
    Starting(Instant),
    /// What an earlier run has left is being read, and forwards meanwhile.
    Inheriting,
    Running,
    /// The router is about to stop.
    Stopping,
    /// What is not retained is being removed.
    Stopped,
}

impl Phase {
    fn has_started(self) -> bool {
        !matches!(self, Self::Starting(_) | Self::Inheriting)
    }
}

pub(crate) struct Service {
    router: Router,
    phase: Phase,
    settings: Settings,
    ifmgr: Ifmgr,
    /// The interface configuration in effect.
    config: Config,
    tree: Tree,
    replicas: Replicas,

    links: Links,
    neighbours: Neighbours,
    conditions: Conditions,
    monitor: Monitor,
    due: Due,

    reports: Reports,
    learning: learning::Learning,
    firewall: transactions::Transactions<()>,
    pub io: Io,
    v4: Forwarding<Ipv4>,
    v6: Forwarding<Ipv6>,
    fast_path: Option<FastPath>,
    /// An earlier run's, until the settings say what becomes of them.
    inherited_pins: Option<Pins>,
    acceleration: Acceleration,
    install_times: timing::InstallTimes,

    /// Changes interfaces, and asks the kernel short questions.
    keeper: Worker<Keeper>,
    /// Reads the conditions, and has neighbours confirmed.
    surveyor: Worker<ConditionsReader>,
    comparison: comparison::Comparison,
    /// Writes routes. The monitor does not hear what it does.
    writer: Worker<Socket>,
    writes_in_flight: usize,
    /// Reads whole tables back.
    auditor: Worker<Socket>,
    /// How many audits have begun.
    audits: u32,
    tasks: Tasks<Self>,
    ticks: Interval,
}

/// Runs `$body` with `$forwarding` bound to the state of the family that `$version` names.
macro_rules! for_version {
    ($service:expr, $version:expr, |$forwarding:ident| $body:expr) => {
        match $version {
            $crate::kernel::Version::V4 => {
                let $forwarding = &mut $service.v4;
                $body
            }
            $crate::kernel::Version::V6 => {
                let $forwarding = &mut $service.v6;
                $body
            }
        }
    };
}
use for_version;

impl Service {
    pub(crate) async fn start(router: Router) -> anyhow::Result<Self> {
        let writer = Socket::route().context("cannot open a netlink socket")?;
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        router.watch_class(RIB).await?;
        let mut service = Self {
            io: Io::new(router.clone()),
            learning: learning::Learning::default(),
            firewall: transactions::Transactions::default(),
            router,
            phase: Phase::Starting(Instant::now() + settings::QUIET),
            settings: Settings::new(),
            ifmgr: Ifmgr::default(),
            config: Config::default(),
            tree: Tree::new(),
            replicas: Replicas::default(),
            links: Links::default(),
            neighbours: Neighbours::default(),
            conditions: Conditions::default(),
            // Listening before the first reading, we miss nothing in between.
            monitor: Monitor::open(writer.port).context("cannot listen to the kernel")?,
            due: Due::default(),
            reports: Reports::default(),
            v4: Forwarding::new(),
            v6: Forwarding::new(),
            fast_path: None,
            inherited_pins: Pins::find(),
            acceleration: Acceleration::default(),
            install_times: timing::InstallTimes::default(),
            keeper: Worker::spawn("interfaces", Keeper::new(Socket::route()?)?)?,
            surveyor: Worker::spawn("conditions", ConditionsReader::new(Socket::route()?))?,
            comparison: comparison::Comparison::new(),
            writer: Worker::spawn("routes", writer)?,
            writes_in_flight: 0,
            auditor: Worker::spawn("audits", Socket::route()?)?,
            audits: 0,
            tasks: Tasks::default(),
            ticks,
        };
        let snapshot = service.writer.run(|socket| news::Snapshot::read(socket, false)).await??;
        service.adopt(snapshot);
        // With few cores XDP comes first. This affects those two threads alone.
        drop(service.writer.run(|_| rustix::process::nice(WRITER_NICENESS)));
        drop(service.auditor.run(|_| rustix::process::nice(WRITER_NICENESS)));
        Ok(service)
    }

    /// Waits until there is something to do. Safe to use in `select!`.
    pub(crate) async fn next_work(&mut self) -> Work<Self> {
        let (busy, listening) =
            (self.has_backlog() || self.can_compare(), self.phase != Phase::Inheriting);
        let lull = OptionFuture::from(self.due.lull.map(tokio::time::sleep_until));
        tokio::select! {
            Some(()) = lull => Box::new(Self::resume_news),
            work = self.tasks.next() => work,
            () = self.monitor.ready(), if listening => Box::new(Self::take_news),
            _ = self.ticks.tick() => Box::new(|service| {
                service.tick();
                Ok(())
            }),
            () = tokio::task::yield_now(), if busy => Box::new(Self::resume_news),
        }
    }

    /// Does what the last event has made necessary, or a slice of it.
    pub(crate) fn advance(&mut self) {
        self.catch_up();
        self.sweep_stale_if_due();
        if self.phase.has_started() {
            self.feed_outputs();
            self.send_reports();
            self.teach_rib();
            self.advance_comparison();
            self.feed_followers::<Ipv4>();
            self.feed_followers::<Ipv6>();
        }
    }

    fn tick(&mut self) {
        if matches!(self.phase, Phase::Starting(quiet) if quiet <= Instant::now()) {
            self.leave_start();
        }
        self.ifmgr.transactions.expire();
        self.firewall.expire();
        self.v4.transactions.expire();
        self.v6.transactions.expire();
        if self.v4.audit.as_ref().is_some_and(audit::Audit::is_abandoned) {
            self.end_audit::<Ipv4>(None);
        }
        if self.v6.audit.as_ref().is_some_and(audit::Audit::is_abandoned) {
            self.end_audit::<Ipv6>(None);
        }
        if self.due.reread_again && !self.due.rereading {
            self.reread();
        }
        self.due.conditions = true;
        self.tend_fast_path();
    }

    /// Answers a call with what `then` makes of `job`'s result.
    fn reply_after<T: 'static>(
        &self,
        job: impl Future<Output = anyhow::Result<T>> + 'static,
        then: impl FnOnce(&mut Self, T) -> anyhow::Result<()> + 'static,
    ) -> Reply<()> {
        self.tasks.reply_after(job, |service, result| {
            let outcome = result.and_then(|value| then(service, value));
            // The caller's next call must find the consequences in place.
            let heard = service.take_news();
            service.catch_up();
            outcome.and(heard).map_err(|error| Error::failed(format_args!("{error:#}")))
        })
    }

    pub(crate) fn target_born(&mut self, instance: &Instance) {
        if instance.class == RIB {
            self.teach_again();
        }
    }

    pub(crate) fn target_died(&mut self, instance: &Instance) {
        if instance.class == RIB {
            self.rib_died::<Ipv4>();
            self.rib_died::<Ipv6>();
        }
        self.replicas.forget(instance);
        self.forget_follower(instance);
        self.io.forget(instance);
    }
}
