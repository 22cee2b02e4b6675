//! The start-up code that every process shares: flags, logging, signals and the event loop.

pub mod check;
mod flags;
pub mod logging;
mod namespace;
mod privileges;
mod syslog;
mod tasks;

use std::process::ExitCode;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};

use crate::{Events, Options, Router, TargetSpec};
pub use flags::{FinderFlags, seconds};
pub use logging::LogFlags;
pub use namespace::Namespace;
pub use privileges::{Privileges, keep_capabilities};
pub use rustix::thread::CapabilitySet;
pub use tasks::{Tasks, Work};

/// The flags of every process.
#[derive(Clone, Debug, clap::Parser)]
#[command(version, about = None, long_about = None)]
pub struct Flags {
    #[command(flatten)]
    pub finder: FinderFlags,
    #[command(flatten)]
    pub log: LogFlags,
}

/// Why a process ends when it gets [`Event::FinderLost`](crate::Event::FinderLost).
#[derive(Debug, thiserror::Error)]
#[error("lost the connection to the Finder")]
pub struct FinderLost;

/// The whole `main` of a process that has no flags of its own.
///
/// Reads the command line, starts logging, gives up all but `privileges`, joins the router as the
/// only instance of its class, and runs `body`. SIGTERM and SIGINT arrive as [`Event::Shutdown`](crate::Event::Shutdown).
pub fn run(
    about: &'static str,
    spec: TargetSpec<'static>,
    privileges: Privileges,
    body: impl AsyncFnOnce(Router, Events) -> anyhow::Result<()>,
) -> ExitCode {
    use clap::{CommandFactory, FromArgMatches};
    let matches = Flags::command().name(spec.class).about(about).get_matches();
    let flags = Flags::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    run_with(&flags, spec, privileges, body)
}

/// Like [`run`], for a process that flattens [`Flags`] into a command line of its own.
pub fn run_with(
    flags: &Flags,
    spec: TargetSpec<'static>,
    privileges: Privileges,
    body: impl AsyncFnOnce(Router, Events) -> anyhow::Result<()>,
) -> ExitCode {
    main(spec.class, &flags.log, async {
        privileges.assume().context("cannot give up privileges")?;
        let options = Options { singleton: true, ..flags.finder.options(FinderFlags::PATIENCE)? };
        let mut stop = Box::pin(stop_signal()?);
        let (router, events) = tokio::select! {
            joined = Router::join(&options, spec) => joined?,
            () = &mut stop => return Ok(()),
        };
        let begin_shutdown = router.shutdown_trigger();
        router.spawn(async move {
            stop.await;
            begin_shutdown();
        });
        body(router, events).await
    })
}

/// Starts logging as `name`, runs `body` on an event loop, and turns its error into an exit code.
pub fn main(
    name: &str,
    log: &LogFlags,
    body: impl Future<Output = anyhow::Result<()>>,
) -> ExitCode {
    if let Err(error) = logging::start(name, log) {
        eprintln!("{name}: {error:#}");
        return ExitCode::FAILURE;
    }
    match block_on(body).context("cannot start the event loop").flatten() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Runs `body` on an event loop of the kind that this crate needs.
pub fn block_on<T>(body: impl Future<Output = T>) -> std::io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let output = tokio::task::LocalSet::new().block_on(&runtime, body);
    runtime.shutdown_background();
    Ok(output)
}

/// Catches SIGTERM and SIGINT from now on. The future ends at the first of them.
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
