//! The last commits, in memory and on disk.
//!
//! Each is one file: a comment line that describes the commit, then the whole configuration.

use std::collections::VecDeque;
use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use jiff::Timestamp;
use rtrmgr_config::{Config, Detail, Templates};
use serde_json::json;
use xrl::process::Namespace;

use crate::files;

const KEPT: usize = 50;
const HEADER: &str = "# xorpedo-commit ";
const FORMAT: u64 = 1;

/// Who made a commit, when and why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CommitRecord {
    pub user: String,
    pub time: Timestamp,
    pub comment: String,
}

impl CommitRecord {
    fn header(&self) -> String {
        let Self { user, time, comment } = self;
        format!(
            "{HEADER}{}\n",
            json!({ "format": FORMAT, "user": user, "time": format!("{time:.0}"), "comment": comment })
        )
    }

    fn read(path: &Path) -> Option<Self> {
        let line = BufReader::new(File::open(path).ok()?).lines().next()?.ok()?;
        let fields: serde_json::Value = serde_json::from_str(line.strip_prefix(HEADER)?).ok()?;
        let text = |name: &str| fields[name].as_str().filter(|_| fields["format"] == FORMAT);
        Some(Self {
            user: text("user")?.into(),
            time: text("time")?.parse().ok()?,
            comment: text("comment")?.into(),
        })
    }
}

/// Counts commits, and names their files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CommitNumber(u64);

struct Entry {
    serial: CommitNumber,
    record: CommitRecord,
    /// Kept until it is safely on disk.
    config: Option<Config>,
}

pub(crate) struct History {
    templates: Arc<Templates>,
    /// Nothing keeps the history in memory only.
    dir: Option<PathBuf>,
    /// The latest first.
    entries: VecDeque<Entry>,
    last: CommitNumber,
    /// The last that was handed out to be written.
    attempted: CommitNumber,
}

/// Routers in different network namespaces must not share a history. A namespace other than the
/// system's own does not outlive a reboot.
pub(crate) fn default_dir() -> io::Result<PathBuf> {
    let namespace =
        |process: &str| fs::metadata(format!("/proc/{process}/ns/net")).map(|found| found.ino());
    if namespace("1").ok() == Some(namespace("self")?) {
        return Ok("/var/lib/xorpedo".into());
    }
    Ok(Namespace::current()?.runtime_dir())
}

fn file(dir: &Path, serial: CommitNumber) -> PathBuf {
    dir.join(format!("{:08}.conf", serial.0))
}

/// The commits' files, oldest first.
fn serials(dir: &Path) -> Vec<CommitNumber> {
    let names = fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.file_name());
    let mut serials: Vec<_> = names
        .filter_map(|name| name.to_str()?.strip_suffix(".conf")?.parse().ok().map(CommitNumber))
        .collect();
    serials.sort();
    serials
}

/// Whether the last commit that is kept in `state_dir` has any statement.
pub(crate) fn last_commit_has_statements(state_dir: &Path) -> bool {
    let dir = state_dir.join("commits");
    let last = serials(&dir).pop().and_then(|serial| File::open(file(&dir, serial)).ok());
    last.is_some_and(|last| BufReader::new(last).lines().nth(1).is_some())
}

impl History {
    /// Writes nothing until there is a commit.
    pub(crate) fn open(templates: Arc<Templates>, state_dir: Option<&Path>) -> Self {
        let dir = state_dir.map(|dir| dir.join("commits"));
        let mut history = Self {
            templates,
            dir,
            entries: VecDeque::new(),
            last: CommitNumber(0),
            attempted: CommitNumber(0),
        };
        let Some(dir) = &history.dir else { return history };
        for serial in serials(dir) {
            history.last = serial;
            if let Some(record) = CommitRecord::read(&file(dir, serial)) {
                history.entries.push_front(Entry { serial, record, config: None });
            } else {
                tracing::warn!(
                    "{} is not a commit that this version can read",
                    file(dir, serial).display()
                );
            }
        }
        history.entries.truncate(KEPT);
        history
    }

    /// The latest first.
    pub(crate) fn records(&self) -> impl Iterator<Item = &CommitRecord> {
        self.entries.iter().map(|entry| &entry.record)
    }

    pub(crate) fn push(&mut self, record: CommitRecord, config: Config) {
        self.last = CommitNumber(self.last.0.saturating_add(1));
        self.entries.push_front(Entry { serial: self.last, record, config: Some(config) });
        self.entries.truncate(KEPT);
    }

    /// A job that fetches the configuration from `index` commits ago.
    pub(crate) fn reader(
        &self,
        index: usize,
    ) -> anyhow::Result<impl FnOnce() -> anyhow::Result<Config> + use<>> {
        let count = self.entries.len();
        let entry = self.entries.get(index).with_context(|| {
            format!("there is no commit {index}; {count} are kept, counted from 0")
        })?;
        let (config, templates) = (entry.config.clone(), Arc::clone(&self.templates));
        let path = file(self.dir.as_deref().unwrap_or(Path::new("")), entry.serial);
        Ok(move || config.map_or_else(|| Ok(crate::sources::read_config(&templates, &path)?.0), Ok))
    }

    /// A job that writes the oldest commit that is not on disk, if there is one.
    pub(crate) fn writer(
        &mut self,
    ) -> Option<impl FnOnce() -> anyhow::Result<CommitNumber> + use<>> {
        let entry = self
            .entries
            .iter()
            .rfind(|entry| entry.serial > self.attempted && entry.config.is_some())?;
        let (dir, config, serial) = (self.dir.clone()?, entry.config.clone()?, entry.serial);
        let (header, templates) = (entry.record.header(), Arc::clone(&self.templates));
        self.attempted = serial;
        Some(move || {
            let text = header + &config.render(&templates, Detail::Exact);
            let write = || {
                fs::create_dir_all(dir.parent().unwrap_or(&dir))?;
                DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
                files::replace(&file(&dir, serial), text.as_bytes(), 0o600, 0)?;
                serials(&dir)
                    .iter()
                    .rev()
                    .skip(KEPT)
                    .try_for_each(|&old| fs::remove_file(file(&dir, old)))
            };
            write()
                .with_context(|| format!("cannot keep the commit in {}", dir.display()))
                .map(|()| serial)
        })
    }

    pub(crate) fn written(&mut self, serial: CommitNumber) {
        for entry in self.entries.iter_mut().filter(|entry| entry.serial == serial) {
            entry.config = None;
        }
    }
}
