//! Protocol families: the ways in which a call reaches its target. All carry [`stcp`] frames.

mod buffer;
mod inproc;
pub(crate) mod link;
pub(crate) mod listener;
pub mod stcp;
mod udp;

use std::io;
use std::net::SocketAddr;
use std::str::FromStr;
use std::{fmt, time::Duration};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};

use crate::ParseError;
pub(crate) use buffer::Output;

/// A protocol family. A caller uses the first, in this order, that it can reach the target by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    /// Within one thread.
    InProcess,
    /// A Unix socket. Ours are abstract, so they belong to the network namespace.
    Unix,
    /// TCP.
    Stcp,
    /// UDP, which may lose and reorder calls.
    Udp,
}

impl Family {
    /// What a process offers and uses unless told otherwise.
    pub const RELIABLE: [Self; 3] = [Self::InProcess, Self::Unix, Self::Stcp];

    /// Each family's name, and its letter in `XORP_PF`.
    const NAMES: [(Self, &str, char); 4] = [
        (Self::InProcess, "inproc", 'i'),
        (Self::Unix, "unix", 'x'),
        (Self::Stcp, "stcp", 't'),
        (Self::Udp, "udp", 'u'),
    ];

    /// Reads a set of families written as in `XORP_PF`, one letter each.
    pub fn from_letters(letters: &str) -> Result<Vec<Self>, ParseError> {
        let family = |letter| Self::NAMES.iter().find(|name| name.2 == letter).map(|name| name.0);
        let families: Option<Vec<Self>> = letters.chars().map(family).collect();
        families.filter(|families| !families.is_empty()).ok_or_else(|| {
            ParseError::expected("a set of i (in-process), x (Unix), t (TCP) and u (UDP)", letters)
        })
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES[*self as usize].1)
    }
}

impl FromStr for Family {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let found = Self::NAMES.iter().find(|name| name.1 == text);
        found.map(|name| name.0).ok_or_else(|| ParseError::expected("a protocol family", text))
    }
}

/// Where a target listens.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Endpoint {
    pub family: Family,
    pub address: String,
}

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

fn socket_address(address: &str) -> io::Result<SocketAddr> {
    address.parse().map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))
}

/// XORP writes a socket's path with `:` for `/`. A leading `@` marks an abstract name.
fn unix_path(address: &str) -> String {
    address.strip_prefix('@').map_or_else(|| address.replace(':', "/"), |name| format!("\0{name}"))
}

pub(crate) async fn connect_tcp(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
    // With nobody listening, a port in the ephemeral range can end up connected to itself.
    if stream.local_addr()? == address {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn connect_unix(address: &str) -> io::Result<UnixStream> {
    UnixStream::connect(unix_path(address)).await
}

/// Waits out a failed `accept`, which usually means that descriptors have run out for now.
pub(crate) async fn accepted<T>(result: io::Result<T>) -> Option<T> {
    if let Err(error) = &result {
        tracing::warn!(%error, "cannot accept a connection");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    result.ok()
}
