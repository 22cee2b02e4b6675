//! A running router, and asking it things.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, bail};
use tempfile::TempDir;
use xrl::{Args, Events, Options, TargetSpec};
pub use xrl_interfaces::xdp_v0_1::{GetStatusResults as Status, GetUsageResults as Usage};
use xrl_interfaces::{common_v0_1, rtrmgr_info_v0_1, xdp_v0_1};

use super::{Namespace, Process, wait_for};

impl Namespace {
    /// How many packets the kernel has forwarded, of both families.
    pub fn kernel_forwarded(&self) -> anyhow::Result<u64> {
        let [v4, v6] =
            ["snmp", "snmp6"].map(|file| self.read(&format!("/proc/thread-self/net/{file}")));
        let (v4, v6) = (v4?, v6?);
        let mut rows = v4.lines().map(str::split_whitespace);
        let v4 = rows
            .next()
            .zip(rows.next())
            .and_then(|(names, values)| names.zip(values).find(|pair| pair.0 == "ForwDatagrams"));
        let v6 = v6.lines().find_map(|line| line.strip_prefix("Ip6OutForwDatagrams"));
        let (v4, v6) = v4.zip(v6).context("the kernel's forwarding counters are missing")?;
        Ok(v4.1.parse::<u64>()? + v6.trim().parse::<u64>()?)
    }

    /// Joins the router in here as `spec` for as long as `body` runs.
    pub fn join<T: Send>(
        &self,
        spec: TargetSpec<'_>,
        body: impl AsyncFnOnce(xrl::Router, Events) -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        self.enter(|| {
            xrl::process::block_on(async {
                let (router, events) = xrl::Router::join(&Options::default(), spec).await?;
                body(router, events).await
            })?
        })
    }

    /// Like [`Self::join`], for a caller that offers nothing.
    pub fn ask<T: Send>(
        &self,
        body: impl AsyncFnOnce(&xrl::Router) -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        self.join(TargetSpec::client("lab"), async move |router, _| body(&router).await)
    }

    /// Calls an XRL written as text.
    pub fn call(&self, xrl: &str) -> anyhow::Result<Args> {
        self.ask(async |router| Ok(router.call(&xrl.parse()?).await?))
    }
}

pub struct Router {
    /// First, so that it has stopped before its files go.
    pub process: Process,
    pub namespace: Namespace,
    /// Holds `config.boot`, `log` and `state`.
    pub dir: TempDir,
    programs: PathBuf,
}

impl Router {
    /// Starts the `xorp_rtrmgr` in `programs`, and waits until it has booted.
    pub fn boot(namespace: &Namespace, programs: &Path, config: &str) -> anyhow::Result<Self> {
        Self::boot_with(namespace, programs, config, |_| {})
    }

    /// The lab's configuration and `more`, for a client that is too busy to answer keepalives.
    pub fn boot_for_measuring(
        namespace: &Namespace,
        programs: &Path,
        more: &str,
    ) -> anyhow::Result<Self> {
        Self::boot_with(namespace, programs, &format!("{}{more}", super::CONFIG), |command| {
            command.args(["--keepalive", "3600"]);
        })
    }

    /// `adjust` may add flags or environment variables.
    pub fn boot_with(
        namespace: &Namespace,
        programs: &Path,
        config: &str,
        adjust: impl FnOnce(&mut Command),
    ) -> anyhow::Result<Self> {
        let dir = tempfile::tempdir()?;
        std::fs::write(dir.path().join("config.boot"), config)?;
        let mut command = namespace.command(programs.join("xorp_rtrmgr"));
        command
            .arg("-b")
            .arg(dir.path().join("config.boot"))
            .arg("--state-dir")
            .arg(dir.path().join("state"));
        // In a group of its own, it is stopped by us and not by the terminal's Ctrl-C.
        command
            .stderr(File::options().create(true).append(true).open(dir.path().join("log"))?)
            .process_group(0);
        adjust(&mut command);
        // Under emulation, loading the XDP program can outlast the usual keepalive.
        if let Some(patience) = super::patience()
            && command.get_args().all(|arg| arg != "--keepalive")
        {
            command.args(["--keepalive", &patience.as_secs().max(30).to_string()]);
        }
        let mut router = Self {
            process: Process::spawn(&mut command)?,
            namespace: namespace.clone(),
            dir,
            programs: programs.to_owned(),
        };
        wait_for("the router to boot", || {
            if let Some(status) = router.process.0.try_wait()? {
                bail!("the router did not boot ({status}):\n{}", router.log());
            }
            let status = namespace.ask(async |xrl| {
                Ok(common_v0_1::Client::new(xrl, "rtrmgr").get_status().await?.status)
            });
            Ok(status.ok().filter(|&status| status == xrl::Status::Ready as u32))
        })?;
        Ok(router)
    }

    pub fn config_file(&self) -> PathBuf {
        self.dir.path().join("config.boot")
    }

    /// What all its processes have logged.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
    }

    pub fn status(&self) -> anyhow::Result<Status> {
        self.namespace.ask(async |xrl| Ok(xdp_v0_1::Client::new(xrl, "fea").get_status().await?))
    }

    pub fn usage(&self) -> anyhow::Result<Usage> {
        self.namespace.ask(async |xrl| Ok(xdp_v0_1::Client::new(xrl, "fea").get_usage().await?))
    }

    /// What a command of the shell prints. It must succeed.
    pub fn show(&self, command: &str) -> anyhow::Result<String> {
        self.namespace
            .run_with_input(&format!("{} -e", self.programs.join("xorpsh").display()), command)
    }

    /// Packets by outcome, over all interfaces.
    pub fn counters(&self) -> anyhow::Result<BTreeMap<String, u64>> {
        let all = self
            .namespace
            .ask(async |xrl| Ok(xdp_v0_1::Client::new(xrl, "fea").get_counters().await?))?;
        let mut totals = BTreeMap::new();
        for (outcome, packets) in all.outcomes.into_iter().zip(all.packets) {
            *totals.entry(outcome).or_default() += packets;
        }
        Ok(totals)
    }

    pub fn count(&self, outcome: &str) -> anyhow::Result<u64> {
        Ok(self.counters()?.get(outcome).copied().unwrap_or_default())
    }

    /// The process of each module that has one.
    pub fn pids(&self) -> anyhow::Result<BTreeMap<String, u32>> {
        let all = self.namespace.ask(async |xrl| {
            Ok(rtrmgr_info_v0_1::Client::new(xrl, "rtrmgr").get_modules().await?)
        })?;
        Ok(all.names.into_iter().zip(all.pids).filter(|(_, pid)| *pid != 0).collect())
    }

    pub fn kernel_forwarded(&self) -> anyhow::Result<u64> {
        self.namespace.kernel_forwarded()
    }
}
