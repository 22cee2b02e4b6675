//! The exporter of Prometheus metrics. At each scrape it asks every process that offers
//! `metrics_source/0.1`, so they do no work for it in between, and only this process faces the
//! scrapers.

mod collect;
mod http;
mod page;

use std::net::{IpAddr, SocketAddr};
use std::process::ExitCode;

use tokio::sync::{mpsc, oneshot};
use xrl::process::check::{Checker, run_or_check};
use xrl::process::{FinderLost, Privileges};
use xrl::{Error, Event, Events, Reply, Router, Status};
use xrl_interfaces::{metrics_v0_1 as xif, targets};

pub fn main() -> ExitCode {
    run_or_check("Prometheus metrics", targets::metrics::SPEC, Privileges::NONE, run, check)
}

async fn check(checker: &mut Checker) -> anyhow::Result<()> {
    while let Some(xrl) = checker.next_xrl()? {
        if xrl.method == "metrics/0.1/listen" {
            host(xrl.args.text("address").map_err(Error::failed)?)?;
        }
    }
    Ok(())
}

fn host(address: &str) -> Result<IpAddr, Error> {
    address.parse().map_err(|_| Error::failed(format_args!("{address:.80?} is not an IP address")))
}

/// A request to listen on another address.
struct ListenRequest {
    address: SocketAddr,
    answer: oneshot::Sender<Result<(), Error>>,
}

struct Exporter {
    requests: mpsc::Sender<ListenRequest>,
}

impl xif::Handler for Exporter {
    fn listen(&mut self, address: &str, port: u32) -> Reply<()> {
        let host = host(address)?;
        let port = port.try_into().map_err(|_| Error::failed("a port is 65535 at most"))?;
        let (answer, outcome) = oneshot::channel();
        let request = ListenRequest { address: SocketAddr::new(host, port), answer };
        self.requests
            .try_send(request)
            .map_err(|_| Error::failed("another address is being set"))?;
        xrl::later(async { outcome.await.map_err(Error::failed)? })
    }
}

/// Serves on the last address that could be bound.
async fn serve(router: Router, mut requests: mpsc::Receiver<ListenRequest>) {
    let mut next = requests.recv().await;
    let mut current = None;
    let mut collector = collect::Collector::new(router);
    while let Some(ListenRequest { address, answer }) = next {
        // The old socket is closed by now, since it may be in the way of the new one.
        let (listener, outcome) = match http::bind(address) {
            Ok(listener) => {
                tracing::info!("serving http://{address}/metrics");
                current = Some(address);
                (Some(listener), Ok(()))
            }
            Err(error) => (
                current.and_then(|old| http::bind(old).ok()),
                Err(Error::failed(format_args!("cannot listen on {address}: {error}"))),
            ),
        };
        drop(answer.send(outcome));
        next = match listener {
            None => requests.recv().await,
            Some(listener) => tokio::select! {
                next = requests.recv() => next,
                () = http::serve(listener, async || Ok(page::encode(&collector.collect().await)?)) => None,
            },
        };
    }
}

async fn run(router: Router, mut events: Events) -> anyhow::Result<()> {
    router.set_status(Status::Ready, "");
    let (requests, receiver) = mpsc::channel(1);
    tokio::task::spawn_local(serve(router, receiver));
    let mut exporter = Exporter { requests };
    loop {
        match events.next().await {
            Event::Calls(calls) => targets::metrics::dispatch(&mut exporter, calls),
            Event::Birth(_) | Event::Death(_) => {}
            Event::Shutdown => return Ok(()),
            Event::FinderLost => return Err(FinderLost.into()),
        }
    }
}
