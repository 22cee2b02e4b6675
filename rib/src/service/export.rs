//! Sending batches of routes to subscribers, one batch at a time to each.

use std::collections::HashMap;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::mpsc;
use xrl::{Channel, Error, Pending, Pipeline, Router};
use xrl_interfaces::rib_watcher_v0_1 as watcher;

use super::edge::{Edge, Update};
use super::packing::Packed;
use crate::route::Route;
use crate::table::{Batch, Change, Move, Notice, Sighting};

/// Which interface a subscriber offers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    Plain,
    Transactions,
    /// Transactions, of which the first clears whatever it has.
    ClassicFea,
    /// `fea_routes/0.1`.
    Batches,
    /// `rib_watcher/0.1`, with the protocol as the cookie.
    Watcher,
    /// `rib_redist_client/0.1`.
    Redist,
}

/// Prefixes in one transaction or batch.
pub(super) const BATCH: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct BatchId(u64);

pub(super) struct Subscriber {
    pub target: String,
    /// Its name in the table.
    pub key: String,
    cookie: String,
    style: Style,
    pub in_flight: Option<BatchId>,
}

impl Subscriber {
    pub(super) fn new(target: &str, cookie: &str, key: String, style: Style) -> Self {
        let (target, cookie) = (target.to_owned(), cookie.to_owned());
        Self { target, key, cookie, style, in_flight: None }
    }
}

/// The end of one batch.
pub(crate) struct Delivery {
    pub(super) batch: BatchId,
    pub(super) target: String,
    pub(super) result: Result<(), Error>,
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
        let (channel, style) = (self.router.channel(&subscriber.target), subscriber.style);
        let sending = if style == Style::Watcher {
            tell_watcher(channel, &subscriber.cookie, &batch).boxed_local()
        } else if style == Style::Redist
            && (batch.begins_dump || batch.ends_dump || !batch.changes.is_empty())
        {
            F::redistribute(&channel, &batch).boxed_local()
        } else if !batch.begins_dump && batch.changes.is_empty() && style != Style::Plain {
            tokio::task::yield_now().map(Ok).boxed_local()
        } else if style == Style::Batches {
            // It leaves now, so that no later move can overtake the paths in it.
            F::update(&channel, Packed::of_batch(&batch)).boxed_local()
        } else {
            let sender = Sender { channel, cookie: subscriber.cookie.clone(), style };
            async move { sender.deliver(&batch).await }.boxed_local()
        };
        subscriber.in_flight = Some(self.follow(&subscriber.target, sending));
    }

    /// Moves do not wait for a batch in flight.
    pub(super) fn send_moves<F: Edge>(&mut self, target: &str, moves: &[Move<F>]) {
        for some in moves.chunks(BATCH) {
            let sending = F::update(&self.router.channel(target), Packed::of_moves(some));
            self.follow(target, sending.boxed_local());
        }
    }

    fn follow(
        &mut self,
        target: &str,
        sending: LocalBoxFuture<'static, Result<(), Error>>,
    ) -> BatchId {
        self.batches += 1;
        let (batch, target) = (BatchId(self.batches), target.to_owned());
        self.in_flight
            .push(sending.map(move |result| Delivery { batch, target, result }).boxed_local());
        batch
    }

    pub(super) fn notify<F: Edge>(&mut self, notices: Vec<Notice<F>>, sightings: Vec<Sighting<F>>) {
        if notices.len() + sightings.len() > 0 {
            self.notices.retain(|_, queue| !queue.is_closed());
        }
        for Notice { target, range, route } in notices {
            self.queue(target, Box::new(move |channel| F::notice(channel, range, route.as_ref())));
        }
        for Sighting { target, gateway, metric } in sightings {
            let notice = move |channel: &Channel| {
                let (address, number) = (gateway.to_string(), metric.unwrap_or_default().0);
                watcher::Client(channel.clone()).next_hop_changed(
                    &address,
                    metric.is_some(),
                    number,
                )
            };
            self.queue(target, Box::new(notice));
        }
    }

    fn queue(&mut self, target: String, notice: SendNotice) {
        let queue = self.notices.entry(target).or_insert_with_key(|target| {
            let (queue, notices) = mpsc::channel(NOTICE_QUEUE);
            self.router.spawn(send_notices(self.router.channel(target), notices));
            queue
        });
        if queue.try_send(notice).is_err() {
            tracing::warn!("a target is too slow to hear of a changed route");
        }
    }
}

fn tell_watcher<F: Edge>(channel: Channel, protocol: &str, batch: &Batch<F>) -> Pending<()> {
    let routes = || batch.changes.iter().map(|change| change.new.as_ref());
    let networks: Vec<_> = batch.changes.iter().map(|change| change.net.to_string()).collect();
    let next_hop = |route: Option<&Route<F>>| route.map(|one| one.first_neighbour().to_string());
    let nexthops: Vec<_> = routes().map(next_hop).collect();
    watcher::Client(channel).routes_changed(watcher::RoutesChangedArgs {
        protocol,
        ipv4: F::UNSPECIFIED.into().is_ipv4(),
        networks: networks.iter().map(String::as_str).collect(),
        nexthops: nexthops.iter().map(|one| one.as_deref().unwrap_or_default()).collect(),
        metrics: routes().map(|route| route.map_or(0, |route| route.metric.0)).collect(),
        tags: routes().map(|route| route.map_or(0, |route| route.tag.0)).collect(),
        complete: batch.ends_dump,
    })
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
}

impl Sender {
    async fn deliver<F: Edge>(&self, batch: &Batch<F>) -> Result<(), Error> {
        if self.style == Style::Plain {
            return self.send_plain(batch).await;
        }
        self.fill_and_commit(F::start_transaction(&self.channel).await?, batch).await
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
        if batch.begins_dump && self.style == Style::ClassicFea {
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
            if let Some(new) = new {
                calls.push(F::add(&self.channel, &update(new))).await?;
            }
        }
        Ok(())
    }
}
