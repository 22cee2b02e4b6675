//! BGP-4 for IPv4 and IPv6 unicast.
//!
//! The [`speaker`] is the whole protocol without I/O: it joins the peers' state machines to a table
//! for each family. The service around it owns the sockets and talks to the RIB.

pub mod attributes;
pub mod config;
mod peer;
mod service;
pub mod show;
pub mod speaker;
mod table;
pub mod wire;

use std::process::ExitCode;

use xrl::process::{CapabilitySet, FinderLost, Privileges};
use xrl::{Event, Events, Router};
use xrl_interfaces::targets;

use service::Service;

pub fn main() -> ExitCode {
    // For port 179.
    let privileges = Privileges::Only(CapabilitySet::NET_BIND_SERVICE);
    xrl::process::run("The Border Gateway Protocol", targets::bgp::SPEC, privileges, run)
}

async fn run(router: Router, mut events: Events) -> anyhow::Result<()> {
    let mut service = Service::start(router).await?;
    let outcome = serve(&mut service, &mut events).await;
    service.stop().await;
    outcome
}

async fn serve(service: &mut Service, events: &mut Events) -> anyhow::Result<()> {
    loop {
        tokio::select! {
            event = events.next() => match event {
                Event::Calls(calls) => targets::bgp::dispatch(service, calls),
                Event::Birth(instance) => service.rib_born(instance).await?,
                Event::Death(instance) => service.rib_died(&instance)?,
                Event::Shutdown => return Ok(()),
                Event::FinderLost => return Err(FinderLost.into()),
            },
            work = service.next_work() => work(service)?,
        }
        service.advance();
    }
}
