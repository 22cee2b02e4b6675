//! FRR's daemons in a namespace.

use std::process::Stdio;

use tempfile::TempDir;

use super::{Namespace, Process, wait_for};

pub struct Frr {
    /// The daemons in the order in which they were named, and then zebra.
    pub daemons: Vec<Process>,
    namespace: Namespace,
    dir: TempDir,
}

impl Frr {
    /// Starts zebra, and then each named daemon with its configuration.
    pub fn start(namespace: &Namespace, daemons: &[(&str, &str)]) -> anyhow::Result<Self> {
        let dir = tempfile::tempdir()?;
        let path = dir.path().display();
        namespace.run(&format!("chown frr:frr {path}"))?;
        let start = |name: &str, config: &str, socket: &str| {
            std::fs::write(format!("{path}/{name}.conf"), format!("{config}\n"))?;
            let mut flags = format!(
                "-P 0 -f {path}/{name}.conf -i {path}/{name}.pid -z {path}/api --vty_socket {path}"
            );
            if name == "bfdd" {
                flags = format!("{flags} --bfdctl {path}/bfd");
            }
            let mut command = namespace.command(format!("/usr/lib/frr/{name}"));
            let process = Process::spawn(
                command.args(flags.split(' ')).stdout(Stdio::null()).stderr(Stdio::null()),
            )?;
            wait_for(name, || Ok(dir.path().join(socket).exists().then_some(()))).map(|()| process)
        };

        let zebra = start("zebra", "", "api")?;
        let started =
            daemons.iter().map(|(name, config)| start(name, config, &format!("{name}.vty")));
        let daemons = started.chain([Ok(zebra)]).collect::<anyhow::Result<_>>()?;
        Ok(Self { daemons, namespace: namespace.clone(), dir })
    }

    /// Runs commands of vtysh, one on each line.
    pub fn ask(&self, commands: &str) -> anyhow::Result<String> {
        let mut vtysh = self.namespace.command("vtysh");
        let output =
            vtysh.arg("--vty_socket").arg(self.dir.path()).args(["-c", commands]).output()?;
        Ok(String::from_utf8(output.stdout)?)
    }
}
