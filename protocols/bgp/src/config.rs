//! The configuration in effect, with its policies compiled.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

pub use kit::Version;
pub use kit::tcp::Transport;
use policy_eval::{AsNumber, Filter};

/// What our OPEN says about us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub id: Ipv4Addr,
    pub asn: AsNumber,
    pub four_byte: bool,
}

/// The settings that a session is opened with. Changing one resets the session.
#[derive(Clone, PartialEq, Eq)]
pub struct SessionSettings {
    pub own: Identity,
    pub address: IpAddr,
    pub asn: AsNumber,
    pub transport: Transport,
    pub hold_seconds: u16,
    pub families: [bool; 2],
}

impl SessionSettings {
    pub fn is_internal(&self) -> bool {
        self.asn == self.own.asn
    }
}

#[derive(Clone)]
pub struct Neighbour {
    pub terms: SessionSettings,
    pub description: String,
    pub disabled: bool,
    pub passive: bool,
    pub delay_open: Duration,
    /// The peer is a route reflector client.
    pub client: bool,
    pub prefix_limit: Option<u32>,
    pub next_hops: [Option<IpAddr>; 2],
    /// The import policies. With `None`, every route is rejected (RFC 8212); likewise for `export`.
    pub import: Option<Filter>,
    pub export: Option<Filter>,
    /// The least time between two rounds of advertisements.
    pub interval: Duration,
}

#[derive(Clone, Default)]
pub struct Config {
    /// Our cluster identifier, unless route reflection is switched off.
    pub cluster: Option<Ipv4Addr>,
    /// How many equally good paths are used at most.
    pub multipath: usize,
    /// How long peers are asked to keep our routes, unless graceful restart is switched off.
    pub restart_seconds: Option<u16>,
    /// How long the router goes on forwarding by our routes when we are gone.
    pub retention: [Duration; 2],
    pub neighbours: BTreeMap<IpAddr, Neighbour>,
}

#[deprecated(note = "renamed to `SessionSettings`")]
pub type Terms = SessionSettings;
