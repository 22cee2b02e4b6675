//! The router manager. It runs the Finder, starts the modules that the configuration needs, and
//! configures them with the calls that the templates name. It knows nothing else about any module.

mod boot_file;
mod daemon;
mod engine;
mod files;
mod flags;
mod history;
mod notify;
mod service;
mod sessions;
mod sources;
mod warnings;

use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use clap::Parser;
use futures_util::future::OptionFuture;
use rtrmgr_config::Config;
use tokio::signal::unix::{SignalKind, signal};
use xrl::finder::Finder;
use xrl::process::{CapabilitySet, keep_capabilities};
use xrl::{Options, Router};
use xrl_interfaces::targets;

use engine::{Engine, Runner, Supervisor};
use flags::Flags;
use history::History;
use sources::Sources;

const ANOTHER_ROUTER: &str = "another router is running in this network namespace";

/// The command line, for the manual.
pub fn command() -> clap::Command {
    <Flags as clap::CommandFactory>::command()
}

pub fn main() -> ExitCode {
    let flags = Flags::parse();
    // Mistakes in files go to stderr as a compiler's do, wherever the log goes.
    let loaded = Sources::load(&flags)
        .and_then(|sources| Ok((boot_file::read_at_start(&sources.templates, &flags)?, sources)));
    let ((config, warnings), sources) = match loaded {
        Ok(loaded) => loaded,
        Err(error) => {
            eprintln!("{error:#}");
            return ExitCode::FAILURE;
        }
    };
    for warning in sources.warnings.iter().chain(&warnings.0) {
        eprintln!("warning: {warning}");
    }
    if flags.check {
        return check(&flags, &sources, &config);
    }
    if flags.daemon && !daemon::is_daemon() {
        return daemon::launch();
    }
    xrl::process::main("rtrmgr", &flags.logging(), async {
        let outcome = run(&flags, sources, config).await;
        outcome.inspect_err(daemon::report_failure)
    })
}

/// Prints what booting would do.
fn check(flags: &Flags, sources: &Sources, config: &Config) -> ExitCode {
    let dirs = flags.module_dirs();
    let file = flags.config_file().to_string_lossy().into_owned();
    match engine::check(&sources.templates, config, &dirs, true) {
        Ok(warnings) => {
            warnings.in_file(&file).0.iter().for_each(|warning| eprintln!("warning: {warning}"));
            ExitCode::SUCCESS
        }
        Err(errors) => {
            eprintln!("{}", errors.in_file(&file));
            ExitCode::FAILURE
        }
    }
}

async fn run(flags: &Flags, sources: Sources, config: Config) -> anyhow::Result<()> {
    let stop = xrl::process::stop_signal()?;
    let hangups = signal(SignalKind::hangup())?;
    // An abstract socket belongs to the network namespace and goes away with its process.
    let name = SocketAddr::from_abstract_name("xorpedo-rtrmgr")?;
    let _only_router = (!flags.dry_run)
        .then(|| UnixDatagram::bind_addr(&name))
        .transpose()
        .context(ANOTHER_ROUTER)?;
    let finder =
        Finder::start(flags.access.clone()).await.map_err(|error| match error.error.kind() {
            ErrorKind::AddrInUse => anyhow!("{error}; is another router or Finder running?"),
            ErrorKind::AddrNotAvailable if error.address.ip().is_loopback() => {
                anyhow!("{error}; {LOOPBACK_HELP}")
            }
            _ => error.into(),
        })?;
    let options = Options {
        finder: finder.address(),
        listen: flags.client_address(),
        singleton: true,
        ..Options::default()
    };
    let (router, events) =
        Router::join(&options, targets::rtrmgr::SPEC).await.map_err(|error| match error {
            xrl::JoinError::NoFinder(_, cause) => {
                anyhow!("cannot reach our own Finder: {cause}; {LOOPBACK_HELP}")
            }
            xrl::JoinError::Refused(cause) => {
                anyhow!(
                    "our own Finder refuses us: {cause}; does the kernel lack CONFIG_INET_DIAG?"
                )
            }
            other @ xrl::JoinError::Listen(_) => other.into(),
        })?;
    let _pid_file = flags.pid_file.as_deref().map(daemon::PidFile::write).transpose()?;

    let state_dir = flags.state_dir();
    shed_capabilities().context("cannot give up capabilities")?;

    let finder = std::rc::Rc::new(finder);
    let (runner, supervisor) = if flags.dry_run {
        (Runner::silent(), None)
    } else {
        (
            Runner::real(router.clone(), std::rc::Rc::clone(&finder), flags),
            Some(Supervisor::new(flags, &finder)),
        )
    };
    let engine = Engine::new(Arc::clone(&sources.templates), runner, supervisor);
    let quit = async {
        let period = OptionFuture::from(flags.quit_after.map(tokio::time::sleep));
        tokio::select! {
            () = stop => {}
            () = finder.shutdown_asked() => {}
            Some(()) = period => {}
        }
    };
    let history = History::open(Arc::clone(&sources.templates), state_dir.as_deref());
    service::run((router, events), (flags, sources, config), (engine, history), (hangups, quit))
        .await
}

/// We hand out token files, act on files as the shells' users, and signal modules of another user.
/// Only the programs that root runs get their own capabilities back, so anybody else must keep all.
fn shed_capabilities() -> std::io::Result<()> {
    if !nix::unistd::Uid::effective().is_root() || rustix::thread::no_new_privs()? {
        return Ok(());
    }
    let files = CapabilitySet::CHOWN | CapabilitySet::DAC_OVERRIDE | CapabilitySet::FOWNER;
    keep_capabilities(files | CapabilitySet::SETUID | CapabilitySet::SETGID | CapabilitySet::KILL)
}

const LOOPBACK_HELP: &str = "the processes talk over loopback, so run \"ip link set lo up\"";
