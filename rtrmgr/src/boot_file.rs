//! The file that the router boots from: reading it, saving to it, and comparing it with what runs.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use rtrmgr_config::{Config, Detail, Diagnostic, Diagnostics, Place, Templates};

use crate::flags::Flags;
use crate::{files, history, sources, warnings};

/// The error for a file without any statement, which an editor or a full disk may have left.
pub(crate) fn refusal_of_empty(name: &str, remedy: &str) -> anyhow::Error {
    anyhow!(
        "{name}: the file has no statement, and would erase the whole configuration\n  help: {remedy}"
    )
}

/// Reads the file for a boot or for `--check`, and returns it with all its warnings.
pub(crate) fn read_at_start(
    templates: &Templates,
    flags: &Flags,
) -> anyhow::Result<(Config, Diagnostics)> {
    let path = flags.config_file();
    let name = path.to_string_lossy();
    let (config, mut found) = sources::read_config(templates, &path)?;
    let mut more = warnings::of_change(templates, &Config::default(), &config);

    if config.is_empty() && !flags.force {
        if let Some(dir) = flags.state_dir().filter(|dir| history::last_commit_has_statements(dir))
        {
            let commits = dir.join("commits");
            let remedy =
                format!("restore it from the last file in {}, or use --force", commits.display());
            return Err(refusal_of_empty(&name, &remedy));
        }
        more.0.push(Diagnostic::new(Place::default(), "the file has no statement"));
    }
    let is_public = path.metadata().is_ok_and(|file| file.is_file() && file.mode() & 0o004 != 0);
    if is_public && config.has_secrets(templates) {
        let warning = Diagnostic::new(Place::default(), "every user may read the passwords in it");
        more.0.push(warning.help("run \"chmod o= FILE\""));
    }
    found.0.extend(more.in_file(&name).0);
    Ok((config, found))
}

/// Writes a configuration to a file. Returns whether the file had to be closed to other users.
pub(crate) fn save(
    templates: &Templates,
    config: &Config,
    detail: Detail,
    path: &Path,
) -> io::Result<bool> {
    const OTHERS: u32 = 0o007;
    let forbidden =
        if detail != Detail::Public && config.has_secrets(templates) { OTHERS } else { 0 };
    let was_open = path.metadata().is_ok_and(|old| old.mode() & forbidden != 0);
    files::replace(path, config.render(templates, detail).as_bytes(), 0o640, forbidden)?;
    Ok(was_open)
}

/// How the boot file compares with the running configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Comparison {
    Same,
    Different,
    /// It cannot be read, or has errors.
    Unusable,
}

impl Comparison {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Same => "same",
            Self::Different => "different",
            Self::Unusable => "unusable",
        }
    }
}

/// Tells one version of a file from the next.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp {
    inode: u64,
    bytes: u64,
    changed: (i64, i64),
}

impl Stamp {
    fn of(file: &Metadata) -> Self {
        Self { inode: file.ino(), bytes: file.len(), changed: (file.ctime(), file.ctime_nsec()) }
    }
}

/// The boot file, and what it was last seen to hold. Its methods block.
pub(crate) struct BootFile {
    path: PathBuf,
    /// Without a configuration, that version of the file has errors.
    seen: Option<(Stamp, Option<Config>)>,
    /// Why the last commit is not in the file, if it was to be.
    pub save_error: String,
}

impl BootFile {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self { path, seen: None, save_error: String::new() }
    }

    pub(crate) fn save(&mut self, templates: &Templates, config: &Config) {
        // The operator has named this path, so a symbolic link in it is meant.
        let path = self.path.canonicalize().unwrap_or_else(|_| self.path.clone());
        match save(templates, config, Detail::Visible, &path) {
            Ok(_) => {
                self.seen =
                    path.metadata().ok().map(|file| (Stamp::of(&file), Some(config.clone())));
                self.save_error.clear();
            }
            Err(error) => {
                self.save_error = format!("cannot save the commit to {}: {error}", path.display());
                tracing::error!("{}", self.save_error);
            }
        }
    }

    pub(crate) fn compare(&mut self, templates: &Templates, running: &Config) -> Comparison {
        let file = self.path.metadata().ok().filter(Metadata::is_file);
        let Some(stamp) = file.as_ref().map(Stamp::of) else { return Comparison::Unusable };
        if self.seen.as_ref().is_none_or(|seen| seen.0 != stamp) {
            let read = sources::read_config(templates, &self.path);
            self.seen = Some((stamp, read.ok().map(|read| read.0)));
        }
        match self.seen.as_mut().and_then(|seen| seen.1.as_mut()) {
            None => Comparison::Unusable,
            Some(saved) if saved.looks_like(running, templates) => {
                // Sharing its nodes saves memory, and makes the next comparison quick.
                *saved = running.clone();
                self.save_error.clear();
                Comparison::Same
            }
            Some(_) => Comparison::Different,
        }
    }
}
