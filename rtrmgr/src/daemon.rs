//! Running in the background.
//!
//! The command starts a copy of itself, and waits to hear through the copy's standard output how
//! the boot went. So a failed boot still fails the command.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use anyhow::Context;

/// Set in the copy's environment.
pub(crate) const MARK: &str = "XORPEDO_DAEMON";
const BOOTED: &str = "booted\n";

/// Whether this is the copy, which then leaves its terminal.
pub(crate) fn is_daemon() -> bool {
    let is_copy = std::env::var_os(MARK).is_some();
    if is_copy {
        // It fails only if that is done already.
        let _ = nix::unistd::setsid();
    }
    is_copy
}

pub(crate) fn launch() -> ExitCode {
    let launch = || {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(std::env::args_os().skip(1)).env(MARK, "1");
        let mut copy =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let mut report = BufReader::new(copy.stdout.take().context("no pipe")?);
        let mut text = String::new();
        report.read_line(&mut text)?;
        if text == BOOTED {
            return Ok(());
        }
        report.read_to_string(&mut text)?;
        anyhow::bail!("{}the router did not start ({})", text, copy.wait()?)
    };
    launch().map_or_else(
        |error| {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn report(text: &str) {
    if std::env::var_os(MARK).is_some() {
        // After the boot nobody listens any more.
        let _ = std::io::stdout().write_all(text.as_bytes());
    }
}

pub(crate) fn report_booted() {
    report(BOOTED);
}

pub(crate) fn report_failure(error: &anyhow::Error) {
    report(&format!("{error:#}\n"));
}

/// A file with our process id, for as long as we run.
pub(crate) struct PidFile(PathBuf);

impl PidFile {
    pub(crate) fn write(path: &Path) -> anyhow::Result<Self> {
        crate::files::replace(path, format!("{}\n", std::process::id()).as_bytes(), 0o644, 0)
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self(path.to_owned()))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}
