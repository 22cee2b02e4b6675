//! Running other programs.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub(crate) type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

pub(crate) fn project_dir() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap_or(Path::new("."))
}

/// This program is `TARGET/debug/xtask`.
pub(crate) fn target_dir() -> PathBuf {
    let own = std::env::current_exe().unwrap_or_default();
    own.ancestors().nth(2).map_or_else(|| project_dir().join("target"), Path::to_owned)
}

pub(crate) fn is_root() -> bool {
    std::fs::metadata("/proc/self").is_ok_and(|own| own.uid() == 0)
}

/// `args` are split at spaces.
pub(crate) fn cargo(args: &str) -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(project_dir()).args(args.split(' '));
    // These describe xtask. Build scripts that watch them would take them for a change.
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            command.env_remove(name);
        }
    }
    command
}

pub(crate) fn as_root(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    eprintln!("Using sudo for {}", program.as_ref().display());
    let mut command = Command::new("sudo");
    command.arg(program);
    command
}

pub(crate) fn describe(command: &Command) -> String {
    let words = [command.get_program()].into_iter().chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}

pub(crate) fn run(command: &mut Command) -> Result {
    let status =
        command.status().map_err(|error| format!("cannot run {}: {error}", describe(command)))?;
    if status.success() {
        Ok(())
    } else {
        Err(format!("{} failed ({status})", describe(command)).into())
    }
}

/// What it prints, without the last line's end.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    match command.stderr(Stdio::inherit()).output() {
        Ok(done) if done.status.success() => Ok(String::from_utf8(done.stdout)?.trim_end().into()),
        Ok(done) => Err(format!("{} failed ({})", describe(command), done.status).into()),
        Err(error) => Err(format!("cannot run {}: {error}", describe(command)).into()),
    }
}

/// Runs a cargo command that builds. Returns each program's source file and path.
pub(crate) fn built_programs(build: &mut Command) -> Result<Vec<(PathBuf, PathBuf)>> {
    let messages = output(build.arg("--message-format=json-render-diagnostics"))?;
    let path = |message: &str, key: &str| {
        let (_, rest) = message.split_once(&format!("\"{key}\":\""))?;
        Some(PathBuf::from(rest.split_once("\",\"")?.0))
    };
    let program = |message| path(message, "src_path").zip(path(message, "executable"));
    Ok(messages.lines().filter_map(program).collect())
}

/// Becomes the program, so that signals and the exit status are its own.
pub(crate) fn exec(command: &mut Command) -> Result {
    let error = command.exec();
    Err(format!("cannot run {}: {error}", describe(command)).into())
}

pub(crate) fn succeeds(command: &mut Command) -> bool {
    command
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()
        .is_ok_and(|status| status.success())
}
