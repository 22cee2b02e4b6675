//! `--check`: giving a core its configuration calls, and validating without any effect.
//!
//! The calls pass through a Finder of the process's own, so they reach the same handlers as in a
//! running router. No other process is involved.

use std::io::BufRead;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, anyhow};
use policy_eval::{Compiler, Store};
use xrl::finder::{Access, Finder};
use xrl::transport::Family;
use xrl::{Calls, ErrorCode, Event, Options, Router, TargetSpec, Xrl};
use xrl_interfaces::targets::policy;

use crate::{Commits, Handler, Process};

pub(super) fn main<P: Process>() -> ExitCode {
    let checked = xrl::process::block_on(check::<P>(std::io::stdin().lock()));
    match checked.map_err(Into::into).flatten() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn check<P: Process>(input: impl BufRead) -> anyhow::Result<()> {
    let finder = Finder::start(Access { port: 0, ..Access::default() }).await?;
    let families = vec![Family::InProcess];
    let options = Options { finder: finder.address(), families, ..Options::default() };
    let (_own, mut own_events) = Router::join(&options, P::SPEC).await?;
    let (_policy, mut policy_events) = Router::join(&options, policy::SPEC).await?;
    let (caller, _events) = Router::join(&options, TargetSpec::client("check")).await?;

    let (mut core, mut store) = (P::new(Instant::now(), 0), Store::default());
    let mut calling = std::pin::pin!(make_calls(&caller, P::SPEC.class, input));
    loop {
        tokio::select! {
            outcome = &mut calling => return outcome,
            Event::Calls(calls) = own_events.next() => dispatch(&mut core, &store, calls),
            Event::Calls(calls) = policy_events.next() => policy::dispatch(&mut store, calls),
        }
    }
}

fn dispatch<P: Process>(core: &mut P, store: &Store, calls: Calls) {
    calls.serve(|call| {
        let methods = P::SPEC.interfaces[call.interface];
        if let Some(handler) = Handler::find(P::HANDLERS, methods) {
            (handler.dispatch)(core, call);
        } else if let Some(handler) = Handler::find(Commits::HANDLERS, methods) {
            (handler.dispatch)(core.commits(), call);
        } else {
            call.refuse(&xrl::Error::failed("this is not a configuration call"));
        }
    });
    for reply in core.commits().take() {
        let validated = core.validate(&mut Compiler::new(store.definitions()));
        drop(reply.send(validated.map(drop)));
    }
}

/// Makes the calls to this protocol and to the policy process, up to the first that fails. The
/// lines may be those of `xorp_rtrmgr --check`, and any line that is not an XRL is skipped.
async fn make_calls(caller: &Router, class: &str, input: impl BufRead) -> anyhow::Result<()> {
    for (number, line) in (1_u64..).zip(input.lines()) {
        let line = line.context("cannot read the XRLs")?;
        let text = line.trim_start().trim_start_matches("xrl ");
        if !text.starts_with("finder://") {
            continue;
        }
        let xrl: Xrl = text.parse().with_context(|| format!("line {number}"))?;
        if xrl.target != class && xrl.target != policy::SPEC.class {
            continue;
        }
        caller.call(&xrl).await.map_err(|error| match error.code {
            ErrorCode::CommandFailed => anyhow!("line {number}: {}", error.note),
            _ => anyhow!("line {number}: {error}"),
        })?;
    }
    Ok(())
}
