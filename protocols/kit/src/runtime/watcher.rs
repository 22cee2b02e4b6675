//! The tasks that watch other processes for a core, and turn what they see into events.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use ipnet::IpNet;
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;
use xrl::Router;
use xrl_interfaces::protocol_show_v0_1 as protocol_show;

use super::streams::Streams;
use super::{bfd, tracked_routes};
use crate::Event;
use crate::bfd::Sessions;
use crate::stream::StreamCommand;

/// A task waits when this many of its events have yet to be handled.
const QUEUE: usize = 256;
const CONVERGENCE_POLL_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Watchers {
    pub events: mpsc::Receiver<Event>,
    bfd_sessions: watch::Sender<Sessions>,
    networks: watch::Sender<BTreeSet<IpNet>>,
    sender: mpsc::Sender<Event>,
    streams: Streams,
    convergence: Option<AbortOnDropHandle<()>>,
    _tasks: [AbortOnDropHandle<()>; 2],
}

fn replace_if_changed<T: PartialEq>(sender: &watch::Sender<T>, new: T) {
    if *sender.borrow() != new {
        sender.send_replace(new);
    }
}

impl Watchers {
    pub(super) fn start(router: &Router) -> Self {
        let (sender, events) = mpsc::channel(QUEUE);
        let (bfd_sessions, networks) = (watch::Sender::default(), watch::Sender::default());
        let tasks = [
            tokio::task::spawn_local(bfd::watch(
                router.clone(),
                bfd_sessions.subscribe(),
                sender.clone(),
            )),
            tokio::task::spawn_local(tracked_routes::watch(
                router.clone(),
                networks.subscribe(),
                sender.clone(),
            )),
        ];
        Self {
            events,
            bfd_sessions,
            networks,
            sender,
            streams: Streams::default(),
            convergence: None,
            _tasks: tasks.map(AbortOnDropHandle::new),
        }
    }

    pub(super) fn set_bfd_sessions(&self, sessions: Sessions) {
        replace_if_changed(&self.bfd_sessions, sessions);
    }

    /// The target may not be running yet, so a call that fails is made again too.
    pub(super) fn await_convergence(&mut self, router: &Router, target: &str) {
        let (client, events) = (protocol_show::Client::new(router, target), self.sender.clone());
        self.convergence = Some(AbortOnDropHandle::new(tokio::task::spawn_local(async move {
            while !client.get_convergence().await.unwrap_or(false) {
                tokio::time::sleep(CONVERGENCE_POLL_INTERVAL).await;
            }
            drop(events.send(Event::Converged).await);
        })));
    }

    pub(super) fn stream(&mut self, server: SocketAddr, command: StreamCommand) {
        self.streams.execute(server, command, &self.sender);
    }

    pub(super) fn track_routes(&self, networks: BTreeSet<IpNet>) {
        replace_if_changed(&self.networks, networks);
    }
}
