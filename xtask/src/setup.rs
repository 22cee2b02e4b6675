//! Installing what is missing.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use ebpf_toolchain::{Compiler, DEBIAN_COMPILER_PACKAGES, INSTALL_LINKER, LLVM_BIN, LLVM_PACKAGE};

use crate::shell::{Result, as_root, cargo, output, project_dir, run, succeeds, target_dir};

/// Programs, each with the Debian package that has it.
type Tools = &'static [(&'static str, &'static str)];

pub(crate) const LAB: Tools = &[
    ("ip", "iproute2"),
    ("ethtool", "ethtool"),
    ("ping", "iputils-ping"),
    ("traceroute", "traceroute"),
];
pub(crate) const RIVALS: Tools = &[("bird", "bird2")];
const TESTS: Tools = &[
    ("nft", "nftables"),
    ("iptables-legacy", "iptables"),
    ("ipvsadm", "ipvsadm"),
    ("setpriv", "util-linux"),
    ("mount", "mount"),
    ("vtysh", "frr"),
    ("gobgpd", "gobgpd"),
    ("keepalived", "keepalived"),
    ("promtool", "prometheus"),
    ("stayrtr", "stayrtr"),
    ("tshark", "tshark"),
    ("tcpdump", "tcpdump"),
];
pub(crate) const GUEST: Tools =
    &[("qemu-system-x86_64", "qemu-system-x86"), ("depmod", "kmod"), ("setpriv", "util-linux")];

/// The systemd services that some of the packages bring.
const SERVICES: Tools = &[
    ("bird", "bird2"),
    ("ipvsadm", "ipvsadm"),
    ("frr", "frr"),
    ("gobgpd", "gobgpd"),
    ("keepalived", "keepalived"),
    ("prometheus", "prometheus"),
    ("stayrtr", "stayrtr"),
];

pub(crate) fn everything() -> Result {
    for_router_tests()?;
    packages(GUEST)?;
    linters()
}

/// Installs what `cargo xtask lint` needs.
pub(crate) fn linters() -> Result {
    toolchain()?;
    for (command, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if !succeeds(cargo(command).arg("--version")) {
            eprintln!("Installing the rustup component {component}");
            run(Command::new("rustup").args(["component", "add", component]))?;
        }
    }
    cargo_deny().map(drop)
}

/// Returns a command for cargo-deny, which it first installs below the target directory.
pub(crate) fn cargo_deny() -> Result<Command> {
    const VERSION: &str = "0.19.0";
    let prefix = target_dir().join(format!("tools/cargo-deny-{VERSION}"));
    let program = prefix.join("bin/cargo-deny");

    // Compiling it takes minutes, so conda-forge's build comes first where micromamba is installed.
    if !program.exists() && succeeds(Command::new("micromamba").arg("--version")) {
        eprintln!("Installing cargo-deny from conda-forge into {}", prefix.display());
        let mut create = Command::new("micromamba");
        create.args(["create", "--yes", "--quiet", "--channel", "conda-forge", "--prefix"]);
        if let Err(error) = run(create.arg(&prefix).arg(format!("cargo-deny={VERSION}"))) {
            eprintln!("{error}");
        }
    }
    if !program.exists() {
        eprintln!("Installing cargo-deny with cargo into {}", prefix.display());
        let mut install = cargo("install cargo-deny --locked --debug --version");
        run(install.args([VERSION, "--root"]).arg(&prefix))?;
    }

    let mut command = Command::new(program);
    command.current_dir(project_dir());
    Ok(command)
}

/// Installs what it takes to build and run the whole-router tests.
pub(crate) fn for_router_tests() -> Result {
    packages(&[LAB, RIVALS, TESTS].concat())?;
    toolchain()
}

/// Installs the packages of those `tools` that are missing.
pub(crate) fn packages(tools: &[(&str, &str)]) -> Result {
    let is_there = |program: &str| {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let mut dirs = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
        dirs.any(|dir| dir.join(program).exists())
    };
    let missing: Vec<&str> =
        tools.iter().filter(|tool| !is_there(tool.0)).map(|tool| tool.1).collect();
    if missing.is_empty() {
        return Ok(());
    }
    apt(&missing)?;
    // Debian would start these daemons at the next boot, which nobody has asked for.
    let services = SERVICES.iter().filter(|service| missing.contains(&service.1));
    let services: Vec<&str> = services.map(|service| service.0).collect();
    if !services.is_empty() && Path::new("/run/systemd/system").exists() {
        run(as_root("systemctl").args(["disable", "--now"]).args(services))?;
    }
    Ok(())
}

/// Options that show apt the sources that it lacks, without a change to the system's own list.
fn further_sources() -> Result<Vec<OsString>> {
    if !ebpf_toolchain::lacks_security_suite() {
        return Ok(Vec::new());
    }
    eprintln!("Using this source too, for this step only: {}", ebpf_toolchain::SECURITY_SUITE);
    let own = fs::read_to_string("/etc/apt/sources.list").unwrap_or_default();
    let list = target_dir().join("sources.list");
    fs::write(&list, format!("{own}\n{}\n", ebpf_toolchain::SECURITY_SUITE))?;
    let mut option = OsString::from("Dir::Etc::SourceList=");
    option.push(list);
    Ok(vec!["--option".into(), option])
}

fn apt(packages: &[&str]) -> Result {
    if !Path::new("/usr/bin/apt-get").exists() {
        return Err(format!(
            "install your system's counterparts of these Debian packages: {}",
            packages.join(" ")
        )
        .into());
    }
    eprintln!("Installing Debian packages: {}", packages.join(" "));
    let sources = further_sources()?;
    // A benchmark's standard output is for its figures.
    run(as_root("apt-get").args(["update", "--quiet"]).args(&sources).stdout(std::io::stderr()))?;
    let install = [
        "DEBIAN_FRONTEND=noninteractive",
        // The tests start their own daemons, in their own namespaces.
        "SYSTEMD_OFFLINE=1",
        "apt-get",
        "install",
        "--quiet",
        "--yes",
        "--no-install-recommends",
    ];
    run(as_root("env").args(install).args(sources).args(packages).stdout(std::io::stderr()))
}

/// Fetches Debian packages without installing them. It has package lists of its own, and so needs
/// no root.
pub(crate) struct Downloader {
    dir: PathBuf,
    options: Vec<OsString>,
}

impl Downloader {
    /// Keeps its files in `dir`.
    pub(crate) fn new(dir: PathBuf) -> Result<Self> {
        fs::create_dir_all(dir.join("lists/partial"))?;
        let mut options = further_sources()?;
        for (setting, path) in [("Dir::State::Lists=", &dir.join("lists")), ("Dir::Cache=", &dir)] {
            options.extend([
                "--option".into(),
                [setting.as_ref(), path.as_os_str()].join(OsStr::new("")),
            ]);
        }
        let downloader = Self { dir, options };
        run(downloader.apt("apt-get").args(["update", "--quiet"]).stdout(std::io::stderr()))?;
        Ok(downloader)
    }

    fn apt(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.dir).env("LC_ALL", "C").args(&self.options);
        command
    }

    /// The packages that `package` itself depends on.
    pub(crate) fn dependencies(&self, package: &str) -> Result<Vec<String>> {
        let listed = output(self.apt("apt-cache").args(["depends", package]))?;
        let names = listed.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
        Ok(names.map(str::to_owned).collect())
    }

    /// Downloads the packages, and puts their files below `root`.
    pub(crate) fn unpack(self, packages: &[&str], root: &Path) -> Result {
        eprintln!("Downloading Debian packages, without installing them: {}", packages.join(" "));
        let mut download = self.apt("apt-get");
        run(download.args(["download", "--quiet"]).args(packages).stdout(std::io::stderr()))?;
        for file in fs::read_dir(&self.dir)? {
            let file = file?.path();
            if file.extension().is_some_and(|extension| extension == "deb") {
                run(Command::new("dpkg").arg("--extract").arg(file).arg(root))?;
            }
        }
        Ok(())
    }
}

/// Installs a compiler and a linker for the BPF target.
pub(crate) fn toolchain() -> Result {
    if Compiler::find().is_none() {
        eprintln!("Installing the rustup component rust-src");
        if !succeeds(Command::new("rustup").args(["component", "add", "rust-src"])) {
            eprintln!("rustup cannot provide it, so Debian's compiler will build the XDP program");
            apt(&DEBIAN_COMPILER_PACKAGES)?;
        }
    }
    if !ebpf_toolchain::has_linker() {
        if !Path::new(LLVM_BIN).with_file_name("include").exists() {
            apt(&[LLVM_PACKAGE])?;
        }
        eprintln!("Installing bpf-linker with cargo");
        let path = format!("{LLVM_BIN}:{}", std::env::var("PATH")?);
        run(cargo(INSTALL_LINKER).env("PATH", path))?;
    }
    Ok(())
}
