//! The TCP and UDP sockets of other processes, and the tasks that tell those what arrives.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use socket2::{Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use xrl::{Channel, Error, Pending};
use xrl_interfaces::{socket4_user_v0_1 as user4, socket6_user_v0_1 as user6};

use super::{InterfaceTree, MAX_SOCKETS, datagram, too_many};
use crate::kernel::Version;

/// Sends that wait for a stream's peer.
const QUEUED_SENDS: usize = 256;

/// A socket's creator, as the target of its events.
#[derive(Clone)]
pub(super) struct Creator {
    pub name: String,
    pub channel: Channel,
    pub version: Version,
}

/// Makes a call that is the same in both families.
macro_rules! tell {
    ($creator:expr, |$user:ident| $call:expr) => {
        match $creator.version {
            Version::V4 => {
                let $user = user4::Client($creator.channel.clone());
                $call
            }
            Version::V6 => {
                let $user = user6::Client($creator.channel.clone());
                $call
            }
        }
    };
}

impl Creator {
    fn received(
        &self,
        sockid: &str,
        (if_name, vif_name): (&str, &str),
        from: SocketAddr,
        data: &[u8],
    ) -> Pending<()> {
        let (channel, src_port) = (self.channel.clone(), from.port().into());
        match from.ip() {
            IpAddr::V4(src_host) => user4::Client(channel).recv_event(user4::RecvEventArgs {
                sockid,
                if_name,
                vif_name,
                src_host,
                src_port,
                data,
            }),
            IpAddr::V6(src_host) => user6::Client(channel).recv_event(user6::RecvEventArgs {
                sockid,
                if_name,
                vif_name,
                src_host,
                src_port,
                data,
            }),
        }
    }

    fn offer(&self, sockid: &str, from: SocketAddr, new: &str) -> Pending<bool> {
        let (channel, port) = (self.channel.clone(), from.port().into());
        match from.ip() {
            IpAddr::V4(host) => {
                user4::Client(channel).inbound_connect_event(sockid, host, port, new)
            }
            IpAddr::V6(host) => {
                user6::Client(channel).inbound_connect_event(sockid, host, port, new)
            }
        }
    }

    async fn failed(&self, sockid: &str, error: &io::Error, fatal: bool) {
        drop(tell!(self, |user| user.error_event(sockid, &error.to_string(), fatal)).await);
    }
}

pub(super) struct OpenSocket {
    pub id: String,
    pub creator: Creator,
    socket: Socket,
    pub kind: Type,
    /// What datagrams are sent from, if the socket is not bound to it.
    pub source: Cell<Option<IpAddr>>,
    /// Where they go, if it is not connected to that.
    pub peer: Cell<Option<SocketAddr>>,
    /// What a stream has yet to send, and the other end of that until its task has begun.
    pub outgoing: mpsc::Sender<Vec<u8>>,
    unclaimed: Cell<Option<mpsc::Receiver<Vec<u8>>>>,
    closed: CancellationToken,
}

impl OpenSocket {
    pub(super) fn socket(&self) -> &Socket {
        &self.socket
    }

    pub(super) fn send_to(&self, to: SocketAddr, data: &[u8]) -> Result<(), Error> {
        datagram::send(self.socket(), (self.source.get(), None), to, data).map_err(Error::failed)
    }

    /// Starts the one task that a socket has, unless it runs already. The event loop gets the socket
    /// only now, since it would take a stream that is not yet connected for one that has ended.
    fn start<T: Future<Output = ()> + 'static>(
        self: &Rc<Self>,
        task: impl FnOnce(Rc<Self>, AsyncFd<Socket>, mpsc::Receiver<Vec<u8>>) -> T,
    ) {
        let Some(outgoing) = self.unclaimed.take() else { return };
        let own = Rc::clone(self);
        match self.socket.try_clone().and_then(datagram::register) {
            Ok(socket) => tokio::task::spawn_local(task(own, socket, outgoing)),
            Err(error) => {
                tokio::task::spawn_local(
                    async move { own.creator.failed(&own.id, &error, true).await },
                )
            }
        };
    }

    pub(super) fn receive_datagrams(self: &Rc<Self>, interfaces: InterfaceTree) {
        self.start(async move |own, socket, _| {
            while let Some(received) =
                own.closed.run_until_cancelled(datagram::receive(&socket)).await
            {
                match received
                    .map(|datagram| (interfaces.names(datagram.link).unwrap_or_default(), datagram))
                {
                    Ok((names, got)) => drop(
                        own.creator
                            .received(&own.id, (&names.0, &names.1), got.from, &got.data)
                            .await,
                    ),
                    Err(error) => own.creator.failed(&own.id, &error, false).await,
                }
            }
        });
    }

    /// `connecting` says that the stream is ours, and not yet established.
    pub(super) fn serve_stream(self: &Rc<Self>, peer: SocketAddr, connecting: bool) {
        self.start(async move |own, socket, outgoing| {
            let serve = async {
                if connecting {
                    socket.writable().await?.retain_ready();
                    own.socket().take_error()?.map_or(Ok(()), Err)?;
                    drop(tell!(own.creator, |user| user.outgoing_connect_event(&own.id)).await);
                }
                tokio::try_join!(
                    own.read_stream(&socket, peer),
                    own.write_stream(&socket, outgoing)
                )
            };
            // What was sent just before the socket was closed still gets a moment to leave.
            let linger = async {
                own.closed.cancelled().await;
                tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            };
            tokio::select! {
                Err(error) = serve => own.creator.failed(&own.id, &error, true).await,
                () = linger => {}
            }
        });
    }

    async fn read_stream(&self, socket: &AsyncFd<Socket>, peer: SocketAddr) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let read = socket.async_io(Interest::READABLE, |mut socket| socket.read(&mut buffer));
            match self.closed.run_until_cancelled(read).await.transpose()? {
                None => return Ok(()),
                Some(0) => break,
                Some(length) => {
                    drop(self.creator.received(&self.id, ("", ""), peer, &buffer[..length]).await);
                }
            }
        }
        drop(tell!(self.creator, |user| user.disconnect_event(&self.id)).await);
        Ok(())
    }

    async fn write_stream(
        &self,
        socket: &AsyncFd<Socket>,
        mut outgoing: mpsc::Receiver<Vec<u8>>,
    ) -> io::Result<()> {
        loop {
            let data = tokio::select! {
                biased;
                Some(data) = outgoing.recv() => data,
                () = self.closed.cancelled() => return self.socket().shutdown(std::net::Shutdown::Write).or(Ok(())),
            };
            let mut rest = &data[..];
            while !rest.is_empty() {
                let send = |socket: &Socket| socket.send_with_flags(rest, libc::MSG_NOSIGNAL);
                rest = &rest[socket.async_io(Interest::WRITABLE, send).await?..];
            }
        }
    }

    pub(super) fn accept_streams(self: &Rc<Self>, sockets: Sockets) {
        self.start(async move |own, socket, _| {
            let accept = || {
                socket.async_io(Interest::READABLE, |socket| {
                    socket.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
                })
            };
            while let Some(accepted) = own.closed.run_until_cancelled(accept()).await {
                let (stream, peer) = match accepted {
                    Ok(accepted) => accepted,
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
                    Err(error) => return own.creator.failed(&own.id, &error, true).await,
                };
                if let (Some(peer), Ok(new)) =
                    (peer.as_socket(), sockets.hold(own.creator.clone(), stream, Type::STREAM))
                {
                    match own.creator.offer(&own.id, peer, &new.id).await {
                        Ok(true) => new.serve_stream(peer, false),
                        _ => drop(sockets.close(&new.id)),
                    }
                }
            }
        });
    }
}

/// By their ids, which only their creators know. The tasks that accept streams share it.
#[derive(Clone, Default)]
pub(super) struct Sockets(Rc<RefCell<HashMap<String, Rc<OpenSocket>>>>);

impl Sockets {
    pub(super) fn hold(
        &self,
        creator: Creator,
        socket: Socket,
        kind: Type,
    ) -> Result<Rc<OpenSocket>, Error> {
        if self.0.borrow().len() >= MAX_SOCKETS {
            return Err(too_many());
        }
        let id = xrl::random_key().map_err(Error::failed)?;
        let (outgoing, unclaimed) = mpsc::channel(QUEUED_SENDS);
        let (source, unclaimed, closed) =
            (None.into(), Some(unclaimed).into(), CancellationToken::new());
        let open = Rc::new(OpenSocket {
            id,
            creator,
            socket,
            kind,
            source,
            peer: None.into(),
            outgoing,
            unclaimed,
            closed,
        });
        self.0.borrow_mut().insert(open.id.clone(), Rc::clone(&open));
        Ok(open)
    }

    pub(super) fn get(&self, id: &str) -> Result<Rc<OpenSocket>, Error> {
        self.0.borrow().get(id).cloned().ok_or_else(|| Error::failed("there is no such socket"))
    }

    pub(super) fn close(&self, id: &str) -> Result<(), Error> {
        self.get(id)?.closed.cancel();
        self.0.borrow_mut().remove(id);
        Ok(())
    }

    pub(super) fn close_where(&self, is_dead: impl Fn(&str) -> bool) {
        for (_, open) in self.0.borrow_mut().extract_if(|_, open| is_dead(&open.creator.name)) {
            open.closed.cancel();
        }
    }
}
