//! Compiles `.xif` (interface) and `.tgt` (target) files to Rust.
//!
//! In a build script:
//!
//! ```no_run
//! fn main() -> Result<(), xrl_gen::Error> {
//!     xrl_gen::Generator::new().build_script(["greeter.tgt"], "stubs.rs")
//! }
//! ```
//!
//! The crate then holds `include!(concat!(env!("OUT_DIR"), "/stubs.rs"));` and depends on `xrl`.

mod lexer;
mod listing;
pub mod model;
mod parser;
mod rust;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use model::Specification;

/// A line of an input file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub file: PathBuf,
    pub line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file.display(), self.line)
    }
}

#[derive(thiserror::Error)]
pub enum Error {
    #[error("{0}: {1}")]
    Invalid(Place, String),
    #[error("{}: {}", .0.display(), .1)]
    Io(PathBuf, io::Error),
    #[error("the generated code does not parse: {0}")]
    Generated(#[from] syn::Error),
}

/// As `Display`, since this is what a build script's `main` prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Place {
    fn error(&self, cause: impl fmt::Display) -> Error {
        Error::Invalid(self.clone(), cause.to_string())
    }
}

/// The preprocessor's settings.
#[derive(Clone, Debug)]
pub struct Generator {
    /// Where `#include` looks after the including file's own directory.
    pub include_dirs: Vec<PathBuf>,
    /// The names for which `#ifdef` holds. `HAVE_IPV6` is there from the start.
    pub defines: BTreeSet<String>,
}

impl Default for Generator {
    fn default() -> Self {
        Self { include_dirs: Vec::new(), defines: ["HAVE_IPV6".to_owned()].into() }
    }
}

impl Generator {
    pub fn new() -> Self {
        Self::default()
    }

    #[must_use]
    pub fn include_dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.include_dirs.push(dir.into());
        self
    }

    /// Reads files and all that they include, each once.
    pub fn read(
        &self,
        files: impl IntoIterator<Item = impl AsRef<Path>>,
    ) -> Result<Specification, Error> {
        let mut lexer = lexer::Lexer::new(self);
        files.into_iter().try_for_each(|file| lexer.read(file.as_ref()))?;
        parser::parse(&lexer.tokens, lexer.files)
    }

    /// Writes the stubs for `files` to `name` in cargo's `OUT_DIR`.
    pub fn build_script(
        &self,
        files: impl IntoIterator<Item = impl AsRef<Path>>,
        name: &str,
    ) -> Result<(), Error> {
        let specification = self.read(files)?;
        for file in &specification.files {
            println!("cargo::rerun-if-changed={}", file.display());
        }
        let out = PathBuf::from(std::env::var_os("OUT_DIR").unwrap_or_default()).join(name);
        write(&out, &specification.to_rust()?)
    }
}

/// Writes a generated file.
pub fn write(path: &Path, text: &str) -> Result<(), Error> {
    std::fs::write(path, text).map_err(|error| Error::Io(path.to_owned(), error))
}
