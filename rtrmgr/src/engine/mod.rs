//! The one task that starts, configures, restarts and stops modules.

mod check;
mod commit;
mod lifecycle;
mod runner;
mod scripts;
mod supervisor;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use rtrmgr_config::path::Segment;
use rtrmgr_config::scope::Scope;
use rtrmgr_config::template::{ActionKind, ModuleId};
use rtrmgr_config::{Config, Diagnostics, Templates};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

pub(crate) use check::check;
pub(crate) use runner::Runner;
pub(crate) use supervisor::Supervisor;

/// A module that has run this long counts as healthy again.
const BACKOFF_RESET_TIME: Duration = Duration::from_secs(10);
const FIRST_BACKOFF: Duration = Duration::from_millis(100);

pub(crate) enum Job {
    Commit(Config, oneshot::Sender<Result<(), Diagnostics>>),
    /// Run a node's `%get` or `%list`.
    Query(Vec<Segment>, oneshot::Sender<anyhow::Result<Vec<String>>>),
    /// The Finder has lost a target of this class. Its process may live on, hung.
    TargetLost(String),
}

/// How a module that the configuration needs is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ModuleStatus {
    /// Nothing while it waits to be started again.
    pub since: Option<Instant>,
    pub pid: Option<u32>,
    pub restarts: u32,
    /// Why it last stopped.
    pub note: String,
}

pub(crate) type ModuleStatuses = BTreeMap<ModuleId, ModuleStatus>;

pub(crate) struct Engine {
    templates: Arc<Templates>,
    runner: Runner,
    /// Nothing in a dry run.
    supervisor: Option<Supervisor>,
    /// What the running modules have been given.
    config: Config,
    running: BTreeSet<ModuleId>,
    statuses: watch::Sender<ModuleStatuses>,
    /// When to try again to start what has died, and the pause before that.
    recovery: Option<Instant>,
    backoff: Duration,
}

impl Engine {
    pub(crate) fn new(
        templates: Arc<Templates>,
        runner: Runner,
        supervisor: Option<Supervisor>,
    ) -> Self {
        let (config, running, statuses) = Default::default();
        Self {
            templates,
            runner,
            supervisor,
            config,
            running,
            statuses,
            recovery: None,
            backoff: Duration::ZERO,
        }
    }

    pub(crate) fn statuses(&self) -> watch::Receiver<ModuleStatuses> {
        self.statuses.subscribe()
    }

    /// Works until `stop`, and then stops every module.
    pub(crate) async fn run(mut self, mut jobs: mpsc::Receiver<Job>, stop: CancellationToken) {
        stop.run_until_cancelled(self.work(&mut jobs)).await;
        drop(jobs);
        self.stop_all().await;
    }

    async fn work(&mut self, jobs: &mut mpsc::Receiver<Job>) {
        loop {
            let (supervisor, recovery) = (self.supervisor.as_mut(), self.recovery);
            tokio::select! {
                biased;
                Some((program, cause)) = async { Some(supervisor?.next_exit().await) } => self.handle_exit(&program, &cause).await,
                Some(()) = OptionFuture::from(recovery.map(sleep_until)) => self.recover().await,
                job = jobs.recv() => match job {
                    Some(Job::Commit(config, answer)) => drop(answer.send(self.commit(&config).await)),
                    Some(Job::Query(path, answer)) => drop(answer.send(self.query(&path).await)),
                    Some(Job::TargetLost(class)) => self.kill_if_unreachable(&class).await,
                    None => return,
                },
            }
        }
    }

    /// Stops what depends on a dead program, and arranges for all to start again.
    async fn handle_exit(&mut self, program: &str, cause: &str) {
        let templates = Arc::clone(&self.templates);
        let mut affected = BTreeSet::new();
        for &module in &self.running {
            let is_its = templates[module].path.as_deref() == Some(program);
            if is_its || templates.dependencies(module).any(|needed| affected.contains(&needed)) {
                affected.insert(module);
            }
        }
        let Some(&first) = affected.first() else { return };
        let since = self.statuses.borrow().get(&first).and_then(|status| status.since);
        if since.is_some_and(|since| since.elapsed() >= BACKOFF_RESET_TIME) {
            self.backoff = Duration::ZERO;
        }
        tracing::error!("{program} {cause}; restarting it and what depends on it");
        self.runner.hint(&templates[first]);
        for &module in affected.iter().rev() {
            self.stop(module).await;
            if templates[module].path.as_deref() == Some(program) {
                self.update_status(module, |status| {
                    (status.restarts, status.note) = (status.restarts + 1, cause.to_owned());
                });
            }
        }
        self.postpone_recovery();
    }

    fn postpone_recovery(&mut self) {
        self.recovery = Some(Instant::now() + self.backoff);
        let longest = self.supervisor.as_ref().map_or(FIRST_BACKOFF, |all| all.max_backoff);
        self.backoff = (self.backoff * 2).max(FIRST_BACKOFF).min(longest);
    }

    /// A commit of the same configuration starts and configures whatever is not running.
    async fn recover(&mut self) {
        self.recovery = None;
        if let Err(errors) = self.commit(&self.config.clone()).await {
            tracing::error!(
                "the restart failed, and is tried again in {:?}: {errors}",
                self.backoff
            );
            let waiting = self
                .config
                .modules(&self.templates)
                .into_iter()
                .find(|module| !self.running.contains(module));
            if let Some(module) = waiting {
                self.update_status(module, |status| {
                    status.note = format!("cannot be restarted: {errors}");
                });
            }
            self.postpone_recovery();
        }
    }

    fn update_status(&self, module: ModuleId, change: impl FnOnce(&mut ModuleStatus)) {
        self.statuses.send_modify(|statuses| change(statuses.entry(module).or_default()));
    }

    async fn query(&mut self, path: &[Segment]) -> anyhow::Result<Vec<String>> {
        let templates = Arc::clone(&self.templates);
        let (last, above) = path.split_last().ok_or_else(|| anyhow::anyhow!("name a node"))?;
        // A leaf need not be configured to have a value, nor a node to have instances.
        let scope = Scope::at(&self.config, &templates, path)
            .or_else(|| Scope::at(&self.config, &templates, above));
        let scope = scope.ok_or_else(|| anyhow::anyhow!("the node is not configured"))?;
        let variants = templates.variants(
            above.last().map_or(rtrmgr_config::template::DefinitionId::ROOT, |one| one.definition),
            &templates[last.definition].name,
        );
        let actions: Vec<_> = variants
            .flat_map(|one| {
                templates[one]
                    .actions(ActionKind::Get)
                    .chain(templates[one].actions(ActionKind::List))
            })
            .collect();
        anyhow::ensure!(!actions.is_empty(), "the node's template has neither %get nor %list");
        let mut values = Vec::new();
        for action in actions {
            values.extend(self.runner.run(&templates, action, &scope).await?.into_texts());
        }
        Ok(values)
    }
}
