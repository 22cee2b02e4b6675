//! Starting and stopping one module, by the hooks in its template.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use nix::sys::signal::Signal;
use rtrmgr_config::Config;
use rtrmgr_config::scope::Scope;
use rtrmgr_config::template::{Hook, ModuleId};
use tokio::time::{Instant, sleep, timeout};
use xrl::{ErrorCode, Status, Value};

use super::Engine;
use super::runner::Results;

const START_TIMEOUT: Duration = Duration::from_secs(30);
/// For a module whose template gives no way to ask.
const REGISTRATION_TIMEOUT: Duration = Duration::from_secs(2);
/// After each request to stop, and after each sign that the module is still cleaning up.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_STOP_TIME: Duration = Duration::from_mins(10);

fn is_unreachable(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<xrl::Error>()
        .is_some_and(|error| matches!(error.code, ErrorCode::ResolveFailed | ErrorCode::SendFailed))
}

impl Engine {
    /// Where a module's hooks look their variables up.
    pub(super) fn scope_of(&self, module: Option<ModuleId>, config: &Config) -> Scope {
        module.map_or_else(
            || Scope::root(config),
            |module| Scope::towards(config, &self.templates, self.templates[module].root),
        )
    }

    /// Runs a hook, if the module has it.
    pub(super) async fn hook(
        &mut self,
        module: Option<ModuleId>,
        hook: Hook,
        scope: &Scope,
    ) -> anyhow::Result<()> {
        match module.and_then(|module| self.templates[module].hook(hook)) {
            Some(action) => self.runner.run(&self.templates, action, scope).await.map(drop),
            None => Ok(()),
        }
    }

    /// What the module says of itself, if there is a way to ask. A program says "ready" by succeeding.
    async fn status(
        &mut self,
        module: ModuleId,
        scope: &Scope,
    ) -> Option<anyhow::Result<(Status, String)>> {
        let asked =
            self.runner.run(&self.templates, self.templates[module].hook(Hook::Status)?, scope);
        let results = timeout(STOP_TIMEOUT, asked).await.context("it does not answer").flatten();
        Some(results.map(|results| match results {
            Results::Xrl(args) if let Some(&Value::U32(number)) = args.get("status") => (
                Status::from_number(number).unwrap_or(Status::Startup),
                args.text("reason").unwrap_or_default().to_owned(),
            ),
            _ => (Status::Ready, String::new()),
        }))
    }

    fn program_of(&self, module: ModuleId) -> Option<String> {
        self.templates[module].path.clone()
    }

    pub(super) async fn start(&mut self, module: ModuleId, scope: &Scope) -> anyhow::Result<()> {
        let program = self.program_of(module);
        self.runner.announce(&self.templates[module]);
        self.running.insert(module);
        let mut pid = None;
        if let Some((supervisor, program)) = self.supervisor.as_mut().zip(program.as_ref()) {
            pid = Some(supervisor.start(program)?);
        }
        if self.supervisor.is_some() {
            self.await_status(module, scope, |_| true).await?;
        }
        self.hook(Some(module), Hook::Startup, scope).await?;
        if self.supervisor.is_some() {
            self.await_status(module, scope, |status| status == Status::Ready).await?;
            tracing::info!(pid, "started {}", self.templates[module].name);
        }
        self.update_status(module, |status| {
            (status.since, status.pid) = (Some(Instant::now()), pid);
        });
        Ok(())
    }

    async fn await_status(
        &mut self,
        module: ModuleId,
        scope: &Scope,
        wanted: impl Fn(Status) -> bool,
    ) -> anyhow::Result<()> {
        let (begun, program) = (Instant::now(), self.program_of(module));
        loop {
            if let Some((supervisor, program)) = self.supervisor.as_mut().zip(program.as_ref())
                && let Some(cause) = supervisor.exited(program, Duration::ZERO).await
            {
                bail!("{program} {cause}; the log may say why");
            }
            let problem = match self.status(module, scope).await {
                Some(Ok((Status::Failed | Status::Done, reason))) => {
                    bail!("it reports that it has failed: {reason}")
                }
                Some(Ok((status, _))) if wanted(status) => return Ok(()),
                Some(Ok((status, reason))) => anyhow!("its status is {status:?} {reason}"),
                Some(Err(error)) => error,
                None => {
                    match self.templates[module].target.as_ref().filter(|_| program.is_some()) {
                        Some(target)
                            if begun.elapsed() < REGISTRATION_TIMEOUT
                                && !self.runner.is_registered(target).await =>
                        {
                            anyhow!("")
                        }
                        _ => return Ok(()),
                    }
                }
            };
            if begun.elapsed() > START_TIMEOUT {
                return Err(problem.context(format!("it is not ready after {START_TIMEOUT:?}")));
            }
            sleep(
                (begun.elapsed() / 8).clamp(Duration::from_millis(2), Duration::from_millis(250)),
            )
            .await;
        }
    }

    /// Asks the module to stop, then tells it, then kills it.
    pub(super) async fn stop(&mut self, module: ModuleId) {
        if !self.running.remove(&module) {
            return;
        }
        self.update_status(module, |status| (status.since, status.pid) = (None, None));
        let (templates, scope) =
            (Arc::clone(&self.templates), self.scope_of(Some(module), &self.config));
        let program = self.program_of(module);
        let is_shared =
            program.is_some() && self.running.iter().any(|&other| templates[other].path == program);
        let is_gone = self
            .supervisor
            .as_ref()
            .zip(program.as_ref())
            .is_some_and(|(all, program)| !all.has(program));
        if is_shared || is_gone {
            return;
        }
        let asked = timeout(STOP_TIMEOUT, self.hook(Some(module), Hook::Shutdown, &scope)).await;
        let asked = matches!(asked, Ok(Ok(()))) && templates[module].hook(Hook::Shutdown).is_some();
        let Some(program) = program else { return };
        for signal in [None, Some(Signal::SIGTERM), Some(Signal::SIGKILL)]
            .into_iter()
            .skip(usize::from(!asked))
        {
            let Some(supervisor) = &self.supervisor else { return };
            if let Some(signal) = signal {
                supervisor.signal(&program, signal);
            }
            if self.await_exit(module, &program, &scope).await {
                return tracing::info!("stopped {}", templates[module].name);
            }
            tracing::warn!("{program} does not stop");
        }
    }

    /// Waits for as long as the module says that it is cleaning up.
    async fn await_exit(&mut self, module: ModuleId, program: &str, scope: &Scope) -> bool {
        let begun = Instant::now();
        while let Some(supervisor) = &mut self.supervisor {
            if supervisor.exited(program, STOP_TIMEOUT).await.is_some() {
                return true;
            }
            if begun.elapsed() > MAX_STOP_TIME
                || !matches!(self.status(module, scope).await, Some(Ok((Status::Shutdown, _))))
            {
                break;
            }
        }
        false
    }

    pub(super) async fn stop_all(&mut self) {
        for module in self.running.clone() {
            let scope = self.scope_of(Some(module), &self.config);
            // A module that is not there to hear this needs no warning.
            drop(
                timeout(STOP_TIMEOUT, self.hook(Some(module), Hook::BeforeShutdown, &scope)).await,
            );
        }
        for module in self.running.clone().into_iter().rev() {
            self.stop(module).await;
        }
    }

    /// Kills the process of a module that the Finder has given up on.
    pub(super) async fn kill_if_unreachable(&mut self, class: &str) {
        for module in self.running.clone() {
            let scope = self.scope_of(Some(module), &self.config);
            if self.templates[module].target.as_deref() == Some(class)
                && self
                    .status(module, &scope)
                    .await
                    .is_some_and(|status| status.is_err_and(|error| is_unreachable(&error)))
                && let Some((supervisor, program)) =
                    self.supervisor.as_mut().zip(self.templates[module].path.clone())
            {
                // One that is exiting by itself gets a moment to finish.
                let cause = supervisor.exited(&program, Duration::from_millis(200)).await;
                supervisor.signal(&program, Signal::SIGKILL);
                supervisor.exited(&program, STOP_TIMEOUT).await;
                self.handle_exit(&program, &cause.unwrap_or("stopped answering".to_owned())).await;
            }
        }
    }
}
