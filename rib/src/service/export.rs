//! Sending batches of routes to subscribers, one batch at a time to each.

use std::collections::HashMap;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::mpsc;
use xrl::{Channel, Error, ErrorCode, Pending, Pipeline, Router};

use super::edge::{Edge, Update};
use crate::table::{Batch, Change, Notice};

/// Which interface a subscriber offers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    Plain,
    Transactions,
    /// Transactions, of which the first clears whatever it has.
    Fea,
}

/// Whether a subscriber offers `redist_multipath/0.1`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Multipath {
    Presumed,
    Absent,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct BatchId(u64);

pub(super) struct Subscriber {
    pub target: String,
    /// Its name in the table.
    pub key: String,
    cookie: String,
    style: Style,
    pub multipath: Multipath,
    pub in_flight: Option<BatchId>,
}

impl Subscriber {
    pub(super) fn new(target: &str, cookie: &str, key: String, style: Style) -> Self {
        let (target, cookie) = (target.to_owned(), cookie.to_owned());
        Self { target, key, cookie, style, multipath: Multipath::Presumed, in_flight: None }
    }
}

/// The end of one batch.
pub(crate) struct Delivery {
    pub(super) batch: BatchId,
    pub(super) target: String,
    pub(super) result: Result<Multipath, Error>,
}

type SendNotice = Box<dyn FnOnce(&Channel) -> Pending<()>>;

pub(super) struct Outbox {
    router: Router,
    batches: u64,
    pub in_flight: FuturesUnordered<LocalBoxFuture<'static, Delivery>>,
    /// For each target, the queue of a task that sends its notices in order.
    notices: HashMap<String, mpsc::Sender<SendNotice>>,
}

/// Notices that wait for one target. It is then too far behind to be helped by more.
const NOTICE_QUEUE: usize = 1 << 20;

impl Outbox {
    pub(super) fn new(router: Router) -> Self {
        Self { router, batches: 0, in_flight: FuturesUnordered::new(), notices: HashMap::new() }
    }

    pub(super) fn send<F: Edge>(&mut self, subscriber: &mut Subscriber, batch: Batch<F>) {
        self.batches += 1;
        let id = BatchId(self.batches);
        subscriber.in_flight = Some(id);
        let target = subscriber.target.clone();
        let mut sender = Sender {
            channel: self.router.channel(&target),
            cookie: subscriber.cookie.clone(),
            style: subscriber.style,
            multipath: subscriber.multipath,
        };
        let delivery = async move {
            let result = sender.deliver(&batch).await.map(|()| sender.multipath);
            Delivery { batch: id, target, result }
        };
        self.in_flight.push(delivery.boxed_local());
    }

    pub(super) fn notify<F: Edge>(&mut self, notices: Vec<Notice<F>>) {
        if !notices.is_empty() {
            self.notices.retain(|_, queue| !queue.is_closed());
        }
        for Notice { target, range, route } in notices {
            let queue = self.notices.entry(target).or_insert_with_key(|target| {
                let (queue, notices) = mpsc::channel(NOTICE_QUEUE);
                self.router.spawn(send_notices(self.router.channel(target), notices));
                queue
            });
            let notice =
                Box::new(move |channel: &Channel| F::notice(channel, range, route.as_ref()));
            if queue.try_send(notice).is_err() {
                tracing::warn!(%range, "a target is too slow to hear of a changed route");
            }
        }
    }
}

/// Ends when there is nothing left to send.
async fn send_notices(channel: Channel, mut notices: mpsc::Receiver<SendNotice>) {
    while let Ok(notice) = notices.try_recv() {
        if let Err(error) = notice(&channel).await {
            tracing::debug!(%error, "a target did not take a notice");
        }
    }
}

struct Sender {
    channel: Channel,
    cookie: String,
    style: Style,
    multipath: Multipath,
}

impl Sender {
    async fn deliver<F: Edge>(&mut self, batch: &Batch<F>) -> Result<(), Error> {
        if self.style == Style::Plain {
            return self.send_plain(batch).await;
        }
        if batch.changes.is_empty() && !batch.begins_dump {
            tokio::task::yield_now().await;
            return Ok(());
        }
        loop {
            let tid = F::start_transaction(&self.channel).await?;
            match self.fill_and_commit(tid, batch).await {
                Err(Error { code: ErrorCode::NoSuchMethod, .. })
                    if self.multipath == Multipath::Presumed =>
                {
                    self.multipath = Multipath::Absent;
                    F::abort_transaction(&self.channel, tid).await?;
                }
                result => return result,
            }
        }
    }

    async fn send_plain<F: Edge>(&self, batch: &Batch<F>) -> Result<(), Error> {
        let mut calls = Pipeline::new();
        if batch.begins_dump {
            calls.push(F::dump_begins(&self.channel, &self.cookie)).await?;
        }
        self.send_changes(None, &batch.changes, &mut calls).await?;
        if batch.ends_dump {
            calls.push(F::dump_ends(&self.channel, &self.cookie)).await?;
        }
        calls.finish().await
    }

    async fn fill_and_commit<F: Edge>(&self, tid: u32, batch: &Batch<F>) -> Result<(), Error> {
        let mut calls = Pipeline::new();
        if batch.begins_dump && self.style == Style::Fea {
            calls.push(F::delete_all(&self.channel, tid, &self.cookie)).await?;
        }
        self.send_changes(Some(tid), &batch.changes, &mut calls).await?;
        calls.push(F::commit_transaction(&self.channel, tid)).await?;
        calls.finish().await
    }

    async fn send_changes<F: Edge>(
        &self,
        tid: Option<u32>,
        changes: &[Change<F>],
        calls: &mut Pipeline,
    ) -> Result<(), Error> {
        for Change { net, old, new } in changes {
            let update = |route| Update { tid, net: *net, route, cookie: &self.cookie };
            if let Some(old) = old {
                calls.push(F::delete(&self.channel, &update(old))).await?;
            }
            let call = match (new, tid) {
                (None, _) => continue,
                (Some(new), Some(tid))
                    if new.paths.len() != 1 && self.multipath == Multipath::Presumed =>
                {
                    F::add_multipath(&self.channel, tid, &update(new))
                }
                (Some(new), _) => F::add(&self.channel, &update(new)),
            };
            calls.push(call).await?;
        }
        Ok(())
    }
}
