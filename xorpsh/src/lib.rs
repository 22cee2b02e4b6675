//! The router's shell. What can be configured it learns from the router manager's templates, and
//! what can be shown from `.cmds` files, so it knows nothing about any module.

mod candidate;
mod flags;
mod grammar;
mod interrupt;
mod line;
mod link;
mod output;
mod paths;
mod program;
mod script;
mod shell;
pub mod show;
mod terminal;
mod view;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;

use flags::Flags;
#[doc(hidden)]
pub use shell::read_line;

/// The command line, for the manual.
pub fn command() -> clap::Command {
    <Flags as clap::CommandFactory>::command()
}

pub fn main() -> ExitCode {
    let flags = Flags::parse();
    let is_interactive = flags.commands.is_empty() && std::io::stdin().is_terminal();
    let outcome = interrupt::catch()
        .and_then(|()| if is_interactive { terminal::run(&flags) } else { script::run(&flags) });
    outcome.map_or_else(
        |error| {
            output::report(&error);
            ExitCode::from(if error.is::<interrupt::Interrupted>() { 130 } else { 1 })
        },
        |()| ExitCode::SUCCESS,
    )
}
