//! A directory for one run's files, so that several guests can run at once.

use std::fs;
use std::path::PathBuf;

use crate::shell::{Result, target_dir};

/// The directory is removed when this is dropped.
pub(super) struct Scratch(PathBuf);

impl Scratch {
    pub(super) fn new() -> Result<Self> {
        let dir = target_dir().join(format!("vm/scratch/{}", std::process::id()));
        // An interrupted run with the same process id may have left it.
        drop(fs::remove_dir_all(&dir));
        fs::create_dir_all(&dir)?;
        Ok(Self(dir))
    }

    pub(super) fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        drop(fs::remove_dir_all(&self.0));
    }
}
