//! `cargo xtask compat`: checks today's code against the last release, built from our own history.
//!
//! The checks that need only a compiler are here. `xorpedo-lab compat` has those that run routers.

mod api;
mod example;

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::setup;
use crate::shell::{Result, as_root, cargo, project_dir, run, succeeds, target_dir};

const VERSION: &str = "0.1.0";
const COMMIT: &str = "87407fc5c6a89f0d605b076ed521236626aecc30";

/// The released commit's files and their debug build, cached below the target directory.
struct Release {
    dir: PathBuf,
}

impl Release {
    fn build() -> Result<Self> {
        let release = Self { dir: target_dir().join("compat").join(VERSION) };
        if !release.source().exists() {
            release.unpack()?;
        }

        let mut build = cargo("build --locked --workspace --manifest-path");
        build.arg(release.source().join("Cargo.toml")).arg("--target-dir").arg(release.target());
        for tool in ["xorpedo-bench", "xorpedo-fuzz", "xorpedo-manual", "xtask"] {
            build.args(["--exclude", tool]);
        }
        run(build.env("CARGO_INCREMENTAL", "0"))?;
        Ok(release)
    }

    fn unpack(&self) -> Result {
        let git = || {
            let mut command = Command::new("git");
            command.current_dir(project_dir());
            command
        };
        if !succeeds(git().args(["cat-file", "-e", COMMIT])) {
            let remedy = "in a shallow clone, run git fetch --unshallow";
            return Err(format!("git cannot find release {VERSION}, {COMMIT}; {remedy}").into());
        }

        // The files enter the cache whole or not at all.
        let (archive, unfinished) = (self.dir.join("source.tar"), self.dir.join("unfinished"));
        fs::create_dir_all(&unfinished)?;
        run(git().args(["archive", COMMIT, "--output"]).arg(&archive))?;
        run(Command::new("tar").args(["-x", "-m", "-f"]).arg(&archive).arg("-C").arg(&unfinished))?;
        fs::remove_file(archive)?;
        Ok(fs::rename(unfinished, self.source())?)
    }

    fn source(&self) -> PathBuf {
        self.dir.join("source")
    }

    fn target(&self) -> PathBuf {
        self.dir.join("target")
    }

    /// The directory with its programs and libraries.
    fn artifacts(&self) -> PathBuf {
        self.target().join("debug")
    }
}

pub(crate) fn check() -> Result {
    setup::packages(&[setup::LAB, setup::RIVALS].concat())?;
    setup::toolchain()?;
    let release = Release::build()?;
    // With a test among the targets, the dependencies' build is the one that the tests use.
    run(&mut cargo("build --locked --workspace --lib --bins --test router"))?;
    let today = target_dir().join("debug");

    let api = api::check(&release, &today);
    let example = example::build(&release);

    let mut lab = as_root(today.join("xorpedo-lab"));
    lab.args(["compat", "--programs"]).arg(release.artifacts());
    lab.arg("--templates").arg(release.source().join("templates"));
    if let Ok(program) = &example {
        lab.arg("--example").arg(program);
    }
    let routers = run(&mut lab);

    let errors = [api.err(), example.err(), routers.err()].into_iter().flatten();
    let errors: Vec<String> = errors.map(|error| error.to_string()).collect();
    if !errors.is_empty() {
        return Err(format!("not compatible with {VERSION}:\n{}", errors.join("\n")).into());
    }
    println!("Compatible with {VERSION}");
    Ok(())
}
