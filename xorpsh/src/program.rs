//! Running the program behind an operational command. No shell is involved.

use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use xrl::process::FinderFlags;

use crate::interrupt::{self, Interrupted};
use crate::output::{AlreadyReported, Output};

/// How long a program may take over its last words after Ctrl-C.
const GRACE: Duration = Duration::from_secs(1);
/// A longer line is broken.
const LINE_BYTES: usize = 1 << 20;

pub(crate) struct Programs {
    pub dirs: Vec<PathBuf>,
    pub finder: std::net::SocketAddr,
}

/// A program that does not outlive its command.
struct Running {
    child: Child,
    interrupted: Option<Instant>,
}

impl Drop for Running {
    fn drop(&mut self) {
        // Both fail only if it has ended.
        let _ = (self.child.kill(), self.child.wait());
    }
}

impl Running {
    /// Passes Ctrl-C on, and fails if the program has ignored it.
    fn forward_interrupt(&mut self) -> anyhow::Result<()> {
        if interrupt::check().is_err() && self.interrupted.is_none() {
            self.interrupted = Some(Instant::now());
            // The terminal has told it already, unless the signal was sent to us alone.
            let _ = kill(Pid::from_raw(self.child.id().cast_signed()), Signal::SIGINT);
        }
        anyhow::ensure!(self.interrupted.is_none_or(|at| at.elapsed() < GRACE), Interrupted);
        Ok(())
    }

    fn relay(&mut self, mut pipe: ChildStdout, out: &mut Output) -> anyhow::Result<()> {
        let (mut chunk, mut unfinished) = (vec![0; 32 << 10], Vec::new());
        loop {
            self.forward_interrupt()?;
            let waited = &mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)];
            if poll(waited, PollTimeout::try_from(interrupt::POLL)?) != Ok(1) {
                continue;
            }
            let count = pipe.read(&mut chunk)?;
            unfinished.extend_from_slice(&chunk[..count]);
            let whole = match unfinished.iter().rposition(|&byte| byte == b'\n') {
                _ if count == 0 || unfinished.len() > LINE_BYTES => unfinished.len(),
                last => last.map_or(0, |at| at + 1),
            };
            String::from_utf8_lossy(&unfinished[..whole])
                .lines()
                .try_for_each(|line| out.line(line))?;
            unfinished.drain(..whole);
            out.flush()?;
            if count == 0 {
                return Ok(());
            }
        }
    }
}

impl Programs {
    pub(crate) fn run(&self, arguments: &[String], out: &mut Output) -> anyhow::Result<()> {
        let (name, arguments) = arguments.split_first().context("the command has no program")?;
        let path = self.dirs.iter().map(|dir| dir.join(name)).find(|path| path.is_file());
        let mut command = Command::new(path.with_context(|| format!("{name} is not installed"))?);
        command.args(arguments).stdin(Stdio::null()).stdout(Stdio::piped());
        command.env(FinderFlags::HOST_VARIABLE, self.finder.ip().to_string());
        command.env(FinderFlags::PORT_VARIABLE, self.finder.port().to_string());
        let mut child = command.spawn().with_context(|| format!("cannot run {name}"))?;
        let pipe = child.stdout.take().context("no pipe")?;
        let mut running = Running { child, interrupted: None };
        running.relay(pipe, out)?;
        let status = loop {
            running.forward_interrupt()?;
            match running.child.try_wait()? {
                Some(status) => break status,
                None => std::thread::sleep(Duration::from_millis(1)),
            }
        };
        match (running.interrupted, status.signal()) {
            (Some(_), _) => Err(Interrupted.into()),
            (_, Some(_)) => bail!("{name} ended with {status}"),
            _ if status.success() => Ok(()),
            _ => Err(AlreadyReported.into()),
        }
    }
}
