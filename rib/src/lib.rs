//! The routing information base: it keeps what the protocols offer, picks a winner for each
//! prefix, resolves next hops to interfaces, and sends the result to the FEA.

mod export;
mod exported;
mod faults;
mod fea;
mod input;
mod interfaces;
pub mod links;
mod metrics;
mod query;
pub mod route;
mod service;
pub mod table;
mod tables;

use std::process::ExitCode;

use futures_util::future::OptionFuture;
use tokio::time::{Duration, sleep_until, timeout};
use xrl::process::{FinderLost, Privileges};
use xrl::{Event, Events, Router, Status};
use xrl_interfaces::targets;

use service::Service;

/// How long a stopping RIB waits for its subscribers.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub fn main() -> ExitCode {
    xrl::process::run("The routing information base", targets::rib::SPEC, Privileges::NONE, run)
}

/// Serves as the RIB until it is told to stop, or the FEA or the Finder is gone.
pub async fn run(router: Router, mut events: Events) -> anyhow::Result<()> {
    router.watch_class(fea::FEA_CLASS).await?;
    router.set_status(Status::Ready, "");
    let mut service = Service::new(router);
    loop {
        let sweep = OptionFuture::from(service.next_sweep().map(|at| sleep_until(at.into())));
        tokio::select! {
            event = events.next() => match event {
                Event::Calls(calls) => targets::rib::dispatch(&mut service, calls),
                Event::Birth(instance) => service.target_born(instance).await?,
                Event::Death(instance) => service.target_died(&instance)?,
                Event::Shutdown => return timeout(FLUSH_TIMEOUT, service.flush()).await.unwrap_or(Ok(())),
                Event::FinderLost => return Err(FinderLost.into()),
            },
            Some(delivery) = service.next_delivery() => service.delivered(delivery)?,
            Some(()) = sweep => {}
        }
        service.publish().await?;
    }
}
