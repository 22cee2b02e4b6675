//! The policy process. It keeps the policies and checks them at each commit. The protocols fetch
//! them and run them on their own routes, so no route waits for this process or passes through it.

use std::process::ExitCode;

use xrl::process::check::{Checker, run_or_check};
use xrl::process::{FinderLost, Privileges};
use xrl::{Event, Events, Router, Status};
use xrl_interfaces::targets;

pub fn main() -> ExitCode {
    run_or_check("Routing policies", targets::policy::SPEC, Privileges::NONE, run, check)
}

async fn check(checker: &mut Checker) -> anyhow::Result<()> {
    let mut store = policy_eval::Store::default();
    while let Some(xrl) = checker.next_xrl()? {
        checker.call(&xrl, |calls| targets::policy::dispatch(&mut store, calls)).await?;
    }
    Ok(())
}

async fn run(router: Router, mut events: Events) -> anyhow::Result<()> {
    let mut store = policy_eval::Store::default();
    router.set_status(Status::Ready, "");
    loop {
        match events.next().await {
            Event::Calls(calls) => targets::policy::dispatch(&mut store, calls),
            Event::Birth(_) | Event::Death(_) => {}
            Event::Shutdown => return Ok(()),
            Event::FinderLost => return Err(FinderLost.into()),
        }
    }
}
