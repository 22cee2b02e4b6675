//! The target's end of the transports: it accepts connections and moves their bytes.

use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::net::{TcpListener, UdpSocket, UnixListener};
use tokio_util::sync::CancellationToken;

use super::{Endpoint, Family, Stream, accepted, buffer, inproc, udp};
use crate::limits::{CONNECTIONS, FRAME_BYTES};
use crate::target::{Connection, Target};

/// Starts serving `target` by one family. TCP and UDP listen on `host`.
pub(crate) async fn listen(
    family: Family,
    host: IpAddr,
    target: &Rc<Target>,
) -> io::Result<Endpoint> {
    let served = Rc::clone(target);
    let address = match family {
        Family::InProcess => {
            let address = crate::random_key()?;
            inproc::listen(&address, target);
            address
        }
        Family::Unix => {
            let address = format!("@xrl-{}", &crate::random_key()?[..16]);
            let listener = UnixListener::bind(super::unix_path(&address))?;
            target.spawn(async move {
                loop {
                    if let Some((stream, _)) = accepted(listener.accept().await).await {
                        accept(&served, family, stream);
                    }
                }
            });
            address
        }
        Family::Stcp => {
            let listener = TcpListener::bind((host, 0)).await?;
            let address = listener.local_addr()?.to_string();
            target.spawn(async move {
                loop {
                    if let Some((stream, _)) = accepted(listener.accept().await).await
                        && stream.set_nodelay(true).is_ok()
                    {
                        accept(&served, family, stream);
                    }
                }
            });
            address
        }
        Family::Udp => {
            let socket = UdpSocket::bind((host, 0)).await?;
            let address = socket.local_addr()?.to_string();
            target.spawn(udp::serve(socket, served));
            address
        }
    };
    Ok(Endpoint { family, address })
}

/// Serves one caller until it leaves or breaks the protocol.
pub(super) fn accept(target: &Rc<Target>, family: Family, mut stream: impl Stream + 'static) {
    let all = &mut *target.connections.borrow_mut();
    if all.len() >= CONNECTIONS {
        // Anybody can connect, so those who have shown no trusted key make room.
        let Some(stranger) = all.iter().position(|(old, _)| !old.is_proven.get()) else {
            return tracing::warn!("refused a caller: {CONNECTIONS} are connected already");
        };
        all.remove(stranger);
    }
    let (connection, evicted) = (Connection::new(FRAME_BYTES), CancellationToken::new());
    connection.is_proven.set(family == Family::InProcess);
    all.push((Rc::clone(&connection), evicted.clone().drop_guard()));
    let served = Rc::clone(target);
    target.spawn(async move {
        let mut closed = false;
        let serve = poll_fn(|cx| exchange(&mut stream, &mut closed, &connection, &served, cx));
        let result = evicted.run_until_cancelled(serve).await;
        served.connections.borrow_mut().retain(|(other, _)| !Rc::ptr_eq(other, &connection));
        match result.unwrap_or(Ok(())) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                tracing::warn!(%error, "disconnected a caller");
            }
            Err(error) => tracing::debug!(%error, "lost a caller"),
            Ok(()) => {}
        }
    });
}

fn exchange(
    stream: &mut dyn Stream,
    closed: &mut bool,
    connection: &Rc<Connection>,
    target: &Rc<Target>,
    cx: &mut Context<'_>,
) -> Poll<io::Result<()>> {
    loop {
        let advanced = connection.advance(target);
        let was_full = connection.is_full();
        connection.output.borrow_mut().flush(stream, cx)?;
        advanced.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        if connection.is_with_process() || connection.is_full() {
            return Poll::Pending;
        }
        if was_full {
            continue;
        }
        if *closed {
            return if connection.owes_replies() { Poll::Pending } else { Poll::Ready(Ok(())) };
        }
        *closed = ready!(buffer::poll_fill(stream, &mut connection.input.borrow_mut(), cx))? == 0;
    }
}
