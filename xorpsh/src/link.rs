//! The connection to the router manager. It has a thread of its own, so that it hears of other
//! operators, and of the router's coming and going, while the shell waits for a key.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use nix::unistd::{Uid, User};
use tokio::sync::{OnceCell, mpsc as queue, oneshot};
use tokio::time::{sleep, timeout};
use xrl::{Error, Event, Events, Options, Reply, Router, Status};
use xrl_interfaces::{
    common_v0_1, rtrmgr_client_v0_2 as client, rtrmgr_commit_v0_1 as commit,
    rtrmgr_files_v0_1 as files, rtrmgr_info_v0_1 as info, rtrmgr_v0_1 as rtrmgr, targets,
};

use crate::interrupt;

const RTRMGR: &str = "rtrmgr";
const RETRY: Duration = Duration::from_millis(100);
const JOIN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Default, PartialEq, Eq)]
enum State {
    #[default]
    Connecting,
    /// With the reason.
    Disconnected(String),
    Connected,
}

/// How the shell is in configuration mode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Shared,
    Exclusive,
}

#[derive(Default)]
struct LinkStatus {
    state: State,
    /// The configuration or the modules may have changed since they were last fetched.
    is_stale: bool,
    access: Option<Access>,
}

/// What both threads see.
#[derive(Clone)]
struct Shared {
    status: Arc<Mutex<LinkStatus>>,
    /// For the operator.
    notifications: mpsc::Sender<Notification>,
}

impl Shared {
    fn with<T>(&self, look: impl FnOnce(&mut LinkStatus) -> T) -> T {
        look(&mut self.status.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn notify(&self, notification: Notification) {
        // Nobody listens once the shell is ending.
        drop(self.notifications.send(notification));
    }
}

pub(crate) enum Notification {
    /// About the connection.
    Warning(String),
    /// About other operators.
    Info(String),
}

pub(crate) fn user_name(uid: u32) -> String {
    User::from_uid(Uid::from_raw(uid)).ok().flatten().map_or(uid.to_string(), |user| user.name)
}

/// A connection to one run of the router manager.
pub(crate) struct Connection {
    router: Router,
    pub rtrmgr: rtrmgr::Client,
    pub commits: commit::Client,
    pub files: files::Client,
    pub info: info::Client,
    shared: Shared,
    token: OnceCell<String>,
    is_configuring: Cell<bool>,
    /// How many change notifications to ignore: the first, and those of our own commits.
    pub own_changes: Cell<u32>,
    outcome: Cell<Option<oneshot::Sender<Result<(), Error>>>>,
}

impl Connection {
    /// Authenticates the first time, which costs a copy of the whole configuration.
    pub(crate) async fn token(&self) -> Result<&str, Error> {
        let authenticate = async || {
            let (uid, name) = (Uid::effective().as_raw(), self.router.instance());
            let file =
                std::path::PathBuf::from(self.rtrmgr.register_client(uid, name).await?.filename);
            // Whoever holds the Finder's port must not get to read just any file of ours.
            if !file
                .file_name()
                .is_some_and(|name| name.to_string_lossy().starts_with("xorpedo-token-"))
            {
                return Err(Error::failed("the router manager names a file that is no token"));
            }
            let token = std::fs::read_to_string(&file).map_err(|error| {
                Error::failed(format_args!("cannot read the token {}: {error}", file.display()))
            })?;
            self.own_changes.update(|count| count + 1);
            self.rtrmgr.authenticate_client(uid, name, &token).await.map(|()| token)
        };
        self.token.get_or_try_init(authenticate).await.map(String::as_str)
    }

    /// The token of a session that is in configuration mode, also after a reconnection.
    pub(crate) async fn configuring(&self) -> Result<&str, Error> {
        let token = self.token().await?;
        if !self.is_configuring.get() {
            let exclusive = self.shared.with(|status| status.access) == Some(Access::Exclusive);
            self.rtrmgr.enter_config_mode(token, exclusive).await?;
            self.is_configuring.set(true);
        }
        Ok(token)
    }

    pub(crate) async fn leave(&self) -> Result<(), Error> {
        if self.is_configuring.replace(false) {
            self.rtrmgr.leave_config_mode(self.token().await?).await?;
        }
        Ok(())
    }

    /// Makes a call whose outcome comes as a call back to the target that `begin` is given.
    pub(crate) async fn call_with_callback(
        &self,
        begin: impl FnOnce(&str) -> xrl::Pending<()>,
    ) -> Result<(), Error> {
        let (sender, outcome) = oneshot::channel();
        self.outcome.set(Some(sender));
        begin(self.router.instance()).await?;
        outcome.await.map_err(Error::failed)?
    }

    fn done(&self, success: bool, message: &str) {
        if let Some(waiting) = self.outcome.take() {
            drop(waiting.send(if success { Ok(()) } else { Err(Error::failed(message)) }));
        }
    }
}

impl client::Handler for &Connection {
    fn new_config_user(&mut self, uid: u32) -> Reply<()> {
        self.shared.notify(Notification::Info(format!(
            "{} has entered configuration mode",
            user_name(uid)
        )));
        Ok(())
    }

    fn config_saved_done(&mut self, success: bool, message: &str) -> Reply<()> {
        self.done(success, message);
        Ok(())
    }

    fn config_change_done(&mut self, success: bool, message: &str) -> Reply<()> {
        self.done(success, message);
        Ok(())
    }

    fn config_changed(&mut self, uid: u32, _: &str, _: &str) -> Reply<()> {
        if let Some(rest) = self.own_changes.get().checked_sub(1) {
            self.own_changes.set(rest);
        } else {
            self.shared.with(|status| status.is_stale = true);
            // The comment is also what tells of a rollback.
            let (asked, shared) = (self.commits.get_commits(), self.shared.clone());
            self.router.spawn(async move {
                let comment = asked.await.ok().and_then(|all| all.comments.into_iter().next());
                let why = comment.filter(|text| !text.is_empty()).map(|text| format!(": {text}"));
                shared.notify(Notification::Info(format!(
                    "{} has committed a change{}",
                    user_name(uid),
                    why.unwrap_or_default()
                )));
            });
        }
        Ok(())
    }

    fn module_status(&mut self, _: &str, _: u32) -> Reply<()> {
        Ok(())
    }
}

type Job = Box<dyn FnOnce(Rc<Connection>) -> LocalBoxFuture<'static, ()> + Send>;

/// Joins the router, and waits until it has booted.
async fn connect(options: &Options, shared: &Shared) -> anyhow::Result<(Rc<Connection>, Events)> {
    let joined = timeout(JOIN_TIMEOUT, Router::join(options, targets::xorpsh::SPEC)).await;
    let (router, events) = joined.context("the Finder does not answer")??;
    let common = common_v0_1::Client::new(&router, RTRMGR);
    while common.get_status().await.context("there is no router manager")?.status
        != Status::Ready as u32
    {
        sleep(RETRY / 4).await;
    }
    let connection = Connection {
        rtrmgr: rtrmgr::Client(common.0.clone()),
        commits: commit::Client(common.0.clone()),
        files: files::Client(common.0.clone()),
        info: info::Client(common.0),
        router,
        shared: shared.clone(),
        token: OnceCell::new(),
        is_configuring: Cell::new(false),
        own_changes: Cell::new(0),
        outcome: Cell::new(None),
    };
    Ok((Rc::new(connection), events))
}

/// Serves until the router manager is gone. The jobs end with it.
async fn serve_connection(
    connection: Rc<Connection>,
    mut events: Events,
    jobs: &mut queue::UnboundedReceiver<Job>,
) {
    let mut running = tokio::task::JoinSet::new();
    loop {
        tokio::select! {
            Some(job) = jobs.recv() => drop(running.spawn_local(job(Rc::clone(&connection)))),
            Some(_) = running.join_next() => {}
            event = events.next() => match event {
                Event::Calls(calls) => targets::xorpsh::dispatch(&mut &*connection, calls),
                Event::FinderLost => return,
                Event::Birth(_) | Event::Death(_) | Event::Shutdown => {}
            },
        }
    }
}

async fn keep_connected(options: Options, shared: Shared, mut jobs: queue::UnboundedReceiver<Job>) {
    let mut has_been_connected = false;
    loop {
        let reason = match connect(&options, &shared).await {
            Ok((connection, events)) => {
                if shared.with(|status| status.access).is_some()
                    && let Err(error) = connection.configuring().await
                {
                    shared.notify(Notification::Warning(format!(
                        "you cannot commit for now: {}",
                        error.note
                    )));
                }
                shared.with(|status| (status.state, status.is_stale) = (State::Connected, true));
                if std::mem::replace(&mut has_been_connected, true) {
                    shared.notify(Notification::Warning("the router is back".into()));
                }
                serve_connection(connection, events, &mut jobs).await;
                let kept =
                    shared.with(|status| status.access).map_or("", |_| "; your edits are kept");
                shared.notify(Notification::Warning(format!(
                    "the router has gone; waiting for it to return{kept}"
                )));
                "it has stopped".to_owned()
            }
            Err(error) => format!("{error:#}"),
        };
        shared.with(|status| status.state = State::Disconnected(reason));
        sleep(RETRY).await;
        while jobs.try_recv().is_ok() {}
    }
}

/// The shell's end of the connection.
pub(crate) struct Link {
    jobs: queue::UnboundedSender<Job>,
    shared: Shared,
    /// Whether a command waits for a router that is not there.
    pub is_patient: bool,
}

impl Link {
    /// `notify` runs on a thread of its own, where it may block.
    pub(crate) fn open(
        options: Options,
        is_patient: bool,
        notify: impl FnMut(Notification) + Send + 'static,
    ) -> anyhow::Result<Self> {
        let ((jobs, queue), (notifications, heard)) = (queue::unbounded_channel(), mpsc::channel());
        let shared = Shared { status: Arc::default(), notifications };
        let link = Self { jobs, shared: shared.clone(), is_patient };
        std::thread::Builder::new().spawn(|| heard.into_iter().for_each(notify))?;
        std::thread::Builder::new()
            .spawn(|| xrl::process::block_on(keep_connected(options, shared, queue)))?;
        Ok(link)
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.shared.with(|status| status.state == State::Connected)
    }

    pub(crate) fn await_router(&self) -> anyhow::Result<()> {
        let mut has_warned = false;
        loop {
            match self.shared.with(|status| status.state.clone()) {
                State::Connected => return Ok(()),
                State::Connecting => {}
                State::Disconnected(reason) => {
                    ensure!(self.is_patient, "the router is not running: {reason}");
                    if !std::mem::replace(&mut has_warned, true) {
                        crate::output::print_note(&format!(
                            "warning: waiting for the router: {reason}"
                        ));
                    }
                }
            }
            interrupt::check()?;
            std::thread::sleep(Duration::from_millis(if has_warned { 20 } else { 1 }));
        }
    }

    /// Says whether what was fetched may be out of date, and sets that anew.
    pub(crate) fn replace_stale(&self, is_stale: bool) -> bool {
        self.shared.with(|status| std::mem::replace(&mut status.is_stale, is_stale))
    }

    pub(crate) fn set_access(&self, access: Option<Access>) {
        self.shared.with(|status| status.access = access);
    }

    /// Runs `job` on the connection's thread. Ctrl-C ends the waiting, not the job.
    pub(crate) fn ask<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&Connection) -> Result<T, Error> + Send + 'static,
    ) -> anyhow::Result<T> {
        self.await_router()?;
        let (sender, answer) = mpsc::channel();
        let job: Job = Box::new(|connection| {
            async move { drop(sender.send(job(&connection).await)) }.boxed_local()
        });
        // If the thread has gone, so has `sender`.
        drop(self.jobs.send(job));
        loop {
            match answer.recv_timeout(interrupt::POLL) {
                Ok(Err(Error { code: xrl::ErrorCode::CommandFailed, note })) => {
                    return Err(anyhow!(note));
                }
                Ok(result) => return result.context("the router manager does not answer"),
                Err(mpsc::RecvTimeoutError::Timeout) => interrupt::check()?,
                Err(_) => bail!("the router stopped before it answered"),
            }
        }
    }
}
