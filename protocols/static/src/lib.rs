//! Static routes: it keeps the configured routes and offers them to the RIB, which decides which
//! of a route's next hops can be used.

mod handlers;
mod import;
mod offer;
mod routes;

use std::process::ExitCode;

use anyhow::{Context, bail};
use xrl::process::{FinderLost, Privileges, Tasks};
use xrl::{Event, Events, Router, Status};
use xrl_interfaces::{Ipv4, Ipv6, targets};

use offer::Rib;
use routes::Routes;

const RIB: &str = "rib";

pub fn main() -> ExitCode {
    xrl::process::run("Static routes", targets::static_routes::SPEC, Privileges::NONE, run)
}

/// How far the first configuration has come.
#[derive(Default, PartialEq, Eq)]
enum Configuration {
    #[default]
    Arriving,
    Complete,
    /// The RIB knows that it has all of it.
    Announced,
}

/// The routes, and the switches that `static_routes/0.1` has for them.
struct Service {
    router: Router,
    import: import::Import,
    tasks: Tasks<Self>,
    v4: Routes<Ipv4>,
    v6: Routes<Ipv6>,
    disabled: bool,
    stopped: bool,
    traced: bool,
    configuration: Configuration,
}

async fn run(router: Router, mut events: Events) -> anyhow::Result<()> {
    router.watch_class(RIB).await?;
    let (import, tasks, v4, v6, configuration) = Default::default();
    let (disabled, stopped, traced) = (false, false, false);
    let mut service = Service {
        router: router.clone(),
        import,
        tasks,
        v4,
        v6,
        disabled,
        stopped,
        traced,
        configuration,
    };
    let mut rib = None::<Rib>;
    loop {
        tokio::select! {
            work = service.tasks.next() => work(&mut service)?,
            event = events.next() => match event {
                Event::Calls(calls) => targets::static_routes::dispatch(&mut service, calls),
                Event::Birth(instance) if rib.is_none() => {
                    rib = Some(Rib::join(&router, instance).await.context("the RIB refused us")?);
                    router.set_status(Status::Ready, "");
                }
                Event::Death(instance) if rib.as_ref().is_some_and(|rib| rib.instance == instance) => {
                    bail!("the RIB has died");
                }
                Event::Birth(_) | Event::Death(_) => {}
                // The RIB drops our routes when it hears that we are gone.
                Event::Shutdown => return Ok(()),
                Event::FinderLost => return Err(FinderLost.into()),
            },
        }
        if let Some(rib) = rib.as_mut().filter(|_| service.import.is_current()) {
            rib.update(&mut service.v4).await.context("cannot send routes to the RIB")?;
            rib.update(&mut service.v6).await.context("cannot send routes to the RIB")?;
            if service.configuration == Configuration::Complete {
                service.configuration = Configuration::Announced;
                rib.finish();
            }
        }
    }
}
