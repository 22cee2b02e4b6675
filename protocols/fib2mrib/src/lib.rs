//! fib2mrib follows the routes that the kernel forwards by, whoever installed them, and offers them
//! to the multicast RIB for reverse-path checks.

mod handlers;
mod instance;

use std::process::ExitCode;

use anyhow::Context;
use kit::Process;
use xrl::{Events, Router};
use xrl_interfaces::fea_fib_v0_1;

use instance::Fib2Mrib;

pub fn main() -> ExitCode {
    xrl::process::run(Fib2Mrib::ABOUT, Fib2Mrib::SPEC, Fib2Mrib::PRIVILEGES, run)
}

async fn run(router: Router, events: Events) -> anyhow::Result<()> {
    let fea = fea_fib_v0_1::Client::new(&router, "fea");
    let refused = "cannot follow the FEA's routes";
    fea.add_fib_client4(router.instance(), true, false).await.context(refused)?;
    fea.add_fib_client6(router.instance(), true, false).await.context(refused)?;
    kit::run::<Fib2Mrib>(router, events).await
}
