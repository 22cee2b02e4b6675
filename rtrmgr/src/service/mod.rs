//! The router manager as an XRL target: it owns the running configuration and decides who may
//! change it.

mod classic;
mod commits;
mod extended;
mod metrics;
mod saving;

use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;

use anyhow::Context;
use futures_util::future::OptionFuture;
use rtrmgr_config::{Config, Templates};
use tokio::signal::unix::Signal;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::sleep_until;
use tokio_util::sync::CancellationToken;
use xrl::process::{FinderLost, Tasks};
use xrl::{Event, Events, Instance, Router, Status};
use xrl_interfaces::{rtrmgr_client_v0_2 as client, targets};

use crate::engine::{Engine, Job, ModuleStatuses};
use crate::flags::Flags;
use crate::history::History;
use crate::sessions::{Session, Sessions};
use crate::sources::Sources;
use commits::UnconfirmedCommit;
use saving::Saving;

/// Jobs that wait for the engine. Commits come one at a time, so the rest are questions.
const JOB_QUEUE: usize = 64;
/// What `module_status` says of a module.
const RUNNING: u32 = 2;
const NOT_RUNNING: u32 = 7;

type TokenFile = tempfile::TempPath;

/// Tells one state of the configuration from all others, also from those of an earlier run.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Revision(u64);

/// Background work of which there is one at a time.
#[derive(Default)]
struct BackgroundWork {
    committing: bool,
    writing_history: bool,
    /// A SIGHUP waits for the commit to end.
    reload_wanted: bool,
}

pub(crate) struct Service {
    router: Router,
    templates: Arc<Templates>,
    template_files: Vec<(String, String)>,
    boot_file: PathBuf,
    saving: Saving,
    config_directory: PathBuf,
    /// Where the modules' programs are.
    module_dirs: Arc<[PathBuf]>,
    /// A check of a large configuration is costly, so there is one at a time.
    checking: Arc<Semaphore>,
    /// Nothing until the router has booted.
    running: Option<Config>,
    revision: Revision,
    history: History,
    unconfirmed: Option<UnconfirmedCommit>,
    sessions: Sessions<TokenFile>,
    busy: BackgroundWork,
    tasks: Tasks<Self>,
    jobs: mpsc::Sender<Job>,
    statuses: watch::Receiver<ModuleStatuses>,
    /// As the clients know them.
    announced: ModuleStatuses,
}

/// Boots `config` and serves until `quit`. Then stops every module.
pub(crate) async fn run(
    (router, events): (Router, Events),
    (flags, sources, config): (&Flags, Sources, Config),
    (engine, history): (Engine, History),
    (hangups, quit): (Signal, impl Future<Output = ()>),
) -> anyhow::Result<()> {
    let (jobs, queue) = mpsc::channel(JOB_QUEUE);
    let mut service = Service {
        router,
        history,
        templates: sources.templates,
        template_files: sources.files,
        boot_file: flags.config_file(),
        saving: Saving::new(flags.config_file()),
        config_directory: PathBuf::new(),
        module_dirs: flags.module_dirs().into(),
        checking: Arc::new(Semaphore::new(1)),
        running: None,
        revision: Revision(jiff::Timestamp::now().as_microsecond().unsigned_abs()),
        unconfirmed: None,
        sessions: Sessions::default(),
        busy: BackgroundWork::default(),
        tasks: Tasks::default(),
        jobs,
        statuses: engine.statuses(),
        announced: ModuleStatuses::new(),
    };
    let stop = CancellationToken::new();
    let engine = tokio::task::spawn_local(engine.run(queue, stop.clone()));
    service.boot(config);
    let outcome = service.serve(events, hangups, quit).await;
    service.router.set_status(Status::Shutdown, "");
    crate::notify::send(crate::notify::State::Stopping);
    stop.cancel();
    engine.await.context("the modules may not have stopped")?;
    service.finish_writing().await;
    outcome
}

impl Service {
    async fn serve(
        &mut self,
        mut events: Events,
        mut hangups: Signal,
        quit: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        let mut quit = pin!(quit);
        loop {
            let deadline = self
                .unconfirmed
                .as_ref()
                .filter(|_| !self.busy.committing)
                .map(|unconfirmed| unconfirmed.deadline);
            tokio::select! {
                event = events.next() => match event {
                    Event::Calls(calls) => targets::rtrmgr::dispatch(self, calls),
                    Event::Birth(_) => {}
                    Event::Death(instance) => self.target_died(instance),
                    Event::Shutdown => return Ok(()),
                    Event::FinderLost => return Err(FinderLost.into()),
                },
                work = self.tasks.next() => work(self)?,
                Ok(()) = self.statuses.changed() => self.announce_modules(),
                Some(()) = hangups.recv() => self.busy.reload_wanted = true,
                Some(()) = OptionFuture::from(deadline.map(sleep_until)) => self.roll_back_unconfirmed(),
                () = &mut quit => return Ok(()),
            }
            self.advance_saving();
            // A reload before the last commit is saved would take that commit back.
            let can_reload = !self.busy.committing && !self.saving.is_busy();
            if can_reload && std::mem::take(&mut self.busy.reload_wanted) {
                self.reload();
            }
            self.write_history();
        }
    }

    fn target_died(&mut self, instance: Instance) {
        self.sessions.end_where(|session| {
            session.client == instance.name || session.client == instance.class
        });
        if self
            .templates
            .modules()
            .any(|module| self.templates[module].target.as_ref() == Some(&instance.class))
        {
            // With the queue full, the engine is about to call the module anyway.
            drop(self.jobs.try_send(Job::TargetLost(instance.class)));
        }
    }

    fn client(&self, session: &Session<TokenFile>) -> client::Client {
        client::Client::new(&self.router, &session.client)
    }

    fn announce_modules(&mut self) {
        let statuses = self.statuses.borrow_and_update().clone();
        for module in self.templates.modules() {
            let runs = |statuses: &ModuleStatuses| {
                statuses.get(&module).is_some_and(|status| status.since.is_some())
            };
            for session in
                self.sessions.authenticated().filter(|_| runs(&statuses) != runs(&self.announced))
            {
                let status = if runs(&statuses) { RUNNING } else { NOT_RUNNING };
                drop(self.client(session).module_status(&self.templates[module].name, status));
            }
        }
        self.announced = statuses;
    }

    /// Commits are written in the background, so that a large configuration does not slow them.
    fn write_history(&mut self) {
        if !self.busy.writing_history
            && let Some(write) = self.history.writer()
        {
            self.busy.writing_history = true;
            self.tasks.after(tokio::task::spawn_blocking(write), |service, written| {
                service.busy.writing_history = false;
                match written? {
                    Ok(serial) => service.history.written(serial),
                    Err(error) => tracing::warn!("{error:#}"),
                }
                Ok(())
            });
        }
    }

    async fn finish_writing(&mut self) {
        loop {
            self.write_history();
            self.advance_saving();
            if !self.busy.writing_history && !self.saving.is_busy() {
                return;
            }
            // Whatever else ends now has only the shutdown to report.
            drop(self.tasks.next().await(self));
        }
    }
}
