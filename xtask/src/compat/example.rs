//! Builds the released example process against today's crates.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::Release;
use crate::shell::{Result, cargo, project_dir, run};

/// Returns the program's path.
pub(super) fn build(release: &Release) -> Result<PathBuf> {
    let workspace = release.dir.join("example");
    fs::create_dir_all(&workspace)?;
    let example = release.source().join("xrl/example");
    run(Command::new("cp").arg("-a").arg(example).arg(&workspace))?;
    fs::write(workspace.join("Cargo.toml"), manifest(release)?)?;
    fs::copy(project_dir().join("Cargo.lock"), workspace.join("Cargo.lock"))?;

    // It shares the release's build of the dependencies, and leaves the program elsewhere.
    let mut build = cargo("build --manifest-path");
    build.arg(workspace.join("Cargo.toml")).arg("--target-dir").arg(workspace.join("target"));
    build.env("CARGO_BUILD_BUILD_DIR", release.target()).env("CARGO_INCREMENTAL", "0");
    run(&mut build).map_err(|_| "the released example does not build against today's crates")?;
    Ok(workspace.join("target/debug/beacon"))
}

/// Returns the released workspace's manifest, with the example as its only member and with the
/// paths of today's crates.
fn manifest(release: &Release) -> Result<String> {
    let released = fs::read_to_string(release.source().join("Cargo.toml"))?;
    let start = released.find("[workspace.package]").ok_or("the release has no workspace")?;

    let project = project_dir().to_str().ok_or("the project's path is not UTF-8")?;
    let project = project.replace('\\', r"\\").replace('"', "\\\"");
    let settings = released[start..].replace("path = \"", &format!("path = \"{project}/"));
    Ok(format!("[workspace]\nresolver = \"3\"\nmembers = [\"example\"]\n\n{settings}"))
}
