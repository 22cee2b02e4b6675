//! Finds, installs and runs the compiler for the eBPF programs.
//!
//! There are two ways to get `core` for the BPF target: rustup's `rust-src`, from which cargo
//! builds it, or Debian's `rustc-web` with its prebuilt library.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fmt, fs};

const TARGET: &str = "bpfel-unknown-none";
/// The kernel needs BTF for callbacks and global functions, and the linker makes it from debug information.
const FLAGS: [&str; 3] = ["-Ctarget-cpu=v3", "-Cdebuginfo=2", "-Clink-arg=--btf"];
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
pub const DEBIAN_COMPILER_PACKAGES: [&str; 2] = ["rustc-web", "libstd-rust-web-dev-bpf"];
/// The linker must read the bitcode of the compiler's LLVM.
pub const LLVM_PACKAGE: &str = "llvm-22-dev";
pub const LLVM_BIN: &str = "/usr/lib/llvm-22/bin";
/// The arguments of the cargo command that installs the linker.
pub const INSTALL_LINKER: &str =
    "install bpf-linker --version 0.13.0 --locked --no-default-features --features llvm-22";
/// Where Debian 12 has its recent compilers, as a line for `sources.list`.
pub const SECURITY_SUITE: &str = "deb http://deb.debian.org/debian-security bookworm-security main";

pub enum Error {
    NoCompiler,
    NoLinker,
    Build(String),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Self::Build(log) = self {
            return write!(f, "the eBPF program does not build:\n{log}");
        }
        writeln!(f, "the eBPF toolchain is missing. Run `cargo xtask setup`, or:")?;
        if lacks_security_suite() {
            writeln!(f, "  echo '{SECURITY_SUITE}' | sudo tee -a /etc/apt/sources.list")?;
        }
        writeln!(f, "  sudo apt-get update")?;
        if matches!(self, Self::NoCompiler) {
            let packages = DEBIAN_COMPILER_PACKAGES.join(" ");
            writeln!(f, "  rustup component add rust-src || sudo apt-get install {packages}")?;
        }
        writeln!(f, "  sudo apt-get install {LLVM_PACKAGE}")?;
        write!(f, "  PATH={LLVM_BIN}:$PATH cargo {INSTALL_LINKER}")
    }
}

/// As `Display`, since this is what a build script's `main` prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}

/// A compiler that can build for the BPF target.
pub struct Compiler {
    rustc: PathBuf,
    builds_core: bool,
}

fn output(program: impl AsRef<OsStr>, args: &[&str]) -> Option<String> {
    let output = Command::new(program).args(args).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

impl Compiler {
    pub fn find() -> Option<Self> {
        let own = env::var_os("RUSTC").unwrap_or_else(|| "rustc".into());
        [PathBuf::from(own), DEBIAN_RUSTC.into()].into_iter().find_map(|rustc| {
            let rustlib = Path::new(&output(&rustc, &["--print", "sysroot"])?).join("lib/rustlib");
            let prebuilt = rustlib.join(TARGET).join("lib").is_dir();
            let source = rustlib.join("src/rust/library/Cargo.lock").is_file();
            (prebuilt || source).then_some(Self { rustc, builds_core: !prebuilt })
        })
    }
}

pub fn has_linker() -> bool {
    output("bpf-linker", &["--version"]).is_some()
}

/// Whether this is a Debian 12 without [`SECURITY_SUITE`], as debootstrap leaves it.
pub fn lacks_security_suite() -> bool {
    let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
    release.lines().any(|line| line == "VERSION_CODENAME=bookworm")
        && output("apt-get", &["indextargets", "--no-release-info"])
            .is_some_and(|sources| !sources.contains("bookworm-security"))
}

/// The directory of the eBPF crate.
fn source_dir() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(1).unwrap_or(Path::new("..")).to_owned()
}

/// Builds one program below `target_dir`, and returns the path of its object file.
pub fn build(program: &str, target_dir: &Path) -> Result<PathBuf, Error> {
    let compiler = Compiler::find().ok_or(Error::NoCompiler)?;
    if !has_linker() {
        return Err(Error::NoLinker);
    }
    // A directory of its own, since the cargo that runs us holds the lock on the usual one.
    let target_dir = target_dir.join("bpf");
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(source_dir());
    cargo.args(["build", "--profile", "ebpf", "--features", "programs", "--target", TARGET]);
    cargo.args(["--bin", program, "--target-dir"]).arg(&target_dir);
    if compiler.builds_core {
        cargo.arg("-Zbuild-std=core");
    }
    cargo.env("RUSTC", &compiler.rustc).env("RUSTC_BOOTSTRAP", "1");
    // The host's flags and lint driver are not meant for this target.
    cargo.env("CARGO_ENCODED_RUSTFLAGS", FLAGS.join("\x1f"));
    cargo.env_remove("RUSTC_WORKSPACE_WRAPPER").env_remove("RUSTC_WRAPPER");
    let output = cargo.output().map_err(|error| Error::Build(error.to_string()))?;
    if !output.status.success() {
        return Err(Error::Build(String::from_utf8_lossy(&output.stderr).into_owned()));
    }
    Ok(target_dir.join(TARGET).join("ebpf").join(program))
}

/// From a build script: builds one program and leaves it in `OUT_DIR` under its name.
pub fn build_script(program: &str) -> Result<(), Error> {
    for input in ["src", "Cargo.toml"] {
        println!("cargo::rerun-if-changed={}", source_dir().join(input).display());
    }
    let out_dir = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    // One build serves every profile.
    let target_dir = out_dir.ancestors().find(|dir| dir.join("CACHEDIR.TAG").is_file());
    let object = build(program, target_dir.unwrap_or(&out_dir))?;
    fs::copy(object, out_dir.join(program))
        .map(drop)
        .map_err(|error| Error::Build(error.to_string()))
}
