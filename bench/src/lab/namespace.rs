//! Network namespaces without names, which vanish with their last user however we end.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Weak};

use anyhow::{Context, anyhow, ensure};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

#[derive(Clone)]
pub struct Namespace(Arc<File>);

/// Tells whether a [`Namespace`] is still in use, without keeping it so.
pub(super) struct WeakNamespace(Weak<File>);

impl WeakNamespace {
    pub(super) fn is_in_use(&self) -> bool {
        self.0.strong_count() > 0
    }
}

impl Namespace {
    /// With loopback up, and no waiting for duplicate address detection.
    pub fn new() -> anyhow::Result<Self> {
        let made = std::thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace, which needs root")?;
            anyhow::Ok(File::open("/proc/thread-self/ns/net")?)
        });
        let namespace = Self(Arc::new(made.join().map_err(|_| anyhow!("a thread panicked"))??));
        // A new namespace copies the host's IPv4 settings.
        for setting in [
            "ipv4/conf/all/forwarding",
            "ipv4/conf/all/rp_filter",
            "ipv4/conf/default/rp_filter",
            "ipv6/conf/default/accept_dad",
        ] {
            namespace.set(setting, "0")?;
        }
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// The namespace that this process started in.
    pub(super) fn of_process() -> anyhow::Result<Self> {
        Ok(Self(Arc::new(File::open("/proc/self/ns/net")?)))
    }

    pub(super) fn downgrade(&self) -> WeakNamespace {
        WeakNamespace(Arc::downgrade(&self.0))
    }

    /// A name for it that other programs can open.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `job` on a thread inside. A socket that it opens stays inside.
    pub fn enter<T: Send>(
        &self,
        job: impl FnOnce() -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        let inside = || {
            setns(&*self.0, CloneFlags::CLONE_NEWNET)?;
            job()
        };
        std::thread::scope(|scope| {
            scope.spawn(inside).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Writes a setting below `/proc/sys/net`.
    pub fn set(&self, setting: &str, value: &str) -> anyhow::Result<()> {
        self.enter(|| {
            std::fs::write(format!("/proc/sys/net/{setting}"), value)
                .with_context(|| setting.to_owned())
        })
    }

    /// Reads a file, such as one below `/proc/sys/net` or `/proc/thread-self/net`.
    pub fn read(&self, path: &str) -> anyhow::Result<String> {
        self.enter(|| Ok(std::fs::read_to_string(path)?.trim().to_owned()))
    }

    /// A command that runs inside, and is told to stop if the thread that starts it ends.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, namespace) = (Command::new(program), Arc::clone(&self.0));
        command.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").stdin(Stdio::null());
        let enter = move || {
            setns(&*namespace, CloneFlags::CLONE_NEWNET)?;
            Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGTERM)?)
        };
        // SAFETY: the closure makes two system calls and neither allocates nor locks.
        unsafe { command.pre_exec(enter) };
        command
    }

    /// Runs a command, split at white space, and returns its output. It must succeed.
    pub fn run(&self, line: &str) -> anyhow::Result<String> {
        self.run_with_input(line, "")
    }

    pub fn run_with_input(&self, line: &str, input: &str) -> anyhow::Result<String> {
        let mut words = line.split_whitespace();
        let mut command = self.command(words.next().unwrap_or_default());
        command.args(words).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().with_context(|| format!("cannot run {line}"))?;
        // A command that fails early says why below.
        drop(child.stdin.take().context("no pipe")?.write_all(input.as_bytes()));
        let output = child.wait_with_output()?;
        let [stdout, stderr] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        ensure!(output.status.success(), "{line} failed ({}): {stderr}{stdout}", output.status);
        Ok(stdout)
    }

    /// Runs `ip` commands, one a line.
    pub fn ip(&self, commands: &str) -> anyhow::Result<()> {
        self.run_with_input("ip -batch -", &format!("{commands}\n")).map(drop)
    }
}

pub fn is_running(pid: u32) -> bool {
    // An orphan stays a zombie where nothing reaps it.
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// A child that is stopped, and waited for, when it is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> anyhow::Result<Self> {
        Ok(Self(
            command
                .spawn()
                .with_context(|| format!("cannot run {}", command.get_program().display()))?,
        ))
    }

    pub fn signal(&mut self, signal: Signal) -> anyhow::Result<()> {
        // Once it has been waited for, its id may be another's.
        if self.0.try_wait()?.is_none() {
            kill(Pid::from_raw(self.0.id().cast_signed()), signal)?;
        }
        Ok(())
    }

    pub fn wait(&mut self) -> anyhow::Result<ExitStatus> {
        super::wait_for("a process to exit", || Ok(self.0.try_wait()?))
    }

    pub fn stop(&mut self) -> anyhow::Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.signal(Signal::SIGCONT)?;
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.stop().is_err() {
            drop(self.0.kill());
            drop(self.0.wait());
        }
    }
}
