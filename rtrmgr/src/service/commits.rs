//! The ways in which a commit begins, and what follows it.

use std::cell::LazyCell;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use nix::unistd::Uid;
use rtrmgr_config::{CommitPlan, Config, Delta, Detail, Diagnostics};
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::Instant;
use xrl::account::Account;
use xrl::{Error, Status};

use super::{Revision, Service};
use crate::engine::Job;
use crate::history::CommitRecord;
use crate::notify::{self, State};
use crate::sessions::SessionId;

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
}

impl Request {
    fn own(comment: &str, file: &str) -> Self {
        let account = Account::of(Uid::effective());
        Self {
            account,
            session: None,
            comment: comment.to_owned(),
            confirm_within: None,
            file: file.to_owned(),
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
    pub(super) fn changed(&self, additions: &str, deletions: &str) -> Result<Config, Error> {
        let delta = Delta { additions: additions.to_owned(), deletions: deletions.to_owned() };
        let mut config = self.running()?.with(&delta, &self.templates).map_err(Error::failed)?;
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

    pub(super) fn check_change(&self, config: &Config, request: &Request) -> Result<(), Error> {
        self.permit(config, request)?;
        CommitPlan::new(&self.templates, self.running()?, config).check().map_err(Error::failed)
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
        let Request { account, comment, confirm_within, .. } = request;
        let booted = self.running.is_some();
        let old = self.running.replace(config.clone()).unwrap_or_default();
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
        let request = Request::own("reload", &path.to_string_lossy());
        self.busy.committing = true;
        notify::send(State::Reloading);
        self.tasks.after(
            spawn_blocking(move || crate::sources::read_config(&templates, &path)),
            |service, read| {
                service.busy.committing = false;
                let config = read?.map(|(config, warnings)| {
                    warnings.0.iter().for_each(|warning| tracing::warn!("{warning}"));
                    config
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
