//! The HTTP server. It answers one request on each connection, within fixed limits.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper::body::Incoming;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{Mutex, Notify};
use tokio::time::sleep;

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 8192;
const MAX_HEADERS: usize = 64;
/// How long a scraper has to send its request, and again to read the response.
const SCRAPER_TIMEOUT: Duration = Duration::from_secs(5);
const TEXT_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Listens on an address, even one that the FEA has not set yet.
pub(crate) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_freebind_v4(true)?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    TcpListener::from_std(socket.into())
}

/// Serves `/metrics` with the page that `collect` makes.
pub(crate) async fn serve(
    listener: TcpListener,
    collect: impl AsyncFnMut() -> anyhow::Result<String>,
) {
    // One collection at a time, so that many scrapers put no more load on the router than one.
    let collect = Mutex::new(collect);
    let mut connections = FuturesUnordered::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => connections.push(serve_connection(stream, &collect)),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a scraper");
                    sleep(Duration::from_millis(100)).await;
                }
            },
            Some(outcome) = connections.next() => if let Err(error) = outcome {
                tracing::debug!(%error, "lost a scraper");
            },
        }
    }
}

async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    collect: &Mutex<impl AsyncFnMut() -> anyhow::Result<String>>,
) -> anyhow::Result<()> {
    let responded = &Notify::new();
    let service = service_fn(|request| async move {
        let response = respond(&request, collect).await;
        responded.notify_one();
        Ok::<_, Infallible>(response)
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .title_case_headers(true)
        .max_headers(MAX_HEADERS)
        .max_header_size(MAX_REQUEST_BYTES)
        .max_buf_size(MAX_REQUEST_BYTES)
        .timer(TokioTimer::new())
        .header_read_timeout(SCRAPER_TIMEOUT)
        .serve_connection(TokioIo::new(stream), service);

    // hyper has no time limit for writing.
    let write_timeout = async {
        responded.notified().await;
        sleep(SCRAPER_TIMEOUT).await;
    };
    tokio::select! {
        outcome = connection => Ok(outcome?),
        () = write_timeout => anyhow::bail!("the scraper does not read the response"),
    }
}

async fn respond(
    request: &Request<Incoming>,
    collect: &Mutex<impl AsyncFnMut() -> anyhow::Result<String>>,
) -> Response<String> {
    let refusal = |status| (status, format!("{status}; try GET /metrics\n"));
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => match (*collect.lock().await)().await {
            Ok(page) => (StatusCode::OK, page),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        },
        (_, "/metrics") => refusal(StatusCode::METHOD_NOT_ALLOWED),
        _ => refusal(StatusCode::NOT_FOUND),
    };

    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(TEXT_FORMAT));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
    response
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    /// Sends a request, and reads the response only after the server has closed the connection.
    async fn exchange(request: &str, page: &str) -> (anyhow::Result<()>, String) {
        let (mut client, server) = duplex(4 * MAX_REQUEST_BYTES);
        client.write_all(request.as_bytes()).await.unwrap();
        let outcome = serve_connection(server, &Mutex::new(async || Ok(page.to_owned()))).await;
        let mut response = String::new();
        client.read_to_string(&mut response).await.unwrap();
        (outcome, response)
    }

    #[tokio::test]
    async fn only_a_whole_request_for_the_metrics_gets_them() {
        let long = format!("GET /metrics HTTP/1.1\r\nA: {}\r\n\r\n", "a".repeat(MAX_REQUEST_BYTES));
        for (request, status, has_page) in [
            ("GET /metrics?x=1 HTTP/1.0\r\n\r\n", "200", true),
            ("HEAD /metrics HTTP/1.1\r\n\r\n", "200", false),
            ("PUT /metrics HTTP/1.1\r\n\r\n", "405", false),
            ("GET / HTTP/1.1\r\n\r\n", "404", false),
            ("\x16\x03\x01", "400", false),
            (&long, "431", false),
        ] {
            let (_, response) = exchange(request, "the page").await;
            assert_eq!(response.split(' ').nth(1), Some(status), "{request:.40}");
            assert_eq!(response.ends_with("the page"), has_page, "{request:.40}");
        }
    }

    #[tokio::test]
    async fn a_scraper_that_stops_sending_or_reading_is_disconnected() {
        let large_page = "x".repeat(100 * MAX_REQUEST_BYTES);
        let (silent, deaf) = tokio::join!(
            exchange("GET /metrics HTTP/1.1\r\nHost:", "the page"),
            exchange("GET /metrics HTTP/1.1\r\n\r\n", &large_page),
        );
        assert!(silent.0.unwrap_err().to_string().contains("timeout"));
        assert!(!silent.1.contains("the page"));
        assert!(deaf.0.unwrap_err().to_string().contains("does not read"));
    }
}
