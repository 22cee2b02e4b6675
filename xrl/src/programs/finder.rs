//! `xorp_finder`: the Finder without a router manager.

use std::process::ExitCode;

use clap::Parser;

use crate::finder::{Access, Finder};
use crate::process::{self, LogFlags};

/// Runs a Finder for processes that are started by hand
#[derive(Parser)]
#[command(name = "xorp_finder", version)]
struct Flags {
    #[command(flatten)]
    access: Access,
    #[command(flatten)]
    log: LogFlags,
}

/// The command line, for the manual.
pub fn command() -> clap::Command {
    <Flags as clap::CommandFactory>::command()
}

pub fn main() -> ExitCode {
    let Flags { access, log } = Flags::parse();
    process::main("finder", &log, async {
        let stop = process::stop_signal()?;
        let finder = Finder::start(access).await?;
        process::Privileges::NONE.assume()?;
        tracing::info!("listening on {}", finder.address());
        tokio::select! {
            () = stop => {}
            () = finder.shutdown_asked() => {}
        }
        Ok(())
    })
}
