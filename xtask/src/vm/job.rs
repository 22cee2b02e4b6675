//! The program that a guest runs, with what it can see of this machine.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::options::{Options, Work, number};
use crate::shell::{Result, project_dir, target_dir};

/// Variables whose names start so go into the guest.
const VARIABLE_PREFIXES: [&str; 2] = ["LAB_", "XORPEDO_"];
/// So do these, which name XORP's files for the tests.
const PATH_VARIABLES: [&str; 2] = ["XORP_SOURCE", "XORP_WIRE"];
/// The guest has these directories of its own, and no share may hide one.
const GUESTS_OWN: [&str; 7] = ["/dev", "/guest", "/proc", "/run", "/sys", "/tmp", "/var/lib"];

pub(super) struct Job {
    pub(super) program: PathBuf,
    pub(super) args: Vec<OsString>,
    pub(super) environment: BTreeMap<OsString, OsString>,
    /// How long it may print nothing before it counts as hung.
    pub(super) timeout: Duration,
    shared: BTreeSet<PathBuf>,
}

/// A file or directory that the guest reads at the same path as this machine does.
pub(super) struct Share<'a> {
    /// The name that QEMU and the guest know it by.
    pub(super) tag: String,
    pub(super) path: &'a Path,
    /// The directory that QEMU serves: `path` itself, or for a file the one that holds it.
    pub(super) export: &'a Path,
}

impl Job {
    pub(super) fn new(program: PathBuf, options: &Options) -> Result<Self> {
        let patience = match (std::env::var_os("LAB_PATIENCE"), &options.work) {
            (Some(seconds), _) => number("LAB_PATIENCE", &seconds)?,
            (None, Work::Tests { .. }) => 300,
            (None, Work::Demo { .. }) => 900,
        };
        // A wait that runs out of patience must have the time to report it.
        let usual_timeout = Duration::from_secs(u64::from(patience).max(180) * 4);
        let mut job = Self {
            program,
            args: Vec::new(),
            environment: [("LAB_PATIENCE".into(), patience.to_string().into())].into(),
            timeout: options.timeout.unwrap_or(usual_timeout),
            shared: BTreeSet::new(),
        };

        let always = ["/usr".into(), "/etc".into(), project_dir().into(), target_dir()];
        for path in always.iter().chain(&options.shares) {
            job.share(path)?;
        }
        for (name, value) in std::env::vars_os() {
            job.pass_variable(name, value)?;
        }
        Ok(job)
    }

    /// Passes a variable on if it is one of ours, and shares the path that it names, if any.
    fn pass_variable(&mut self, name: OsString, mut value: OsString) -> Result {
        let text = name.to_string_lossy();
        let is_path = PATH_VARIABLES.contains(&&*text);
        if is_path || VARIABLE_PREFIXES.iter().any(|prefix| text.starts_with(prefix)) {
            let path = Path::new(&value);
            if (is_path || path.is_absolute()) && path.exists() {
                value = self.share(path).map_err(|error| format!("{text}: {error}"))?.into();
            }
            self.environment.insert(name, value);
        }
        Ok(())
    }

    /// Lets the guest read a file or directory, and returns its path there.
    pub(super) fn share(&mut self, path: &Path) -> Result<PathBuf> {
        let path = path.canonicalize().map_err(|error| format!("{}: {error}", path.display()))?;
        if let Some(own) = GUESTS_OWN.iter().find(|own| Path::new(own).starts_with(&path)) {
            return Err(format!(
                "sharing {} would hide the guest's own {own}; name something below it",
                path.display()
            )
            .into());
        }
        self.shared.insert(path.clone());
        Ok(path)
    }

    /// What is shared, leaving out whatever lies within another share.
    pub(super) fn shares(&self) -> impl Iterator<Item = Share<'_>> {
        let is_outermost =
            |path: &&PathBuf| !path.ancestors().skip(1).any(|above| self.shared.contains(above));
        self.shared.iter().filter(is_outermost).enumerate().map(|(number, path)| Share {
            tag: format!("share{number}"),
            path,
            export: path.parent().filter(|_| !path.is_dir()).unwrap_or(path),
        })
    }
}
