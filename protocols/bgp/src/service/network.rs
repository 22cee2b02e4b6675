//! The sockets, as tasks that only move bytes.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Context;
use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::sockets;
use crate::config::{Config, Transport, Version};
use crate::speaker::{ConnectionId, TcpCommand, TcpEvent};

/// What one peer may hand the speaker before the others have their turn.
const CHUNK_BYTES: usize = 16 << 10;
/// How long a closing connection may take to deliver its last words.
const LINGER: Duration = Duration::from_secs(1);

enum Report {
    TcpEvent(TcpEvent),
    /// With whether we made it.
    Stream(IpAddr, TcpStream, bool),
}

struct Listener {
    socket: Rc<TcpListener>,
    passwords: BTreeMap<IpAddr, String>,
    _task: AbortOnDropHandle<()>,
}

struct Link {
    /// The speaker bounds it, by what it has heard to be sent.
    queue: mpsc::UnboundedSender<Vec<u8>>,
    _open: DropGuard,
}

pub(super) struct Network {
    reports: mpsc::Sender<Report>,
    inbox: mpsc::Receiver<Report>,
    listeners: BTreeMap<SocketAddr, Listener>,
    transports: BTreeMap<IpAddr, Transport>,
    attempts: HashMap<IpAddr, AbortOnDropHandle<()>>,
    links: HashMap<ConnectionId, Link>,
    serial: u64,
    running: TaskTracker,
}

impl Network {
    pub(super) fn new() -> Self {
        // Short, so that the tasks queue for it in turn and the event loop cannot run long.
        let (reports, inbox) = mpsc::channel(2);
        let (listeners, transports, attempts, links) = Default::default();
        Self {
            reports,
            inbox,
            listeners,
            transports,
            attempts,
            links,
            serial: 0,
            running: TaskTracker::new(),
        }
    }

    /// Listens wherever a peer may call.
    pub(super) fn configure(&mut self, config: &Config) -> anyhow::Result<()> {
        let mut wanted = BTreeMap::<SocketAddr, BTreeMap<IpAddr, String>>::new();
        for (&peer, neighbour) in &config.neighbours {
            let transport = &neighbour.terms.transport;
            let any =
                [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()][Version::of(peer)];
            let passwords = wanted.entry(SocketAddr::new(any, transport.local_port)).or_default();
            passwords.extend(transport.password.clone().map(|password| (peer, password)));
        }
        for (&address, passwords) in &wanted {
            self.listen(address, passwords)
                .with_context(|| format!("cannot listen on {address}"))?;
        }
        self.listeners.retain(|address, _| wanted.contains_key(address));
        let all = config.neighbours.iter().map(|(&peer, one)| (peer, one.terms.transport.clone()));
        self.transports = all.collect();
        Ok(())
    }

    fn listen(
        &mut self,
        address: SocketAddr,
        passwords: &BTreeMap<IpAddr, String>,
    ) -> io::Result<()> {
        let all = || passwords.iter().map(|(&peer, password)| (peer, password.as_str()));
        if let Some(Listener { socket, passwords: set, .. }) = self.listeners.get_mut(&address) {
            for (peer, _) in set.extract_if(.., |peer, _| !passwords.contains_key(peer)) {
                sockets::set_password(socket, peer, "")?;
            }
            return all().try_for_each(|(peer, password)| {
                sockets::set_password(socket, peer, password)?;
                set.insert(peer, password.to_owned());
                Ok(())
            });
        }
        let socket = Rc::new(sockets::listen(address, all())?);
        let task =
            AbortOnDropHandle::new(spawn_local(accept(Rc::clone(&socket), self.reports.clone())));
        self.listeners
            .insert(address, Listener { socket, passwords: passwords.clone(), _task: task });
        Ok(())
    }

    pub(super) fn obey(&mut self, order: TcpCommand) {
        match order {
            TcpCommand::Connect(peer, transport) => {
                let reports = self.reports.clone();
                let attempt = spawn_local(async move {
                    let report = match sockets::connect(peer, &transport).await {
                        Ok(stream) => Report::Stream(peer, stream, true),
                        Err(error) => {
                            Report::TcpEvent(TcpEvent::CannotConnect(peer, error.to_string()))
                        }
                    };
                    drop(reports.send(report).await);
                });
                self.attempts.insert(peer, AbortOnDropHandle::new(attempt));
            }
            TcpCommand::Abandon(peer) => drop(self.attempts.remove(&peer)),
            // A link that has failed is about to say so.
            TcpCommand::Send(id, bytes) => {
                drop(self.links.get(&id).map(|link| link.queue.send(bytes)))
            }
            TcpCommand::Close(id) => drop(self.links.remove(&id)),
        }
    }

    /// Waits for news. Safe to use in `select!`.
    pub(super) async fn next(&mut self) -> TcpEvent {
        loop {
            match self.inbox.recv().await {
                Some(Report::TcpEvent(news)) => return news,
                Some(Report::Stream(peer, stream, outgoing)) => {
                    match self.adopt(peer, stream, outgoing) {
                        Ok(news) => return news,
                        Err(error) if outgoing => {
                            return TcpEvent::CannotConnect(peer, error.to_string());
                        }
                        Err(error) => tracing::debug!(%peer, "refused a connection: {error}"),
                    }
                }
                None => std::future::pending().await,
            }
        }
    }

    fn adopt(&mut self, peer: IpAddr, stream: TcpStream, outgoing: bool) -> io::Result<TcpEvent> {
        let transport =
            self.transports.get(&peer).ok_or_else(|| io::Error::other("no such peer"))?;
        if let Some(hops) = transport.max_hops {
            sockets::set_max_hops(&stream, Version::of(peer), hops)?;
            // What came before that has not been checked, and is not to be believed.
            if !outgoing && !sockets::began_within(&stream, hops)? {
                return Err(io::Error::other("it comes from too far away"));
            }
        }
        self.serial += 1;
        let id = ConnectionId { peer, serial: self.serial };
        let connection = sockets::describe(&stream, id, outgoing)?;
        let ((queue, queued), closed) = (mpsc::unbounded_channel(), CancellationToken::new());
        self.running.spawn_local(converse(
            stream,
            id,
            queued,
            closed.clone(),
            self.reports.clone(),
        ));
        self.links.insert(id, Link { queue, _open: closed.drop_guard() });
        Ok(TcpEvent::Connected(connection))
    }

    /// Waits until the closed connections have delivered their last words.
    pub(super) async fn drain(&mut self) {
        self.links.clear();
        self.inbox.close();
        self.running.close();
        self.running.wait().await;
    }
}

async fn accept(listener: Rc<TcpListener>, reports: mpsc::Sender<Report>) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                drop(reports.send(Report::Stream(peer.ip(), stream, false)).await);
            }
            // It may be out of descriptors.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn converse(
    mut stream: TcpStream,
    id: ConnectionId,
    queued: mpsc::UnboundedReceiver<Vec<u8>>,
    closed: CancellationToken,
    reports: mpsc::Sender<Report>,
) {
    let (reader, writer) = stream.split();
    // Reading goes on to the end, since closing with unread bytes would discard our notification.
    let both =
        async { tokio::join!(read(reader, id, &reports), write(writer, id, queued, &reports)) };
    let mut both = std::pin::pin!(both);
    if closed.run_until_cancelled(&mut both).await.is_none() {
        drop(timeout(LINGER, both).await);
    }
}

async fn read(mut reader: ReadHalf<'_>, id: ConnectionId, reports: &mpsc::Sender<Report>) {
    let reason = loop {
        let mut chunk = BytesMut::with_capacity(CHUNK_BYTES);
        match reader.read_buf(&mut chunk).await {
            Ok(0) => break "the peer closed the connection".to_owned(),
            Ok(_) => {
                drop(reports.send(Report::TcpEvent(TcpEvent::Received(id, chunk.freeze()))).await)
            }
            Err(error) => break format!("the connection failed: {error}"),
        }
    };
    drop(reports.send(Report::TcpEvent(TcpEvent::Lost(id, reason))).await);
}

/// It leaves a failure for the reader to report, behind any notification that has come.
async fn write(
    mut writer: WriteHalf<'_>,
    id: ConnectionId,
    mut queued: mpsc::UnboundedReceiver<Vec<u8>>,
    reports: &mpsc::Sender<Report>,
) {
    while let Some(bytes) = queued.recv().await {
        if writer.write_all(&bytes).await.is_err() {
            return;
        }
        drop(reports.send(Report::TcpEvent(TcpEvent::Sent(id, bytes.len()))).await);
    }
    drop(writer.shutdown().await);
}
