//! The calls that are on their way to other processes.

use std::collections::HashMap;

use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::mpsc;
use xrl::{Channel, Error, Pending, Router};
use xrl_interfaces::rib_watcher_v0_1 as watcher;

use super::calls::ClientCalls;
use super::classic::ClassicSender;
use super::packing::FeaUpdate;
use super::subscriber::{BatchId, ClientInterface, Subscriber};
use crate::route::Route;
use crate::table::{Batch, GroupUpdate, InterestUpdate, NextHopUpdate};

/// The most prefixes in one transaction or batch.
pub(crate) const BATCH_PREFIXES: usize = 2048;
/// The most notifications that wait for one target. Further ones are dropped.
const NOTIFICATION_QUEUE: usize = 1 << 20;

/// The outcome of sending one batch.
pub(crate) struct Delivery {
    pub batch: BatchId,
    pub target: String,
    pub result: Result<(), Error>,
}

type Sending = LocalBoxFuture<'static, Result<(), Error>>;
type Notification = Box<dyn FnOnce(&Channel) -> Pending<()>>;

pub(crate) struct Outbox {
    router: Router,
    last_batch: BatchId,
    in_flight: FuturesUnordered<LocalBoxFuture<'static, Delivery>>,
    /// For each target, the queue of a task that sends its notifications in order.
    notifications: HashMap<String, mpsc::Sender<Notification>>,
}

impl Outbox {
    pub(crate) fn new(router: Router) -> Self {
        let (in_flight, notifications) = (FuturesUnordered::new(), HashMap::new());
        Self { router, last_batch: BatchId(0), in_flight, notifications }
    }

    /// Waits until a batch is answered. Returns nothing if none is in flight.
    pub(crate) async fn next_delivery(&mut self) -> Option<Delivery> {
        self.in_flight.next().await
    }

    pub(crate) fn send<F: ClientCalls>(
        &mut self,
        subscriber: &Subscriber,
        batch: Batch<F>,
    ) -> BatchId {
        let channel = self.router.channel(&subscriber.target);
        let is_empty = !batch.begins_dump && batch.changes.is_empty();
        let sending = match subscriber.interface {
            ClientInterface::Watcher => {
                tell_watcher(channel, &subscriber.cookie, &batch).boxed_local()
            }
            ClientInterface::RedistClient if !is_empty || batch.ends_dump => {
                F::redistribute(&channel, &batch).boxed_local()
            }
            // Yielding lets other events in before the next batch is made.
            interface if is_empty && interface != ClientInterface::Redist => {
                tokio::task::yield_now().map(Ok).boxed_local()
            }
            // The call leaves now, so that no later group update can overtake the paths in it.
            ClientInterface::FeaRoutes => {
                F::update(&channel, FeaUpdate::of_batch(&batch)).boxed_local()
            }
            interface => {
                let sender =
                    ClassicSender { channel, cookie: subscriber.cookie.clone(), interface };
                async move { sender.deliver(&batch).await }.boxed_local()
            }
        };
        self.track(&subscriber.target, sending)
    }

    /// Sends changed next-hop groups to the FEA, without waiting for a batch in flight.
    pub(crate) fn send_group_updates<F: ClientCalls>(
        &mut self,
        fea: &str,
        updates: &[GroupUpdate<F>],
    ) {
        for chunk in updates.chunks(BATCH_PREFIXES) {
            let sending = F::update(&self.router.channel(fea), FeaUpdate::of_groups(chunk));
            self.track(fea, sending.boxed_local());
        }
    }

    fn track(&mut self, target: &str, sending: Sending) -> BatchId {
        self.last_batch.0 += 1;
        let (batch, target) = (self.last_batch, target.to_owned());
        let delivery = sending.map(move |result| Delivery { batch, target, result });
        self.in_flight.push(delivery.boxed_local());
        batch
    }

    pub(crate) fn notify<F: ClientCalls>(
        &mut self,
        interests: Vec<InterestUpdate<F>>,
        next_hops: Vec<NextHopUpdate<F>>,
    ) {
        if !interests.is_empty() || !next_hops.is_empty() {
            self.notifications.retain(|_, queue| !queue.is_closed());
        }
        for InterestUpdate { target, range, route } in interests {
            let call =
                move |channel: &Channel| F::route_info_changed(channel, range, route.as_ref());
            self.enqueue(target, Box::new(call));
        }
        for NextHopUpdate { target, gateway, metric } in next_hops {
            let call = move |channel: &Channel| {
                let client = watcher::Client(channel.clone());
                client.next_hop_changed(
                    &gateway.to_string(),
                    metric.is_some(),
                    metric.unwrap_or_default().0,
                )
            };
            self.enqueue(target, Box::new(call));
        }
    }

    fn enqueue(&mut self, target: String, notification: Notification) {
        let queue = self.notifications.entry(target).or_insert_with_key(|target| {
            let (sender, receiver) = mpsc::channel(NOTIFICATION_QUEUE);
            self.router.spawn(send_notifications(self.router.channel(target), receiver));
            sender
        });
        if queue.try_send(notification).is_err() {
            tracing::warn!("a target is too slow to hear of a changed route");
        }
    }
}

fn tell_watcher<F: ClientCalls>(channel: Channel, protocol: &str, batch: &Batch<F>) -> Pending<()> {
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

/// Sends a target's notifications one at a time, and ends when none is left.
async fn send_notifications(channel: Channel, mut queue: mpsc::Receiver<Notification>) {
    while let Ok(notification) = queue.try_recv() {
        if let Err(error) = notification(&channel).await {
            tracing::debug!(%error, "a target did not take a notification");
        }
    }
}
