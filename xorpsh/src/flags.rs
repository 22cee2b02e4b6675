//! The command line, and the `.cmds` files that it points to.

use std::path::{Path, PathBuf};

use anyhow::Context;
use rtrmgr_config::operational::{self, Command};
use rtrmgr_config::{BUILT_IN_COMMANDS, decode};
use xrl::process::FinderFlags;

/// Shows and configures the running router
#[derive(clap::Parser)]
#[command(name = "xorpsh", version, after_help = AFTER_HELP)]
pub(crate) struct Flags {
    /// Run this command instead of reading standard input (repeatable)
    #[arg(short, long = "command", value_name = "COMMAND")]
    pub commands: Vec<String>,
    /// Exit at once when there is no router, instead of waiting for one
    #[arg(short, long)]
    pub exit_without_router: bool,
    /// Also offer the commands of the .cmds files in this directory
    #[arg(short, long, value_name = "DIR")]
    templates: Option<PathBuf>,
    /// The top of a XORP-style tree with .cmds files and their programs
    #[arg(long, value_name = "DIR", env = "XORP_ROOT")]
    root: Option<PathBuf>,
    #[command(flatten)]
    pub finder: FinderFlags,
}

const AFTER_HELP: &str = "Example:
  xorpsh -c configure -c 'set protocols static route 192.0.2.0/24 next-hop 10.0.2.2' -c commit

A script stops at its first error, with exit status 1.";

fn read_dir(dir: &Path) -> anyhow::Result<Vec<(String, String)>> {
    let entries = std::fs::read_dir(dir).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let entries = entries.with_context(|| format!("cannot read {}", dir.display()))?;
    let mut paths: Vec<_> = entries.iter().map(std::fs::DirEntry::path).collect();
    paths.retain(|path| path.extension().is_some_and(|kind| kind == "cmds"));
    paths.sort();
    let read = |path: &PathBuf| {
        let name = path.display().to_string();
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {name}"))?;
        let text = decode(&bytes).map_err(|error| error.in_file(&name))?;
        Ok((name, text))
    };
    paths.iter().map(read).collect()
}

impl Flags {
    /// Of two commands with the same words the first counts, so the built-in ones come last.
    pub(crate) fn operational_commands(&self) -> anyhow::Result<Vec<Command>> {
        let in_root = || {
            let dirs = ["share/xorp/templates", "etc/templates"];
            dirs.iter()
                .filter_map(|dir| Some(self.root.as_ref()?.join(dir)))
                .find(|dir| dir.exists())
        };
        let given = self.templates.clone().or_else(in_root).map(|dir| read_dir(&dir));
        let given = given.transpose()?.unwrap_or_default();
        let mut commands = Vec::new();
        for (name, text) in
            given.iter().map(|file| (&*file.0, &*file.1)).chain(BUILT_IN_COMMANDS.iter().copied())
        {
            commands.extend(operational::parse(text).map_err(|error| error.in_file(name))?);
        }
        Ok(commands)
    }

    /// Where to look for a command's program, in order.
    pub(crate) fn program_dirs(&self) -> Vec<PathBuf> {
        let in_root = self.root.iter().flat_map(|root| [root.join("lib/xorp/bin"), root.clone()]);
        let beside = std::env::current_exe().ok().and_then(|own| own.parent().map(Path::to_owned));
        let path = std::env::var_os("PATH").unwrap_or_default();
        let usual = ["/usr/bin", "/usr/sbin", "/bin", "/sbin"].map(PathBuf::from);
        let searched = std::env::split_paths(&path).filter(|dir| dir.is_absolute());
        in_root.chain(beside).chain(searched).chain(usual).collect()
    }
}
