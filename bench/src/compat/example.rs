//! Runs the released example process beside today's router.

use std::path::Path;

use anyhow::{Context, ensure};

use super::Release;
use crate::lab::{CONFIG, Lab, Process, Router, wait_for};

const PREFIX: &str = "198.18.5.0/24";

pub(super) fn check(release: &Release, today: &Path) -> anyhow::Result<String> {
    let program = release.example.as_ref().context("it was not built")?;
    let lab = Lab::new()?;
    let _router = Router::boot(&lab.router, today, CONFIG)?;
    let mut beacon = Process::spawn(&mut lab.router.command(program))?;

    wait_for("the example to be ready", || {
        ensure!(beacon.0.try_wait()?.is_none(), "it has exited");
        let status = lab.router.call("beacon/common/0.1/get_status").ok();
        let ready = xrl::Value::U32(xrl::Status::Ready as u32);
        Ok(status.filter(|status| status.get("status") == Some(&ready)))
    })?;

    let kernel_route = || lab.router.run(&format!("ip route show exact {PREFIX}"));
    lab.router.call(&format!(
        "beacon/beacon/0.1/announce?network:ipv4net={PREFIX}&nexthop:ipv4=10.0.2.3"
    ))?;
    wait_for("its route", || Ok(kernel_route()?.contains("via 10.0.2.3").then_some(())))?;

    lab.router.call("beacon/common/0.1/shutdown")?;
    let status = beacon.wait()?;
    ensure!(status.success(), "it did not shut down cleanly ({status})");
    wait_for("its route to go", || Ok(kernel_route()?.is_empty().then_some(())))?;
    Ok("it builds, and its route is in the kernel for as long as it runs".to_owned())
}
