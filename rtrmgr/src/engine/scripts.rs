//! Running the scripts of `program` actions.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, bail};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::flags::Flags;

/// Of each of a program's two outputs.
const OUTPUT_BYTES: u64 = 16 << 20;

pub(super) struct Scripts {
    search_path: OsString,
    directory: Option<PathBuf>,
}

/// Kills a program and all that it has started, if it is given up before it has ended.
struct ProcessGroupGuard(Option<u32>);

impl Drop for ProcessGroupGuard {
    fn drop(&mut self) {
        if let Some(pid) = self.0 {
            let _ = killpg(Pid::from_raw(pid.cast_signed()), Signal::SIGKILL);
        }
    }
}

async fn capture(pipe: Option<impl AsyncRead + Unpin>) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    if pipe.context("no pipe")?.take(OUTPUT_BYTES + 1).read_to_end(&mut bytes).await? as u64
        > OUTPUT_BYTES
    {
        bail!("the program wrote more than {} MiB", OUTPUT_BYTES >> 20);
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

impl Scripts {
    pub(super) fn new(flags: &Flags) -> Self {
        let inherited =
            std::env::var_os("PATH").unwrap_or_else(|| "/usr/sbin:/usr/bin:/sbin:/bin".into());
        let dirs = flags
            .commands
            .iter()
            .filter_map(|dir| std::path::absolute(dir).ok())
            .chain(std::env::split_paths(&inherited));
        let search_path = std::env::join_paths(dirs).unwrap_or(inherited.clone());
        Self { search_path, directory: flags.root.clone() }
    }

    /// Returns what the script wrote to stdout and stderr.
    pub(super) async fn run(
        &self,
        script: &str,
        parameters: &[String],
    ) -> anyhow::Result<(String, String)> {
        let mut command = tokio::process::Command::new("/bin/sh");
        command
            .args(["-c", script, "sh"])
            .args(parameters)
            .env("PATH", &self.search_path)
            .env_remove(crate::daemon::MARK)
            .env_remove(crate::notify::SOCKET);
        command.current_dir(self.directory.as_deref().unwrap_or(".".as_ref())).process_group(0);
        let mut process = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .context("cannot run the program")?;
        let mut group = ProcessGroupGuard(process.id());
        let (stdout, stderr) =
            tokio::try_join!(capture(process.stdout.take()), capture(process.stderr.take()))?;
        let status = process.wait().await?;
        group.0 = None;
        if !status.success() {
            let message = stderr.trim();
            bail!(
                "the program failed ({status}){}{}",
                if message.is_empty() { "" } else { ": " },
                &message[..message.floor_char_boundary(2000)]
            );
        }
        Ok((stdout, stderr))
    }
}
