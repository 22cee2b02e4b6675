//! Installing what is missing.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;

use ebpf_toolchain::{Compiler, DEBIAN_COMPILER_PACKAGES, INSTALL_LINKER, LLVM_BIN, LLVM_PACKAGE};

use crate::shell::{Result, as_root, cargo, run, succeeds, target_dir};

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
    ("setpriv", "util-linux"),
    ("mount", "mount"),
    ("vtysh", "frr"),
    ("gobgpd", "gobgpd"),
    ("promtool", "prometheus"),
];

/// The systemd services that some of the packages bring.
const SERVICES: Tools =
    &[("bird", "bird2"), ("frr", "frr"), ("gobgpd", "gobgpd"), ("prometheus", "prometheus")];

pub(crate) fn everything() -> Result {
    packages(&[LAB, RIVALS, TESTS].concat())?;
    toolchain()?;
    for (command, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if !succeeds(cargo(command).arg("--version")) {
            eprintln!("Installing the rustup component {component}");
            run(Command::new("rustup").args(["component", "add", component]))?;
        }
    }
    Ok(())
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
