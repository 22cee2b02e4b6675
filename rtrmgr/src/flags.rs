//! The command line, and the places that it and the environment point to.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use xrl::finder::Access;
use xrl::process::logging::Output;
use xrl::process::{FinderFlags, LogFlags};

/// Boots a router from a configuration file, and manages it
#[derive(Clone, clap::Parser)]
#[command(name = "xorp_rtrmgr", version, args_override_self = true)]
#[expect(clippy::struct_excessive_bools, reason = "they are flags")]
pub(crate) struct Flags {
    /// The configuration file to boot from [default: /etc/xorp/config.boot]
    #[arg(short = 'b', short_alias = 'c', long = "config", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the configuration, print the modules and calls that it would run, and exit
    #[arg(long)]
    pub check: bool,
    /// Take a file without any statement although the last commit had some
    #[arg(long)]
    pub force: bool,
    /// Start no module and make no call, but serve shells as usual
    #[arg(short = 'N', long)]
    pub dry_run: bool,
    /// Use the .tp files in this directory instead of the built-in templates
    #[arg(short, long, value_name = "DIR")]
    templates: Option<PathBuf>,
    /// Check the templates against the .xrls files in this directory, and stop at a mismatch
    #[arg(short = 'x', long, value_name = "DIR")]
    pub listings: Option<PathBuf>,
    /// The directory of the modules' programs [default: that of this program]
    #[arg(short, long, value_name = "DIR")]
    modules: Option<PathBuf>,
    /// Where to look first for the programs that template actions run
    #[arg(short = 'C', long, value_name = "DIR")]
    pub commands: Option<PathBuf>,
    /// The top of a XORP-style tree with templates, modules and a configuration
    #[arg(long, value_name = "DIR", env = "XORP_ROOT")]
    pub root: Option<PathBuf>,
    /// Where the commit history is kept [default: one directory for each network namespace]
    #[arg(long, value_name = "DIR", env = "XORP_STATE_DIR")]
    pub state_dir: Option<PathBuf>,
    /// Go into the background once the router has booted
    #[arg(short, long)]
    pub daemon: bool,
    /// Write the process id to this file
    #[arg(short = 'P', long, value_name = "FILE")]
    pub pid_file: Option<PathBuf>,
    /// Stop the router after this many seconds
    #[arg(short, long, value_name = "SECONDS", value_parser = xrl::process::seconds)]
    pub quit_after: Option<Duration>,
    /// The longest pause before a module that keeps dying is started again
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = xrl::process::seconds)]
    pub max_backoff: Duration,
    /// Restart modules that die, which is always done
    #[arg(short, long)]
    restart: bool,
    #[command(flatten)]
    pub access: Access,
    #[command(flatten)]
    log: LogFlags,
    /// Log to this file
    #[arg(short = 'l', value_name = "FILE", value_parser = |file: &str| format!("file:{file}").parse::<Output>())]
    log_file: Option<Output>,
    /// Log to syslog
    #[arg(short = 'L', value_name = "FACILITY.PRIORITY")]
    #[arg(value_parser = |selector: &str| format!("syslog:{selector}").parse::<Output>())]
    syslog: Option<Output>,
}

impl Flags {
    /// The first of these paths below the root that exists.
    fn in_root(&self, paths: &[&str]) -> Option<PathBuf> {
        let root = self.root.as_ref()?;
        paths.iter().map(|path| root.join(path)).find(|path| path.exists())
    }

    pub(crate) fn config_file(&self) -> PathBuf {
        let in_root = || self.in_root(&["etc/xorp.conf", "config.boot"]);
        self.config.clone().or_else(in_root).unwrap_or_else(|| "/etc/xorp/config.boot".into())
    }

    /// Nothing keeps the history in memory only. A dry run is no part of the real router's history.
    pub(crate) fn state_dir(&self) -> Option<PathBuf> {
        let default = || crate::history::default_dir().ok().filter(|_| !self.dry_run);
        self.state_dir.clone().or_else(default)
    }

    /// Nothing means the built-in templates.
    pub(crate) fn template_dir(&self) -> Option<PathBuf> {
        self.templates.clone().or_else(|| self.in_root(&["share/xorp/templates", "etc/templates"]))
    }

    /// Where to look for a module's program, in order.
    pub(crate) fn module_dirs(&self) -> Vec<PathBuf> {
        let beside = std::env::current_exe().ok().and_then(|own| own.parent().map(Path::to_owned));
        [self.modules.clone(), self.in_root(&["lib/xorp/sbin"]), self.root.clone(), beside]
            .into_iter()
            .flatten()
            .collect()
    }

    /// Where the router's processes take calls. Other hosts can join only if that is not loopback.
    pub(crate) fn client_address(&self) -> Option<IpAddr> {
        let given = std::env::var(FinderFlags::LISTEN_VARIABLE)
            .ok()
            .and_then(|address| address.parse().ok());
        given.or_else(|| {
            self.access.listen.iter().copied().find(|address| !address.is_unspecified())
        })
    }

    pub(crate) fn logging(&self) -> LogFlags {
        let mut log = self.log.clone();
        log.outputs.extend(self.log_file.iter().chain(&self.syslog).cloned());
        // A daemon has no stderr.
        if self.daemon && log.outputs.is_empty() && Path::new("/dev/log").exists() {
            log.outputs.extend("syslog".parse::<Output>());
        }
        log
    }
}
