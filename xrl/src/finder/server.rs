//! The Finder's sockets and keepalives.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::codec::Framed;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::caller::Trust;
use super::message::{Body, Codec, Message};
use super::methods::{self, Context};
use super::registry::{ClientId, Notification, Registry};
use super::{Access, DEFAULT_ADDRESS, HELLO};
use crate::limits::{CONNECTIONS, CONNECTIONS_PER_GUEST, FINDER_QUEUE, GUEST_CONNECTIONS};
use crate::transport::accepted;
use crate::{Args, Error, Xrl};

/// How long a process that is suspected of being dead has to answer.
const PROBE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[error("the Finder cannot listen on {address}: {error}")]
pub struct BindError {
    pub address: SocketAddr,
    pub error: io::Error,
}

enum ServerCommand {
    Send(Xrl),
    Probe,
}

struct Peer {
    commands: mpsc::Sender<ServerCommand>,
    /// Ends the peer's task when the peer is removed.
    _connected: DropGuard,
}

struct ServerState {
    access: Access,
    registry: Registry,
    peers: HashMap<ClientId, Peer>,
    last_client: u64,
    shutdown_asked: Rc<Notify>,
}

impl ServerState {
    /// Guests cannot take all the room, nor one of them all the guests' room.
    fn has_room_for(&self, new: ClientId) -> bool {
        let guests = || self.peers.keys().filter(|client| client.is_guest());
        self.peers.len() < CONNECTIONS
            && (!new.is_guest()
                || guests().count() < GUEST_CONNECTIONS
                    && guests().filter(|old| old.trust == new.trust).count()
                        < CONNECTIONS_PER_GUEST)
    }

    fn serve(&mut self, client: ClientId, request: &Xrl) -> Result<Args, Error> {
        let Self { registry, access, .. } = self;
        let mut cx = Context { registry, access, client, shutdown: false };
        let result = methods::serve(&mut cx, request);
        if cx.shutdown {
            self.shutdown_asked.notify_one();
        }
        self.deliver();
        result
    }

    fn disconnect(&mut self, client: ClientId) {
        self.peers.remove(&client);
        self.registry.disconnect(client);
        self.deliver();
    }

    /// Queues the registry's notifications. A peer whose queue is full would miss one, so it must go.
    fn deliver(&mut self) {
        let mut stuck = Vec::new();
        for notification in std::mem::take(&mut self.registry.notifications) {
            let (only, xrl) = match notification {
                Notification::To(client, xrl) => (Some(client), xrl),
                Notification::ToAll(xrl) => (None, xrl),
            };
            for (&client, peer) in &self.peers {
                if only.is_none_or(|only| only == client)
                    && peer.commands.try_send(ServerCommand::Send(xrl.clone())).is_err()
                {
                    stuck.push(client);
                }
            }
        }
        for client in stuck {
            if self.peers.contains_key(&client) {
                tracing::warn!("disconnected a process that does not read the Finder's messages");
                self.disconnect(client);
            }
        }
    }
}

/// A running Finder. Dropping it disconnects every process.
pub struct Finder {
    server: Rc<RefCell<ServerState>>,
    address: SocketAddr,
    stopped: CancellationToken,
}

impl Finder {
    /// Listens on loopback and on the further addresses of `access`. Port 0 picks a free one.
    pub async fn start(access: Access) -> Result<Self, BindError> {
        let bind = async |address| {
            let listener = TcpListener::bind(address).await;
            let bound = listener.and_then(|listener| Ok((listener.local_addr()?, listener)));
            bound.map_err(|error| BindError { address, error })
        };
        let wildcard = access.listen.iter().find(|host| host.is_unspecified());
        let first = wildcard.copied().unwrap_or(DEFAULT_ADDRESS.ip());
        let (bound, listener) = bind(SocketAddr::new(first, access.port)).await?;
        let mut listeners = vec![listener];
        for &host in access.listen.iter().filter(|&&host| wildcard.is_none() && host != first) {
            listeners.push(bind(SocketAddr::new(host, bound.port())).await?.1);
        }

        let server = Rc::new(RefCell::new(ServerState {
            access,
            registry: Registry::default(),
            peers: HashMap::new(),
            last_client: 0,
            shutdown_asked: Rc::default(),
        }));
        let stopped = CancellationToken::new();
        for listener in listeners {
            let accept = accept(listener, Rc::clone(&server));
            tokio::task::spawn_local(stopped.clone().run_until_cancelled_owned(accept));
        }
        Ok(Self { server, address: SocketAddr::new(DEFAULT_ADDRESS.ip(), bound.port()), stopped })
    }

    /// Where processes on this host reach the Finder.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Sends a keepalive at once to a class or instance that has probably died.
    pub fn hint(&self, target: &str) {
        let server = self.server.borrow();
        for peer in
            server.registry.clients_of(target).filter_map(|client| server.peers.get(&client))
        {
            // A peer whose queue is full is about to be disconnected anyway.
            drop(peer.commands.try_send(ServerCommand::Probe));
        }
    }

    /// Waits until somebody calls the Finder's `common/0.1/shutdown`.
    pub async fn shutdown_asked(&self) {
        let asked = Rc::clone(&self.server.borrow().shutdown_asked);
        asked.notified().await;
    }
}

impl Drop for Finder {
    fn drop(&mut self) {
        self.stopped.cancel();
        self.server.borrow_mut().peers.clear();
    }
}

async fn accept(listener: TcpListener, server: Rc<RefCell<ServerState>>) {
    loop {
        let Some((stream, peer)) = accepted(listener.accept().await).await else { continue };
        let state = &mut *server.borrow_mut();
        let Some(local) = stream.local_addr().ok().filter(|&own| state.access.permits(peer, own))
        else {
            tracing::warn!(%peer, "refused a host that is not permitted; see the flags -a and -n");
            continue;
        };
        state.last_client += 1;
        let client = ClientId { serial: state.last_client, trust: Trust::of(peer, local) };
        if !state.has_room_for(client) {
            tracing::warn!(%peer, "refused a process: too many are connected already");
            continue;
        }
        let (commands, inbox) = mpsc::channel(FINDER_QUEUE);
        let removed = CancellationToken::new();
        state.peers.insert(client, Peer { commands, _connected: removed.clone().drop_guard() });
        let server = Rc::clone(&server);
        tokio::task::spawn_local(removed.run_until_cancelled_owned(async move {
            match serve_client(stream, client, inbox, &server).await {
                Err(error) if is_misbehaviour(&error) => {
                    tracing::warn!(%peer, %error, "disconnected a process");
                }
                _ => tracing::debug!(%peer, "a process left"),
            }
            server.borrow_mut().disconnect(client);
        }));
    }
}

fn is_misbehaviour(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::TimedOut)
}

/// Serves one process until it leaves, breaks the protocol or misses a keepalive.
async fn serve_client(
    stream: TcpStream,
    client: ClientId,
    mut commands: mpsc::Receiver<ServerCommand>,
    server: &RefCell<ServerState>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut socket = Framed::new(stream, Codec::new());
    let interval = server.borrow().access.keepalive;
    let mut sequence = 0_u32;
    let mut unanswered_hello = None;
    // When the next hello is due, or the answer to the last one.
    let mut deadline = Instant::now() + interval;
    loop {
        let mut request = |xrl| {
            sequence = sequence.wrapping_add(1);
            Message { sequence, body: Body::Request(xrl) }
        };
        let mut hello = |unanswered: &mut Option<u32>| {
            let message = request(Xrl::new("client", HELLO, Args::new()));
            unanswered.get_or_insert(message.sequence);
            message
        };
        let message = tokio::select! {
            biased;
            Some(command) = commands.recv() => match command {
                ServerCommand::Send(xrl) => request(xrl),
                ServerCommand::Probe => {
                    deadline = Instant::now() + PROBE_PATIENCE.min(interval);
                    hello(&mut unanswered_hello)
                }
            },
            message = socket.next() => match message.transpose()? {
                None => return Ok(()),
                Some(Message { sequence, body: Body::Request(xrl) }) => {
                    Message { sequence, body: Body::Reply(server.borrow_mut().serve(client, &xrl)) }
                }
                Some(Message { sequence, .. }) => {
                    if unanswered_hello.take_if(|hello| *hello == sequence).is_some() {
                        deadline = Instant::now() + interval;
                    }
                    continue;
                }
            },
            () = sleep_until(deadline) => {
                if unanswered_hello.is_some() {
                    return Err(io::Error::new(io::ErrorKind::TimedOut, "it missed a keepalive"));
                }
                deadline = Instant::now() + interval;
                hello(&mut unanswered_hello)
            }
        };
        timeout(interval, socket.send(message)).await??;
    }
}
