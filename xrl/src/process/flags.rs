//! The flags and environment variables that say how to reach the Finder.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::Context;

use crate::Options;
use crate::transport::Family;

/// XORP's `-F`, and flags for the environment variables that XORP reads.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Finder")]
pub struct FinderFlags {
    /// Where the Finder is
    #[arg(short = 'F', long, value_name = "HOST[:PORT]", env = FinderFlags::HOST_VARIABLE)]
    finder: Option<String>,
    /// The Finder's port, unless -F names one
    #[arg(long, value_name = "PORT", env = FinderFlags::PORT_VARIABLE)]
    finder_port: Option<u16>,
    /// How long to wait for the Finder to appear
    #[arg(long, value_name = "MS", env = "XORP_FINDER_CONNECT_TIMEOUT_MS")]
    finder_timeout: Option<u32>,
    /// Take calls on this address [default: the one that reaches the Finder]
    #[arg(long, value_name = "ADDRESS", env = FinderFlags::LISTEN_VARIABLE)]
    client_address: Option<IpAddr>,
    /// Protocol families, a letter each: i in-process, x Unix, t TCP, u UDP
    #[arg(long, value_name = "LETTERS", env = "XORP_PF", default_value = "ixt")]
    families: String,
    /// Seconds between hellos on an idle connection
    #[arg(long, value_name = "SECONDS", env = "XORP_SENDER_KEEPALIVE_TIME", value_parser = seconds)]
    hello_interval: Option<Duration>,
}

impl FinderFlags {
    pub const HOST_VARIABLE: &str = "XORP_FINDER_SERVER_ADDRESS";
    pub const PORT_VARIABLE: &str = "XORP_FINDER_SERVER_PORT";
    pub const LISTEN_VARIABLE: &str = "XORP_FINDER_CLIENT_ADDRESS";

    /// How long a long-running process waits for the Finder, unless told otherwise.
    pub const PATIENCE: Duration = Duration::from_secs(30);

    /// `patience` is how long to wait for the Finder if the flags do not say.
    pub fn options(&self, patience: Duration) -> anyhow::Result<Options> {
        let defaults = Options::default();
        let port = self.finder_port.unwrap_or(defaults.finder.port());
        let finder = match &self.finder {
            Some(host) => {
                locate(host, port).with_context(|| format!("no such host as {host:?}"))?
            }
            None => SocketAddr::new(defaults.finder.ip(), port),
        };
        Ok(Options {
            finder,
            listen: self.client_address,
            families: Family::from_letters(&self.families)?,
            connect_timeout: self
                .finder_timeout
                .map_or(patience, |ms| Duration::from_millis(ms.into())),
            hello_interval: self.hello_interval.unwrap_or(defaults.hello_interval),
            ..defaults
        })
    }
}

/// Prefers IPv4, since the Finder listens on IPv4 loopback.
fn locate(host: &str, port: u16) -> Option<SocketAddr> {
    let addresses = host.to_socket_addrs().or_else(|_| (host, port).to_socket_addrs());
    addresses.ok()?.min_by_key(SocketAddr::is_ipv6)
}

/// Reads a flag's positive number of seconds, which may have a fraction.
pub fn seconds(text: &str) -> Result<Duration, String> {
    const YEAR: f64 = 365.0 * 86_400.0;
    let seconds = text.parse().ok().filter(|seconds| (0.001..=YEAR).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "expected 0.001 seconds to a year".into())
}
