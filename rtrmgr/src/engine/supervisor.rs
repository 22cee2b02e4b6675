//! The modules' processes.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::Context;
use futures_util::future::select_all;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::process::{Child, Command};
use xrl::finder::Finder;
use xrl::process::FinderFlags;

use crate::flags::Flags;

pub(crate) struct Supervisor {
    /// Before a program that keeps dying is started again.
    pub max_backoff: Duration,
    dirs: Vec<PathBuf>,
    environment: Vec<(&'static str, String)>,
    /// By the path that the templates give.
    processes: BTreeMap<String, Child>,
}

fn describe(status: std::io::Result<ExitStatus>) -> String {
    match status.map(|status| {
        (status.code(), status.signal().and_then(|signal| Signal::try_from(signal).ok()))
    }) {
        Ok((Some(code), _)) => format!("exited with status {code}"),
        Ok((_, Some(signal))) => format!("was killed by {signal}"),
        _ => "ended".to_owned(),
    }
}

impl Supervisor {
    pub(crate) fn new(flags: &Flags, finder: &Finder) -> Self {
        let mut environment = vec![
            (FinderFlags::HOST_VARIABLE, finder.address().ip().to_string()),
            (FinderFlags::PORT_VARIABLE, finder.address().port().to_string()),
        ];
        environment.extend(
            flags
                .client_address()
                .map(|address| (FinderFlags::LISTEN_VARIABLE, address.to_string())),
        );
        environment.extend(flags.logging().environment());
        Self {
            max_backoff: flags.max_backoff,
            dirs: flags.module_dirs(),
            environment,
            processes: BTreeMap::new(),
        }
    }

    /// Starts a program unless it is running. Returns its process id.
    pub(super) fn start(&mut self, program: &str) -> anyhow::Result<u32> {
        if !self.has(program) {
            let path = self
                .dirs
                .iter()
                .map(|dir| dir.join(program))
                .find(|path| path.is_file())
                .with_context(|| {
                    let dirs: Vec<_> =
                        self.dirs.iter().map(|dir| dir.display().to_string()).collect();
                    format!(
                        "there is no program {program} in {}; -m names another directory",
                        dirs.join(" or ")
                    )
                })?;
            let mut command = Command::new(&path);
            command
                .envs(self.environment.clone())
                .env_remove(crate::daemon::MARK)
                .env_remove(crate::notify::SOCKET);
            // In a group of its own it does not get the terminal's Ctrl-C, and so stops in order.
            command.stdin(Stdio::null()).stdout(std::io::stderr()).process_group(0);
            let process =
                command.spawn().with_context(|| format!("cannot run {}", path.display()))?;
            self.processes.insert(program.to_owned(), process);
        }
        self.processes.get(program).and_then(Child::id).context("it has exited")
    }

    pub(super) fn has(&self, program: &str) -> bool {
        self.processes.contains_key(program)
    }

    /// Signals a program and whatever it has started.
    pub(super) fn signal(&self, program: &str, signal: Signal) {
        if let Some(pid) = self.processes.get(program).and_then(Child::id) {
            // It fails only for a process that has just exited.
            let _ = killpg(Pid::from_raw(pid.cast_signed()), signal);
        }
    }

    /// How a program has ended, if it does so within `limit`.
    pub(super) async fn exited(&mut self, program: &str, limit: Duration) -> Option<String> {
        let Some(process) = self.processes.get_mut(program) else {
            return Some("has ended".to_owned());
        };
        let status = tokio::time::timeout(limit, process.wait()).await.ok()?;
        self.processes.remove(program);
        Some(describe(status))
    }

    /// Waits until any program ends. Safe to use in `select!`.
    pub(super) async fn next_exit(&mut self) -> (String, String) {
        if self.processes.is_empty() {
            return std::future::pending().await;
        }
        let waits = self
            .processes
            .iter_mut()
            .map(|(program, process)| Box::pin(async { (program.clone(), process.wait().await) }));
        let ((program, status), ..) = select_all(waits).await;
        self.processes.remove(&program);
        (program, describe(status))
    }
}
