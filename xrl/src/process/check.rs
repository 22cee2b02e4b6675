//! `--check`: giving a process's handlers the calls of a boot, to hear what they would refuse.
//!
//! The calls pass through a Finder of the process's own, and no other process is involved.

use std::io::{BufRead, Lines, StdinLock};
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, FromArgMatches};

use super::{Flags, Privileges};
use crate::finder::{Access, Finder};
use crate::transport::Family;
use crate::{Calls, Error, ErrorCode, Event, Events, Options, Router, TargetSpec, Xrl};

/// A target that only the XRLs on standard input call.
pub struct Checker {
    /// The target's own router.
    pub router: Router,
    events: Events,
    caller: Router,
    input: Lines<StdinLock<'static>>,
    /// The number of the last line that was read.
    line: u64,
}

impl Checker {
    /// The next XRL to this target. The lines may be those of `xorp_rtrmgr --check`.
    pub fn next_xrl(&mut self) -> anyhow::Result<Option<Xrl>> {
        for line in &mut self.input {
            self.line += 1;
            let line = line.context("cannot read the XRLs")?;
            let text = line.trim_start().trim_start_matches("xrl ");
            let target = text.strip_prefix("finder://").and_then(|rest| rest.split('/').next());
            if target == Some(self.router.class()) {
                return Ok(Some(text.parse().map_err(Error::failed)?));
            }
        }
        Ok(None)
    }

    /// Makes a call, which `dispatch` serves.
    pub async fn call(&mut self, xrl: &Xrl, mut dispatch: impl FnMut(Calls)) -> Result<(), Error> {
        let mut reply = std::pin::pin!(self.caller.call(xrl));
        loop {
            tokio::select! {
                reply = &mut reply => return reply.map(drop),
                Event::Calls(calls) = self.events.next() => dispatch(calls),
            }
        }
    }

    /// Says something about the last XRL that is no reason to refuse it.
    pub fn warn(&self, warning: impl std::fmt::Display) {
        eprintln!("warning: line {}: {warning}", self.line);
    }
}

/// Runs `body`. An [`Error`] that it returns is reported as the refusal of the last XRL.
pub fn main(
    spec: TargetSpec<'static>,
    body: impl AsyncFnOnce(&mut Checker) -> anyhow::Result<()>,
) -> ExitCode {
    let checked = super::block_on(async {
        let finder = Finder::start(Access { port: 0, ..Access::default() }).await?;
        let families = vec![Family::InProcess];
        let options = Options { finder: finder.address(), families, ..Options::default() };
        let (router, events) = Router::join(&options, spec).await?;
        let (caller, _events) = Router::join(&options, TargetSpec::client("check")).await?;
        let input = std::io::stdin().lock().lines();

        let mut checker = Checker { router, events, caller, input, line: 0 };
        body(&mut checker).await.map_err(|error| match error.downcast::<Error>() {
            Ok(Error { code: ErrorCode::CommandFailed, note }) => {
                anyhow::anyhow!("line {}: {note}", checker.line)
            }
            Ok(error) => anyhow::anyhow!("line {}: {error}", checker.line),
            Err(other) => other,
        })
    });
    let checked = checked.map_err(Into::into).flatten();
    checked
        .inspect_err(|error| eprintln!("{error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

#[derive(clap::Parser)]
#[command(version, about = None, long_about = None)]
struct CheckFlags {
    /// Validate the configuration whose XRLs are on standard input, one on a line, and exit
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    process: Flags,
}

/// Like [`run`](super::run), for a process that runs `check` instead when it is given `--check`.
pub fn run_or_check(
    about: &'static str,
    spec: TargetSpec<'static>,
    privileges: Privileges,
    run: impl AsyncFnOnce(Router, Events) -> anyhow::Result<()>,
    check: impl AsyncFnOnce(&mut Checker) -> anyhow::Result<()>,
) -> ExitCode {
    let matches = CheckFlags::command().name(spec.class).about(about).get_matches();
    let flags = CheckFlags::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    if flags.check {
        main(spec, check)
    } else {
        super::run_with(&flags.process, spec, privileges, run)
    }
}
