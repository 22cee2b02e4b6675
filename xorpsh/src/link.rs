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
    rtrmgr_info_v0_1 as info, rtrmgr_v0_1 as rtrmgr, targets,
};

use crate::interrupt;

const RTRMGR: &str = "rtrmgr";
const RETRY: Duration = Duration::from_millis(100);
const JOIN_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Default, PartialEq, Eq)]
enum State {
    #[default]
    Connecting,
    /// With the reason.
    Away(String),
    Connected,
}

/// How the shell is in configuration mode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Shared,
    Exclusive,
}

#[derive(Default)]
struct Board {
    state: State,
    /// The configuration or the modules may have changed since they were last fetched.
    is_stale: bool,
    access: Option<Access>,
}

/// What both threads see.
#[derive(Clone)]
struct Shared {
    board: Arc<Mutex<Board>>,
    /// For the operator.
    notices: mpsc::Sender<Notice>,
}

impl Shared {
    fn with<T>(&self, look: impl FnOnce(&mut Board) -> T) -> T {
        look(&mut self.board.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn tell(&self, notice: Notice) {
        // Nobody listens once the shell is ending.
        drop(self.notices.send(notice));
    }
}

pub(crate) enum Notice {
    /// About the connection.
    Warning(String),
    /// About other operators.
    News(String),
}

pub(crate) fn user_name(uid: u32) -> String {
    User::from_uid(Uid::from_raw(uid)).ok().flatten().map_or(uid.to_string(), |user| user.name)
}

/// One stay with one router manager.
pub(crate) struct Connection {
    router: Router,
    pub rtrmgr: rtrmgr::Client,
    pub commits: commit::Client,
    pub info: info::Client,
    shared: Shared,
    token: OnceCell<String>,
    is_configuring: Cell<bool>,
    /// Notices of change that are no news: the first, and those of our own commits.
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
            let exclusive = self.shared.with(|board| board.access) == Some(Access::Exclusive);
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
    pub(crate) async fn called_back(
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
        self.shared
            .tell(Notice::News(format!("{} has entered configuration mode", user_name(uid))));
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
            self.shared.with(|board| board.is_stale = true);
            // The comment is also what tells of a rollback.
            let (asked, shared) = (self.commits.get_commits(), self.shared.clone());
            self.router.spawn(async move {
                let comment = asked.await.ok().and_then(|all| all.comments.into_iter().next());
                let why = comment.filter(|text| !text.is_empty()).map(|text| format!(": {text}"));
                shared.tell(Notice::News(format!(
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
    let joined = timeout(JOIN_PATIENCE, Router::join(options, targets::xorpsh::SPEC)).await;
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
async fn stay(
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
                if shared.with(|board| board.access).is_some()
                    && let Err(error) = connection.configuring().await
                {
                    shared.tell(Notice::Warning(format!(
                        "you cannot commit for now: {}",
                        error.note
                    )));
                }
                shared.with(|board| (board.state, board.is_stale) = (State::Connected, true));
                if std::mem::replace(&mut has_been_connected, true) {
                    shared.tell(Notice::Warning("the router is back".into()));
                }
                stay(connection, events, &mut jobs).await;
                let kept =
                    shared.with(|board| board.access).map_or("", |_| "; your edits are kept");
                shared.tell(Notice::Warning(format!(
                    "the router has gone; waiting for it to return{kept}"
                )));
                "it has stopped".to_owned()
            }
            Err(error) => format!("{error:#}"),
        };
        shared.with(|board| board.state = State::Away(reason));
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
    /// `tell` runs on a thread of its own, where it may block.
    pub(crate) fn open(
        options: Options,
        is_patient: bool,
        tell: impl FnMut(Notice) + Send + 'static,
    ) -> anyhow::Result<Self> {
        let ((jobs, queue), (notices, heard)) = (queue::unbounded_channel(), mpsc::channel());
        let shared = Shared { board: Arc::default(), notices };
        let link = Self { jobs, shared: shared.clone(), is_patient };
        std::thread::Builder::new().spawn(|| heard.into_iter().for_each(tell))?;
        std::thread::Builder::new()
            .spawn(|| xrl::process::block_on(keep_connected(options, shared, queue)))?;
        Ok(link)
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.shared.with(|board| board.state == State::Connected)
    }

    pub(crate) fn await_router(&self) -> anyhow::Result<()> {
        let mut has_warned = false;
        loop {
            match self.shared.with(|board| board.state.clone()) {
                State::Connected => return Ok(()),
                State::Connecting => {}
                State::Away(reason) => {
                    ensure!(self.is_patient, "the router is not running: {reason}");
                    if !std::mem::replace(&mut has_warned, true) {
                        crate::output::remark(&format!(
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
        self.shared.with(|board| std::mem::replace(&mut board.is_stale, is_stale))
    }

    pub(crate) fn set_access(&self, access: Option<Access>) {
        self.shared.with(|board| board.access = access);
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
