//! Turning the kernel's notifications and dumps into one stream of events.
//!
//! When the notifications leave a doubt, everything is read again: a resync. Events go on meanwhile,
//! and are replayed after its result, which may be older than they are.

use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, OptionFuture};

use super::conditions::{Conditions, ConditionsReader};
use super::event::{KernelEvent, Notification};
use super::link::{IfName, Links};
use super::link_conditions::Extent;
use super::monitor::Monitor;
use super::neighbour::{self, Neighbours};
use super::route::RouteDetails;
use super::socket::Socket;
use super::worker::Worker;
use super::{IfIndex, Version, route_read};

/// With more events than this during a resync, its result is thrown away and it is begun again.
const MAX_REPLAYED: usize = 1 << 18;
const RETRY_AFTER: Duration = Duration::from_millis(500);

type Job<T> = Option<LocalBoxFuture<'static, anyhow::Result<T>>>;

/// All that the monitor reports changes to.
pub(crate) struct Snapshot {
    links: Links,
    neighbours: Neighbours,
    routes: Vec<RouteDetails>,
    /// Changes during the reading may have hidden a route.
    pub disturbed: bool,
    /// The events that arrived during the reading.
    replay: Vec<KernelEvent>,
}

impl Snapshot {
    fn read(socket: &mut Socket, with_ours: bool) -> anyhow::Result<Self> {
        let mut read = || {
            let (links, neighbours) = (Links::read(socket)?, neighbour::read(socket)?);
            let mut routes = route_read::read(socket, Version::V4, with_ours)?.routes;
            let mut ipv6 = route_read::read(socket, Version::V6, with_ours)?;
            routes.append(&mut ipv6.routes);
            anyhow::Ok(Self {
                links,
                neighbours,
                routes,
                disturbed: ipv6.disturbed,
                replay: Vec::new(),
            })
        };
        read().context("cannot read the kernel's network state")
    }

    pub(crate) fn into_events(self) -> impl Iterator<Item = KernelEvent> {
        let routes =
            self.routes.into_iter().map(|route| KernelEvent::RouteAdded { route, replaces: false });
        let start = KernelEvent::Resynced(Box::new((self.links, self.neighbours)));
        std::iter::once(start).chain(routes).chain(self.replay)
    }
}

/// What the reader has been waiting for.
pub(crate) enum Reading {
    /// [`KernelReader::take_events`] may have something.
    Notifications,
    Conditions(Conditions),
    Snapshot(Snapshot),
}

#[derive(Default)]
struct Resync {
    /// The next one begins at this time or later.
    due: Option<Instant>,
    job: Job<Snapshot>,
    /// The events since the job began, or nothing if some of them are missing.
    replay: Option<Vec<KernelEvent>>,
    /// Notifications were lost, and no resync that began after that has finished.
    lost_events: bool,
}

impl Resync {
    fn record(&mut self, event: &KernelEvent) {
        self.replay.take_if(|replay| replay.len() >= MAX_REPLAYED);
        if let Some(replay) = &mut self.replay {
            replay.push(event.clone());
        }
    }

    fn finish(&mut self, snapshot: anyhow::Result<Snapshot>) -> Option<Snapshot> {
        self.job = None;
        match (snapshot, self.replay.take()) {
            (Ok(snapshot), Some(replay)) => {
                self.lost_events = false;
                return Some(Snapshot { replay, ..snapshot });
            }
            (Ok(_), None) => self.due = Some(Instant::now()),
            (Err(error), _) => {
                tracing::warn!("{error:#}");
                self.due = Some(Instant::now() + RETRY_AFTER);
            }
        }
        None
    }
}

pub(crate) struct KernelReader {
    monitor: Monitor,
    /// The monitor may have notifications, although it would not wake us for them.
    has_unread: bool,
    dumps: Worker<Socket>,
    resync: Resync,
    conditions: Worker<ConditionsReader>,
    conditions_job: Job<Conditions>,
    /// How much of the conditions must be read again.
    outdated_conditions: Option<Extent>,
}

impl KernelReader {
    /// Leaves out the changes that the socket with port `writer` makes. Returns the first snapshot
    /// too, which lacks the routes with our protocol number.
    pub(crate) async fn open(writer: u32) -> anyhow::Result<(Self, Snapshot)> {
        let reader = Self {
            // Listening before the first reading, we miss nothing in between.
            monitor: Monitor::open(writer).context("cannot listen to the kernel")?,
            has_unread: false,
            dumps: Worker::spawn("dumps", Socket::route()?)?,
            resync: Resync::default(),
            conditions: Worker::spawn("conditions", ConditionsReader::new(Socket::route()?))?,
            conditions_job: None,
            outdated_conditions: Some(Extent::All),
        };
        let snapshot = reader.dumps.run(|socket| Snapshot::read(socket, false)).await??;
        Ok((reader, snapshot))
    }

    /// Waits for something to arrive. It is safe to use in `select!`.
    pub(crate) async fn next(&mut self) -> anyhow::Result<Reading> {
        tokio::select! {
            () = self.monitor.ready() => self.has_unread = true,
            () = tokio::task::yield_now(), if self.has_unread => {}
            Some(conditions) = OptionFuture::from(self.conditions_job.as_mut()) => {
                self.conditions_job = None;
                return conditions.map(Reading::Conditions);
            }
            Some(snapshot) = OptionFuture::from(self.resync.job.as_mut()) => {
                self.has_unread = true;
                return Ok(self.resync.finish(snapshot).map_or(Reading::Notifications, Reading::Snapshot));
            }
        }
        Ok(Reading::Notifications)
    }

    /// Has the next [`Self::take_events`] look, since the kernel has just been changed or read.
    pub(crate) fn expect_events(&mut self) {
        self.has_unread = true;
    }

    pub(crate) fn take_events(&mut self) -> anyhow::Result<Vec<KernelEvent>> {
        if !self.has_unread {
            return Ok(Vec::new());
        }
        let (notifications, has_more) =
            self.monitor.take().context("cannot listen to the kernel")?;
        self.has_unread = has_more;

        let mut events = Vec::new();
        for notification in notifications {
            match notification {
                Notification::Event(event) => {
                    self.resync.record(&event);
                    events.push(event);
                }
                Notification::Conditions => self.request_conditions(Extent::All),
                Notification::Overrun => {
                    tracing::warn!("the kernel's notifications overran; reading its state again");
                    (self.resync.lost_events, self.resync.replay) = (true, None);
                    self.request_resync();
                }
            }
        }
        Ok(events)
    }

    /// Whether every change that the kernel has announced has been taken, and none is in doubt.
    pub(crate) fn is_up_to_date(&self) -> bool {
        !self.has_unread && !self.is_resync_pending()
    }

    pub(crate) fn has_lost_events(&self) -> bool {
        self.resync.lost_events
    }

    pub(crate) fn request_resync(&mut self) {
        self.resync.due.get_or_insert_with(Instant::now);
    }

    pub(crate) fn is_resync_pending(&self) -> bool {
        self.resync.job.is_some() || self.resync.due.is_some()
    }

    /// Whether no route may be written now. A resync could not tell such a route from a leftover.
    pub(crate) fn holds_writes(&self) -> bool {
        self.resync.job.is_some() || self.resync.due.is_some_and(|due| due <= Instant::now())
    }

    /// Begins a resync if one is due. The caller has no write in flight.
    pub(crate) fn resync_if_due(&mut self, with_ours: bool) {
        if self.resync.job.is_none()
            && self.resync.due.take_if(|due| *due <= Instant::now()).is_some()
        {
            let job = self.dumps.run(move |socket| Snapshot::read(socket, with_ours));
            self.resync.job = Some(job.map(Result::flatten).boxed_local());
            self.resync.replay = Some(Vec::new());
        }
    }

    pub(crate) fn request_conditions(&mut self, extent: Extent) {
        self.outdated_conditions = self.outdated_conditions.max(Some(extent));
    }

    /// Begins to read the conditions if they are outdated.
    pub(crate) fn read_conditions_if_due(
        &mut self,
        links: impl FnOnce() -> Vec<(IfIndex, IfName)>,
    ) {
        if let Some(extent) = self.outdated_conditions.filter(|_| self.conditions_job.is_none()) {
            self.conditions_job = Some(self.read_conditions(links(), extent).boxed_local());
        }
    }

    /// Reads the conditions for the caller, in the place of any reading that is under way.
    pub(crate) fn read_conditions(
        &mut self,
        links: Vec<(IfIndex, IfName)>,
        extent: Extent,
    ) -> impl Future<Output = anyhow::Result<Conditions>> + use<> {
        (self.conditions_job, self.outdated_conditions) = (None, None);
        self.conditions.run(move |reader| reader.read(&links, extent))
    }
}
