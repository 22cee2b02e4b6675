//! The configuration in effect, with its policies compiled.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::{Index, IndexMut};
use std::time::Duration;

use policy_eval::{AsNumber, Filter};
use xrl_interfaces::Family;

/// An address family as a value. It indexes pairs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V4,
    V6,
}

impl Version {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(addr: impl Into<IpAddr>) -> Self {
        if addr.into().is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn of_family<F: Family>() -> Self {
        Self::of(F::UNSPECIFIED)
    }

    pub fn name(self) -> &'static str {
        ["ipv4", "ipv6"][self]
    }
}

impl<T> Index<Version> for [T; 2] {
    type Output = T;

    fn index(&self, version: Version) -> &T {
        &self[version as usize]
    }
}

impl<T> IndexMut<Version> for [T; 2] {
    fn index_mut(&mut self, version: Version) -> &mut T {
        &mut self[version as usize]
    }
}

/// What our OPEN says about us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub id: Ipv4Addr,
    pub asn: AsNumber,
    pub four_byte: bool,
}

/// How the TCP connection to a peer is made.
#[derive(Clone, PartialEq, Eq)]
pub struct Transport {
    pub local: Option<IpAddr>,
    pub device: Option<String>,
    pub local_port: u16,
    pub peer_port: u16,
    pub password: Option<String>,
    /// The most routers' distance that the peer may be at, counting itself (RFC 5082).
    pub max_hops: Option<u8>,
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
