//! The forwarding engine abstraction. It configures interfaces, and puts the RIB's winners into
//! two places: the XDP program's maps, which forward, and the kernel's FIB, which gets whatever
//! the program passes up.

mod audit;
mod backoff;
mod cache;
mod check;
mod dataplane;
mod fea;
mod fib;
mod filter;
mod firewall;
mod forwarding;
#[doc(hidden)]
pub mod fuzzing;
mod handlers;
mod interfaces;
mod io;
mod kernel;
mod phase;
mod rib;
mod sampling;
mod settings;
mod state_file;
mod timing;
mod transactions;
mod virtual_routers;
mod writer;
pub mod xdp;

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use rustix::thread::CapabilitySet;
use xrl::process::{FinderLost, Privileges};
use xrl::{Event, Events, Router, Status};
use xrl_interfaces::targets;

use fea::Fea;

pub fn main() -> ExitCode {
    let about = "The forwarding engine abstraction";
    xrl::process::check::run_or_check(about, targets::fea::SPEC, privileges(), run, check::check)
}

fn privileges() -> Privileges {
    // It opens raw sockets and low ports for the protocols.
    let network =
        CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW | CapabilitySet::NET_BIND_SERVICE;
    // The verifier allows arithmetic on packet pointers only with PERFMON.
    let programs = CapabilitySet::BPF | CapabilitySet::PERFMON;
    Privileges::AsOwner(network | programs | xdp::capabilities_for_pins())
}

async fn run(router: Router, mut events: Events) -> anyhow::Result<()> {
    ensure!(
        rustix::thread::capabilities(None)?.effective.contains(CapabilitySet::NET_ADMIN),
        "the FEA needs the capability CAP_NET_ADMIN; run the router as root"
    );
    // An abstract socket belongs to the network namespace and goes away with its process.
    let _only_fea = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name("xorpedo-fea")?)
        .context("another FEA is running in this network namespace")?;
    let mut fea = Fea::start(router.clone()).await?;
    router.set_status(Status::Ready, "");

    let outcome = serve(&mut fea, &mut events).await;
    drop(events);
    router.set_status(Status::Shutdown, "removing routes");
    fea.stop().await.and(outcome)
}

async fn serve(fea: &mut Fea, events: &mut Events) -> anyhow::Result<()> {
    loop {
        fea.advance()?;
        tokio::select! {
            event = events.next() => match event {
                Event::Calls(calls) => calls.serve(|call| fea.serve(call)),
                Event::Birth(instance) => fea.target_born(&instance),
                Event::Death(instance) => fea.target_died(&instance),
                Event::Shutdown => return Ok(()),
                Event::FinderLost => return Err(FinderLost.into()),
            },
            outcome = fea.wait() => outcome?,
        }
    }
}
