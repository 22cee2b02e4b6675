//! How the host was before the FEA changed it, in files that a successor finds after a crash.
//!
//! A file has a line of words for each thing that is changed. Readers skip what they do not know.

use std::path::PathBuf;
use std::{fs, io};

use xrl::process::Namespace;

#[derive(Clone, Copy)]
pub(crate) struct StateFile(pub &'static str);

impl StateFile {
    fn path(self) -> io::Result<PathBuf> {
        Ok(Namespace::current()?.runtime_dir().join(self.0))
    }

    pub(crate) fn read(self) -> String {
        self.path().and_then(fs::read_to_string).unwrap_or_default()
    }

    /// An empty text removes the file. Without the file the router still works, so a failure only warns.
    pub(crate) fn write(self, text: &str) {
        let write = |path: PathBuf| {
            let (dir, draft) = (path.with_file_name(""), path.with_extension("new"));
            if text.is_empty() {
                drop(fs::remove_file(&path).and_then(|()| fs::remove_dir(dir)));
                return Ok(());
            }
            fs::create_dir_all(dir)?;
            fs::write(&draft, text)?;
            fs::rename(draft, path)
        };
        if let Err(error) = self.path().and_then(write) {
            tracing::warn!(%error, "cannot note the original settings, so a crash would lose them");
        }
    }
}
