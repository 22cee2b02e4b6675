//! The filters: nftables and the policy routing rules, compiled for XDP.
//!
//! ```text
//! Mirror ─► translation ─► chains ─► tracking ─► path ─► Image ─► the map FILTER
//!  (kernel's ruleset)  (one rule)  (one base chain)  (one family)  (pages)
//! ```
//!
//! A thread does that work. The event loop tells it of changes, and has the fast path stand down
//! whenever XDP would otherwise be late.

mod chains;
mod condition;
mod counters;
mod describe;
mod engine;
pub(crate) mod flow;
mod image;
mod interface;
pub(crate) mod listing;
mod load;
mod members;
mod path;
mod policy;
mod registers;
mod section;
mod tables;
mod tracking;
mod translation;
mod tree;
mod xtables;

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

pub(crate) use engine::Engine;
use interface::Interface;

use crate::cache::KernelCache;
use crate::kernel::nftables::mirror::Mirror;
use crate::kernel::rules::PolicyRule;
use crate::kernel::worker::Worker;
use crate::kernel::{ByVersion, IfIndex};
use crate::xdp::filter::FilterMaps;

/// XDP goes on by the old rules for this long at most. Then the kernel forwards until it has the new.
const PATIENCE: Duration = Duration::from_millis(80);
pub(crate) const COMPILING: &str = "the filters are being compiled";

/// What the compiled rules rest on, besides nftables.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Inputs {
    interfaces: Vec<Interface>,
    policy_rules: ByVersion<Vec<PolicyRule>>,
    bypasses_netfilter: bool,
}

/// What the filters ask of the data plane.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Demands {
    /// For each family, whether its packets must be filtered.
    pub filters: ByVersion<bool>,
    /// Some rule looks at the route back to a packet's source.
    pub needs_reverse_path: bool,
    /// Why both families must stand down.
    pub obstacle: Option<String>,
    /// The interfaces that must stand down, since they are newer than the rules that XDP has.
    pub unknown_interfaces: Arc<BTreeSet<IfIndex>>,
}

/// What has come of compiling.
#[derive(Default)]
struct Status {
    demands: Demands,
    /// There are rules, which may be for an interface that XDP does not route on yet.
    has_rules: bool,
    /// Something may change that no notification would tell of.
    needs_polling: bool,
}

type Job<T> = Option<LocalBoxFuture<'static, anyhow::Result<T>>>;

pub(crate) struct Filters {
    worker: Worker<Engine>,
    notifications: Option<AsyncFd<OwnedFd>>,
    inputs: Inputs,
    /// The maps of a new program, which the worker has yet to get.
    new_maps: Option<FilterMaps>,
    status: Status,
    /// The interfaces that XDP's rules were compiled for.
    known_interfaces: Vec<Interface>,
    unknown_interfaces: Arc<BTreeSet<IfIndex>>,

    /// Something has changed since the last job began.
    is_outdated: bool,
    /// When the changes since the last job began must be in force.
    next_deadline: Option<Instant>,
    /// When the changes that are being compiled must be in force.
    deadline: Option<Instant>,
    /// A deadline has passed, and XDP has not caught up since.
    is_late: bool,

    compiling: Job<Status>,
    /// The kernel swaps the rules at once, and then has the worker wait for the packets under way.
    installing: Job<Vec<Interface>>,
    polling: Job<bool>,
    waiting: Vec<oneshot::Sender<()>>,
}

impl Filters {
    pub(crate) fn new() -> anyhow::Result<Self> {
        let mirror = Mirror::open().context("cannot listen to nftables")?;
        let register = |mirror: &Mirror| {
            let socket = mirror.notifications().inner().as_fd().try_clone_to_owned()?;
            // SAFETY: the descriptor is owned, and never swapped for another.
            anyhow::Ok(
                unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }
                    .map_err(std::io::Error::from)?,
            )
        };
        Ok(Self {
            notifications: mirror.as_ref().map(register).transpose()?,
            worker: Worker::spawn("filters", Engine::new(mirror))?,
            inputs: Inputs::default(),
            new_maps: None,
            status: Status::default(),
            known_interfaces: Vec::new(),
            unknown_interfaces: Arc::default(),
            is_outdated: true,
            next_deadline: None,
            deadline: None,
            is_late: true,
            compiling: None,
            installing: None,
            polling: None,
            waiting: Vec::new(),
        })
    }

    pub(crate) fn demands(&self) -> Demands {
        let Demands { obstacle, .. } = &self.status.demands;
        let obstacle = obstacle.clone().or_else(|| self.is_late.then(|| COMPILING.into()));
        let unknown_interfaces =
            if self.status.has_rules { self.unknown_interfaces.clone() } else { Arc::default() };
        Demands { obstacle, unknown_interfaces, ..self.status.demands }
    }

    /// Whether XDP has yet to get some change.
    pub(crate) fn is_busy(&self) -> bool {
        self.is_outdated || self.compiling.is_some() || self.installing.is_some()
    }

    /// Runs a query on the worker's thread.
    pub(crate) fn ask<T: Send + 'static, Q: FnOnce(&mut Engine) -> T + Send + 'static>(
        &self,
        query: Q,
    ) -> impl Future<Output = anyhow::Result<T>> + use<T, Q> {
        self.worker.run(query)
    }

    /// Takes the setting `bypass-netfilter`. The future ends once XDP has all that has changed so far.
    pub(crate) fn configure(&mut self, bypasses_netfilter: bool) -> oneshot::Receiver<()> {
        if std::mem::replace(&mut self.inputs.bypasses_netfilter, bypasses_netfilter)
            != bypasses_netfilter
        {
            self.expect_change();
        }
        let (waiter, is_current) = oneshot::channel();
        self.is_outdated = true;
        self.waiting.push(waiter);
        is_current
    }

    /// Takes the links and the conditions as they are now.
    pub(crate) fn follow(&mut self, cache: &KernelCache) {
        let inputs = Inputs {
            interfaces: interface::list(cache),
            policy_rules: cache.conditions().policy_rules.clone(),
            bypasses_netfilter: self.inputs.bypasses_netfilter,
        };
        if inputs.policy_rules != self.inputs.policy_rules {
            self.expect_change();
        }
        self.is_outdated |= inputs != self.inputs;
        self.inputs = inputs;
        self.find_unknown_interfaces();
    }

    fn find_unknown_interfaces(&mut self) {
        let changed = interface::changed(&self.inputs.interfaces, &self.known_interfaces);
        self.unknown_interfaces = Arc::new(changed);
    }

    fn expect_change(&mut self) {
        self.is_outdated = true;
        self.next_deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
    }

    /// Takes the maps of a program that has just been loaded, and begins the next job if one is due.
    pub(crate) fn advance(&mut self, new_maps: Option<FilterMaps>) {
        if new_maps.is_some() {
            (self.new_maps, self.is_outdated) = (new_maps, true);
        }
        if self.is_outdated && self.compiling.is_none() && self.installing.is_none() {
            (self.is_outdated, self.deadline) = (false, self.next_deadline.take());
            let (inputs, maps, waiting) =
                (self.inputs.clone(), self.new_maps.take(), std::mem::take(&mut self.waiting));
            self.compiling =
                Some(self.worker.run(move |engine| engine.update(inputs, maps)).boxed_local());
            let install =
                |engine: &mut Engine| engine.install().map(|()| engine.inputs.interfaces.clone());
            let installed = self.worker.run(install).map(Result::flatten);
            let tell = |_: &_| waiting.into_iter().for_each(|waiter| _ = waiter.send(()));
            self.installing = Some(installed.inspect(tell).boxed_local());
        }
    }

    pub(crate) fn tick(&mut self) {
        if self.status.needs_polling && self.polling.is_none() {
            self.polling = Some(self.worker.run(Engine::needs_update).boxed_local());
        }
    }

    /// Waits for something that may change the demands. It is safe to use in `select!`.
    pub(crate) async fn next(&mut self) -> anyhow::Result<()> {
        let deadline = self.deadline.or(self.next_deadline).filter(|_| !self.is_late);
        let is_compiled = self.compiling.is_none();
        tokio::select! {
            biased;
            Some(status) = OptionFuture::from(self.compiling.as_mut()) => {
                (self.status, self.compiling, self.deadline) = (status?, None, None);
            }
            Some(installed) = OptionFuture::from(self.installing.as_mut()), if is_compiled => {
                self.finish(installed);
            }
            Some(()) = OptionFuture::from(deadline.map(sleep_until)) => self.is_late = true,
            Some(readiness) = OptionFuture::from(self.notifications.as_ref().map(AsyncFd::readable)) => {
                readiness?.clear_ready();
                self.expect_change();
            }
            Some(needs_update) = OptionFuture::from(self.polling.as_mut()) => {
                self.polling = None;
                self.is_outdated |= needs_update?;
            }
            else => std::future::pending().await,
        }
        Ok(())
    }

    fn finish(&mut self, installed: anyhow::Result<Vec<Interface>>) {
        self.installing = None;
        self.is_late &= self.next_deadline.is_some_and(|deadline| deadline <= Instant::now());
        match installed {
            Ok(interfaces) => {
                self.known_interfaces = interfaces;
                self.find_unknown_interfaces();
            }
            Err(error) => {
                self.status.demands.obstacle =
                    Some(format!("the filters cannot be installed: {error:#}"));
                self.status.needs_polling = true;
            }
        }
    }
}
