//! The ways in which a commit begins, and what follows it.

use std::cell::LazyCell;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use nix::unistd::Uid;
use rtrmgr_config::{CommitPlan, Config, Detail, Diagnostics};
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::Instant;
use xrl::account::Account;
use xrl::{Error, Reply, Status};

use super::{Revision, Service};
use crate::boot_file::refusal_of_empty;
use crate::engine::{self, Job};
use crate::history::CommitRecord;
use crate::notify::{self, State};
use crate::sessions::SessionId;
use crate::warnings;

/// A commit that is rolled back unless another follows.
pub(super) struct UnconfirmedCommit {
    pub deadline: Instant,
    before: Config,
}

/// Who wants a commit, and how.
pub(super) struct Request {
    pub account: Account,
    /// Nothing if it is the router manager's own.
    pub session: Option<SessionId>,
    pub comment: String,
    pub confirm_within: Option<Duration>,
    /// The file that the configuration came from, for error messages.
    pub file: String,
    /// The configuration is the boot file's, and need not be saved there.
    pub is_boot_file: bool,
    /// About the text that the configuration was read from.
    pub warnings: Diagnostics,
}

impl Request {
    /// `file` is the boot file, or empty if the configuration is not from there.
    fn own(comment: &str, file: &str) -> Self {
        let account = Account::of(Uid::effective());
        Self {
            account,
            session: None,
            comment: comment.to_owned(),
            confirm_within: None,
            file: file.to_owned(),
            is_boot_file: !file.is_empty(),
            warnings: Diagnostics::default(),
        }
    }
}

impl Service {
    pub(super) fn running(&self) -> Result<&Config, Error> {
        self.running.as_ref().ok_or_else(|| Error::failed("the router is still booting"))
    }

    /// A request from the client with this token, who must be in configuration mode.
    pub(super) fn request(&self, token: &str, comment: &str) -> Result<Request, Error> {
        const COMMENT_BYTES: usize = 1024;
        if comment.len() > COMMENT_BYTES {
            return Err(Error::failed(format_args!(
                "a comment holds {COMMENT_BYTES} bytes at most"
            )));
        }
        let session = self.sessions.configuring(token)?;
        Ok(Request {
            account: session.account.clone(),
            session: Some(session.id),
            ..Request::own(comment, "")
        })
    }

    /// The running configuration with a change made, if that passes the templates' rules.
    pub(super) fn changed(
        &self,
        additions: &str,
        deletions: &str,
        request: &mut Request,
    ) -> Result<Config, Error> {
        let mut config = self.running()?.clone();
        config.subtract(&self.templates, deletions).map_err(Error::failed)?;
        request.warnings =
            config.merge_with_warnings(&self.templates, additions).map_err(Error::failed)?;
        config.check(&self.templates).map_err(Error::failed)?;
        Ok(config)
    }

    /// Fails if the commit could not begin now.
    pub(super) fn permit(&self, config: &Config, request: &Request) -> Result<(), Error> {
        let running = self.running()?;
        if self.busy.committing {
            return Err(Error::failed("another commit is in progress; try again"));
        }
        self.sessions.permit(
            (&self.templates, std::time::Instant::now()),
            request.session,
            (running, config),
        )
    }

    pub(super) fn would_erase_all(&self, config: &Config) -> bool {
        config.is_empty() && self.running.as_ref().is_some_and(|running| !running.is_empty())
    }

    /// Answers when the modules have validated the configuration.
    pub(super) fn check_change(&mut self, config: Config, mut request: Request) -> Reply<()> {
        self.permit(&config, &request)?;
        let running = self.running()?;
        CommitPlan::new(&self.templates, running, &config).check().map_err(Error::failed)?;
        request.warnings.0.extend(warnings::of_change(&self.templates, running, &config).0);

        let (templates, dirs) = (Arc::clone(&self.templates), Arc::clone(&self.module_dirs));
        let turn = Arc::clone(&self.checking).acquire_owned();
        let check = async move {
            let _turn = turn.await;
            // A thread of the runtime's pool may not start an event loop of its own.
            let (verdict, checked) = oneshot::channel();
            let validate =
                move || drop(verdict.send(engine::check(&templates, &config, &dirs, false)));
            std::thread::Builder::new().spawn(validate).map_err(Error::failed)?;
            checked.await.map_err(Error::failed)?.map_err(Error::failed)
        };
        self.tasks.reply_after(check, move |service, checked: Result<Diagnostics, Error>| {
            request.warnings.0.extend(checked?.0);
            service.keep_warnings(request.session, &request.warnings);
            Ok(())
        })
    }

    fn keep_warnings(&mut self, session: Option<SessionId>, warnings: &Diagnostics) {
        if let Some(id) = session {
            self.sessions
                .replace_warnings(id, warnings.0.iter().map(ToString::to_string).collect());
        }
    }

    /// Begins a commit if that is permitted. `done` hears how it ended.
    pub(super) fn commit(
        &mut self,
        config: Config,
        request: Request,
        done: impl FnOnce(&mut Self, Result<(), Error>) + 'static,
    ) -> Result<(), Error> {
        self.permit(&config, &request)?;
        self.submit(config, request, |service, outcome| {
            done(service, outcome.map_err(Error::failed));
            Ok(())
        });
        Ok(())
    }

    /// Like [`Self::commit`], but `done` also hears of a refusal to begin.
    pub(super) fn commit_loaded(
        &mut self,
        config: anyhow::Result<Config>,
        request: Request,
        done: impl FnOnce(&mut Self, Result<(), Error>) + 'static,
    ) {
        let config = config.map_err(|error| Error::failed(format_args!("{error:#}")));
        match config.and_then(|config| self.permit(&config, &request).map(|()| config)) {
            Ok(config) => drop(self.commit(config, request, done)),
            Err(error) => done(self, Err(error)),
        }
    }

    fn submit(
        &mut self,
        config: Config,
        request: Request,
        done: impl FnOnce(&mut Self, Result<(), Diagnostics>) -> anyhow::Result<()> + 'static,
    ) {
        self.busy.committing = true;
        let (jobs, (answer, outcome)) = (self.jobs.clone(), oneshot::channel());
        let job = Job::Commit(config.clone(), answer);
        let commit = async move {
            drop(jobs.send(job).await);
            outcome.await
        };
        self.tasks.after(commit, move |service, outcome| {
            service.busy.committing = false;
            let outcome = outcome?.map_err(|errors| errors.in_file(&request.file));
            match &outcome {
                Ok(()) => service.committed(&config, request),
                Err(errors) if service.running.is_some() => {
                    tracing::warn!("a commit failed and was undone: {errors}");
                }
                Err(_) => {}
            }
            done(service, outcome)
        });
    }

    fn committed(&mut self, config: &Config, request: Request) {
        let Request { account, comment, confirm_within, mut warnings, .. } = request;
        let booted = self.running.is_some();
        let old = self.running.replace(config.clone()).unwrap_or_default();
        // The warnings of a boot have been printed before it.
        if booted {
            warnings.0.extend(warnings::of_change(&self.templates, &old, config).0);
            let warnings = warnings.in_file(&request.file);
            warnings.0.iter().for_each(|warning| tracing::warn!("{warning}"));
            self.keep_warnings(request.session, &warnings);
        }
        if confirm_within.is_none() {
            self.saving.committed(config, request.is_boot_file);
        }

        // A second unconfirmed commit rolls back to the configuration before the first.
        let before =
            self.unconfirmed.take().map_or_else(|| old.clone(), |unconfirmed| unconfirmed.before);
        self.unconfirmed = confirm_within
            .map(|time| UnconfirmedCommit { deadline: Instant::now() + time, before });

        // Restarts with an unchanged file would otherwise push the real commits out of the history.
        let is_known = if booted {
            old == *config
        } else {
            self.history.reader(0).and_then(|read| read()).is_ok_and(|last| last == *config)
        };
        if !is_known {
            self.history.push(
                CommitRecord { user: account.name.clone(), time: jiff::Timestamp::now(), comment },
                config.clone(),
            );
        }
        if old == *config {
            return;
        }
        self.revision = Revision(self.revision.0 + 1);
        if booted {
            tracing::info!(user = %account.name, "committed a change");
        }
        for detail in [Detail::Visible, Detail::Public] {
            let delta = LazyCell::new(|| old.delta_to(config, &self.templates, detail));
            for session in self.sessions.authenticated().filter(|one| one.detail == detail) {
                drop(self.client(session).config_changed(
                    account.uid.as_raw(),
                    &delta.additions,
                    &delta.deletions,
                ));
            }
        }
    }

    pub(super) fn boot(&mut self, config: Config) {
        self.submit(
            config,
            Request::own("boot", &self.boot_file.to_string_lossy()),
            |service, outcome| {
                outcome.map_err(|errors| anyhow!("the router did not boot:\n{errors}"))?;
                service.router.set_status(Status::Ready, "");
                tracing::info!("the router is running");
                crate::daemon::report_booted();
                notify::send(State::Running);
                Ok(())
            },
        );
    }

    /// Commits the boot file as it is now.
    pub(super) fn reload(&mut self) {
        let (templates, path) = (Arc::clone(&self.templates), self.boot_file.clone());
        let mut request = Request::own("reload", &path.to_string_lossy());
        self.busy.committing = true;
        notify::send(State::Reloading);
        self.tasks.after(
            spawn_blocking(move || crate::sources::read_config(&templates, &path)),
            |service, read| {
                service.busy.committing = false;
                let config = read?.and_then(|(config, warnings)| {
                    if service.would_erase_all(&config) {
                        let remedy = "\"load FILE force\" in the shell does that";
                        return Err(refusal_of_empty(&request.file, remedy));
                    }
                    request.warnings = warnings;
                    Ok(config)
                });
                service.commit_loaded(config, request, |_, outcome| match outcome {
                    Ok(()) => {
                        tracing::info!("reloaded the configuration");
                        notify::send(State::Running);
                    }
                    Err(error) => {
                        tracing::error!("the configuration is not reloaded:\n{}", error.note);
                        notify::send(State::NotReloaded);
                    }
                });
                Ok(())
            },
        );
    }

    /// Rolls back a commit that nobody has confirmed, whatever locks are held.
    pub(super) fn roll_back_unconfirmed(&mut self) {
        let Some(UnconfirmedCommit { before, .. }) = self.unconfirmed.take() else { return };
        tracing::warn!("the last commit was not confirmed; rolling it back");
        self.submit(before, Request::own("rollback of an unconfirmed commit", ""), |_, _| Ok(()));
    }
}
