//! The UDP family: one frame a datagram, with no retransmission.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use super::link::Flight;
use super::stcp::Frame;
use crate::limits::{CONNECTIONS, DATAGRAM_BYTES};
use crate::target::{Connection, Target};
use crate::{Error, ErrorCode};

pub(super) async fn connect(address: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(address).await?;
    Ok(socket)
}

/// Sends a link's requests and times out those that get no reply.
pub(super) async fn drive(
    socket: UdpSocket,
    flight: Rc<RefCell<Flight>>,
    patience: Duration,
) -> io::Result<()> {
    let mut datagram = vec![0; DATAGRAM_BYTES];
    let mut deadlines = VecDeque::<(Instant, u32)>::new();
    loop {
        let requests = poll_fn(|cx| {
            let flight = &mut *flight.borrow_mut();
            if flight.is_finished() {
                Poll::Ready(None)
            } else {
                flight.output.poll_take(cx).map(Some)
            }
        });
        let oldest = deadlines.front().copied();
        let (deadline, sequence) = oldest.unwrap_or((Instant::now(), 0));
        tokio::select! {
            biased;
            length = socket.recv(&mut datagram) => {
                if let Ok(Some(frame)) = Frame::parse(&datagram[..length?]) {
                    flight.borrow_mut().receive(&frame);
                }
            }
            () = sleep_until(deadline), if oldest.is_some() => {
                deadlines.pop_front();
                flight.borrow_mut().complete(sequence, Err(Error::new(ErrorCode::ReplyTimedOut, "")));
            }
            requests = requests => {
                let Some(requests) = requests else { return Ok(()) };
                let mut rest = requests.as_slice();
                while let Ok(Some(frame)) = Frame::parse(rest) {
                    socket.send(&rest[..frame.size]).await?;
                    deadlines.push_back((Instant::now() + patience, frame.header.sequence));
                    rest = &rest[frame.size..];
                }
            }
        }
    }
}

/// Serves each datagram as a connection that carries one request.
pub(super) async fn serve(socket: UdpSocket, target: Rc<Target>) {
    let socket = Rc::new(socket);
    let room = std::sync::Arc::new(Semaphore::new(CONNECTIONS));
    let mut datagram = vec![0; DATAGRAM_BYTES];
    while let Ok(place) = room.clone().acquire_owned().await {
        let Some((length, caller)) = super::accepted(socket.recv_from(&mut datagram).await).await
        else {
            continue;
        };
        let Ok(Some(frame)) = Frame::parse(&datagram[..length]) else { continue };
        let connection = Connection::new(DATAGRAM_BYTES);
        connection.input.borrow_mut().extend_from_slice(&datagram[..frame.size]);
        if connection.advance(&target).is_err() {
            continue;
        }
        let socket = Rc::clone(&socket);
        target.spawn(async move {
            let reply = poll_fn(|cx| connection.output.borrow_mut().poll_take(cx)).await;
            // A lost reply is what the caller's timeout is for.
            let _ = socket.send_to(&reply, caller).await;
            drop(place);
        });
    }
}
