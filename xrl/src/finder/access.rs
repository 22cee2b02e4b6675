//! Where the Finder listens and whom it lets in.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

/// The Finder's flags, which `xorp_finder` and `xorp_rtrmgr` share.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Finder")]
pub struct Access {
    /// Also listen on this address of ours (repeatable)
    #[arg(short = 'i', long = "listen", value_name = "ADDRESS")]
    pub listen: Vec<IpAddr>,
    /// Listen on this port
    #[arg(short, long, env = "XORP_FINDER_SERVER_PORT", default_value_t = super::DEFAULT_ADDRESS.port())]
    pub port: u16,
    /// Let this host's processes join (repeatable)
    #[arg(short = 'a', long = "allow-host", value_name = "ADDRESS")]
    pub hosts: Vec<IpAddr>,
    /// Let this network's processes join (repeatable)
    #[arg(short = 'n', long = "allow-net", value_name = "PREFIX")]
    pub nets: Vec<IpNet>,
    /// Seconds between keepalives; a process that takes as long again to answer counts as dead
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = crate::process::seconds)]
    pub keepalive: Duration,
}

impl Default for Access {
    fn default() -> Self {
        Self {
            listen: Vec::new(),
            port: super::DEFAULT_ADDRESS.port(),
            hosts: Vec::new(),
            nets: Vec::new(),
            keepalive: Duration::from_secs(30),
        }
    }
}

impl Access {
    /// A peer whose address is the one that it connected to is on this host.
    pub(super) fn permits(&self, peer: SocketAddr, local: SocketAddr) -> bool {
        let host = peer.ip().to_canonical();
        host.is_loopback()
            || peer.ip() == local.ip()
            || self.hosts.contains(&host)
            || self.nets.iter().any(|net| net.contains(&host))
    }
}
