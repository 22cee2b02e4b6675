//! BIRD, as a rival and as a peer.

use std::process::Stdio;

use anyhow::ensure;

use super::{Namespace, Process, wait_for};

/// Debian's `bird2`, with its files in a directory of its own.
pub struct Bird {
    pub process: Process,
    namespace: Namespace,
    dir: tempfile::TempDir,
}

impl Bird {
    /// Waits until it takes commands.
    pub fn start(namespace: &Namespace, config: &str) -> anyhow::Result<Self> {
        let dir = tempfile::tempdir()?;
        std::fs::write(
            dir.path().join("bird.conf"),
            format!("log stderr all;\nprotocol device {{}}\n{config}"),
        )?;
        let mut command = namespace.command("bird");
        command
            .current_dir(&dir)
            .args(["-f", "-c", "bird.conf", "-s", "control"])
            .stdout(Stdio::null());
        let process =
            Process::spawn(command.stderr(std::fs::File::create(dir.path().join("log"))?))?;
        let mut bird = Self { process, namespace: namespace.clone(), dir };
        wait_for("BIRD to start", || {
            ensure!(bird.process.0.try_wait()?.is_none(), "BIRD did not start:\n{}", bird.log());
            Ok(bird.ask("show status").ok())
        })?;
        Ok(bird)
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
    }

    pub fn ask(&self, command: &str) -> anyhow::Result<String> {
        self.namespace
            .run(&format!("birdc -s {} {command}", self.dir.path().join("control").display()))
    }
}
