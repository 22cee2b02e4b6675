//! As much HTTP as a scraper needs: one request on a connection.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

const CONNECTIONS: usize = 64;
const REQUEST_BYTES: usize = 8192;
const HEADERS: usize = 64;
/// For the request to come, and again for the answer to be taken.
const PATIENCE: Duration = Duration::from_secs(5);

/// The address may be one that the FEA has yet to set.
pub(crate) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_freebind_v4(true)?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    TcpListener::from_std(socket.into())
}

pub(crate) async fn serve(listener: TcpListener, collect: impl AsyncFnMut() -> String) {
    // One collection at a time, so that many scrapers put no more load on the router than one.
    let (collect, mut conversations) = (Mutex::new(collect), FuturesUnordered::new());
    loop {
        tokio::select! {
            accepted = listener.accept(), if conversations.len() < CONNECTIONS => match accepted {
                Ok((stream, _)) => conversations.push(converse(stream, &collect)),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a scraper");
                    sleep(Duration::from_millis(100)).await;
                }
            },
            Some(outcome) = conversations.next() => if let Err(error) = outcome {
                tracing::debug!(%error, "lost a scraper");
            },
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
enum Request {
    Metrics {
        with_body: bool,
    },
    /// With the status to answer.
    Refused(&'static str),
}

/// Nothing if more must come.
fn parse(bytes: &[u8]) -> Option<Request> {
    let mut headers = [httparse::EMPTY_HEADER; HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(bytes) {
        Ok(httparse::Status::Partial) if bytes.len() < REQUEST_BYTES => return None,
        Ok(httparse::Status::Complete(_)) => {}
        _ => return Some(Request::Refused("400 Bad Request")),
    }
    Some(match (request.method, request.path.and_then(|path| path.split('?').next())) {
        (Some(method @ ("GET" | "HEAD")), Some("/metrics")) => {
            Request::Metrics { with_body: method == "GET" }
        }
        (_, Some("/metrics")) => Request::Refused("405 Method Not Allowed"),
        _ => Request::Refused("404 Not Found"),
    })
}

async fn read(stream: &mut TcpStream) -> io::Result<Request> {
    let mut bytes = Vec::with_capacity(REQUEST_BYTES);
    while stream.read_buf(&mut bytes).await? > 0 {
        if let Some(request) = parse(&bytes) {
            return Ok(request);
        }
    }
    Err(io::ErrorKind::UnexpectedEof.into())
}

async fn converse(
    mut stream: TcpStream,
    collect: &Mutex<impl AsyncFnMut() -> String>,
) -> io::Result<()> {
    let (status, body, with_body) = match timeout(PATIENCE, read(&mut stream)).await?? {
        Request::Metrics { with_body } => ("200 OK", (*collect.lock().await)().await, with_body),
        Request::Refused(status) => (status, format!("{status}; try GET /metrics\n"), true),
    };
    let answer = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if with_body { &body } else { "" }
    );
    timeout(PATIENCE, stream.write_all(answer.as_bytes())).await?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_request_for_the_metrics_gets_them() {
        let endless = format!("GET /metrics HTTP/1.1\r\nA: {}", "a".repeat(REQUEST_BYTES));
        for (text, request) in [
            ("GET /metrics?x=1 HTTP/1.0\r\n\r\n", Some(Request::Metrics { with_body: true })),
            ("HEAD /metrics HTTP/1.1\r\n\r\n", Some(Request::Metrics { with_body: false })),
            ("GET /metrics HTTP/1.1\r\nHost:", None),
            ("PUT /metrics HTTP/1.1\r\n\r\n", Some(Request::Refused("405 Method Not Allowed"))),
            ("GET / HTTP/1.1\r\n\r\n", Some(Request::Refused("404 Not Found"))),
            ("\x16\x03\x01", Some(Request::Refused("400 Bad Request"))),
            (&endless, Some(Request::Refused("400 Bad Request"))),
        ] {
            assert_eq!(parse(text.as_bytes()), request, "{text:.40}");
        }
    }
}
