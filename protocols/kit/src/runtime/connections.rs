//! The TCP sockets, as tasks that only move bytes.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Context;
use bytes::BytesMut;
use tokio::io::AsyncWriteExt;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::tcp_options;
use super::unmanaged;
use crate::tcp::{Connection, ConnectionId, Peers, TcpCommand, TcpEvent};
use crate::{Interfaces, Version};

/// The bytes that one peer may hand the core before the others have their turn.
const CHUNK_BYTES: usize = 32 << 10;
/// How long a closing connection may take to deliver its queued bytes.
const LINGER: Duration = Duration::from_secs(1);

enum Report {
    Event(TcpEvent),
    /// A new connection with a peer, and whether it is an outgoing one.
    Stream(IpAddr, TcpStream, bool),
}

struct Listener {
    socket: Rc<TcpListener>,
    passwords: BTreeMap<IpAddr, String>,
    _task: AbortOnDropHandle<()>,
}

struct Link {
    /// The core bounds this queue, by counting `TcpEvent::Sent`.
    queue: mpsc::UnboundedSender<Vec<u8>>,
    _open: DropGuard,
}

pub(super) struct Connections {
    reports: mpsc::Sender<Report>,
    inbox: mpsc::Receiver<Report>,
    listeners: BTreeMap<SocketAddr, Listener>,
    transports: Peers,
    attempts: HashMap<IpAddr, AbortOnDropHandle<()>>,
    links: HashMap<ConnectionId, Link>,
    serial: u64,
    running: TaskTracker,
}

impl Connections {
    pub(super) fn new() -> Self {
        // The channel is short, so that the tasks queue for it in turn and the event loop cannot run long.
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
    pub(super) fn configure(&mut self, peers: Peers) -> anyhow::Result<()> {
        let mut wanted = BTreeMap::<SocketAddr, BTreeMap<IpAddr, String>>::new();
        for (&peer, transport) in &peers {
            let any = Version::of(peer).unspecified();
            let passwords = wanted.entry(SocketAddr::new(any, transport.local_port)).or_default();
            passwords.extend(transport.password.clone().map(|password| (peer, password)));
        }
        for (&address, passwords) in &wanted {
            self.listen(address, passwords)
                .with_context(|| format!("cannot listen on {address}"))?;
        }
        self.listeners.retain(|address, _| wanted.contains_key(address));
        self.transports = peers;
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
                tcp_options::set_password(socket, peer, "")?;
            }
            return all().try_for_each(|(peer, password)| {
                tcp_options::set_password(socket, peer, password)?;
                set.insert(peer, password.to_owned());
                Ok(())
            });
        }
        let socket = Rc::new(tcp_options::listen(address, all())?);
        let task =
            AbortOnDropHandle::new(spawn_local(accept(Rc::clone(&socket), self.reports.clone())));
        self.listeners
            .insert(address, Listener { socket, passwords: passwords.clone(), _task: task });
        Ok(())
    }

    pub(super) fn execute(&mut self, command: TcpCommand) {
        match command {
            TcpCommand::Connect(peer, transport) => {
                let reports = self.reports.clone();
                let attempt = spawn_local(async move {
                    let report = match tcp_options::connect(peer, &transport).await {
                        Ok(stream) => Report::Stream(peer, stream, true),
                        Err(error) => {
                            Report::Event(TcpEvent::CannotConnect(peer, error.to_string()))
                        }
                    };
                    drop(reports.send(report).await);
                });
                self.attempts.insert(peer, AbortOnDropHandle::new(attempt));
            }
            TcpCommand::Abandon(peer) => drop(self.attempts.remove(&peer)),
            // A link that has failed is about to report that.
            TcpCommand::Send(id, bytes) => {
                drop(self.links.get(&id).map(|link| link.queue.send(bytes)));
            }
            TcpCommand::Close(id) => drop(self.links.remove(&id)),
        }
    }

    /// Waits for an event. Safe to use in `select!`.
    pub(super) async fn next(&mut self, interfaces: &Interfaces) -> TcpEvent {
        loop {
            match self.inbox.recv().await {
                Some(Report::Event(event)) => return event,
                Some(Report::Stream(peer, stream, outgoing)) => {
                    match self.adopt(peer, stream, outgoing, interfaces) {
                        Ok(event) => return event,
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

    fn adopt(
        &mut self,
        peer: IpAddr,
        stream: TcpStream,
        outgoing: bool,
        interfaces: &Interfaces,
    ) -> io::Result<TcpEvent> {
        let transport =
            self.transports.get(&peer).ok_or_else(|| io::Error::other("no such peer"))?;
        if let Some(hops) = transport.max_hops {
            tcp_options::set_max_hops(&stream, Version::of(peer), hops)?;
            // The SYN arrived before the limit was set, so its TTL is checked here.
            if !outgoing && !tcp_options::began_within(&stream, hops)? {
                return Err(io::Error::other("it comes from too far away"));
            }
        }
        self.serial += 1;
        let id = ConnectionId { peer, serial: self.serial };
        let local = stream.local_addr()?;
        let mut connection = Connection::new(id, outgoing, local, interfaces);
        if interfaces.holding(local.ip()).is_none() {
            connection.set_addresses(&unmanaged::networks_beside(local.ip())?);
        }
        let ((queue, queued), closed) = (mpsc::unbounded_channel(), CancellationToken::new());
        self.running.spawn_local(transfer(
            stream,
            id,
            queued,
            closed.clone(),
            self.reports.clone(),
        ));
        self.links.insert(id, Link { queue, _open: closed.drop_guard() });
        Ok(TcpEvent::Connected(connection))
    }

    /// Waits until the closed connections have delivered their queued bytes.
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
            // The process may be out of file descriptors, so it does not retry at once.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn transfer(
    mut stream: TcpStream,
    id: ConnectionId,
    queued: mpsc::UnboundedReceiver<Vec<u8>>,
    closed: CancellationToken,
    reports: mpsc::Sender<Report>,
) {
    let (reader, writer) = stream.split();
    // Reading goes on to the end, since closing with unread bytes would discard our last message.
    let both =
        async { tokio::join!(read(reader, id, &reports), write(writer, id, queued, &reports)) };
    let mut both = std::pin::pin!(both);
    if closed.run_until_cancelled(&mut both).await.is_none() {
        drop(timeout(LINGER, both).await);
    }
}

async fn read(reader: ReadHalf<'_>, id: ConnectionId, reports: &mpsc::Sender<Report>) {
    let reason = loop {
        // The buffer is made only when there is something to read, so an idle peer has none.
        let received = reader.readable().await.and_then(|()| {
            let mut chunk = BytesMut::with_capacity(CHUNK_BYTES);
            reader.try_read_buf(&mut chunk).map(|_| chunk.freeze())
        });
        match received {
            Ok(chunk) if chunk.is_empty() => break "the peer closed the connection".to_owned(),
            Ok(chunk) => drop(reports.send(Report::Event(TcpEvent::Received(id, chunk))).await),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => break format!("the connection failed: {error}"),
        }
    };
    drop(reports.send(Report::Event(TcpEvent::Lost(id, reason))).await);
}

/// Sends the queued bytes. The reader reports a failure, after the peer's last message.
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
        drop(reports.send(Report::Event(TcpEvent::Sent(id, bytes.len()))).await);
    }
    drop(writer.shutdown().await);
}
