//! Asking `xorp_bfd` whether a neighbour can be reached.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;

/// The far end of a session.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Peer {
    pub address: IpAddr,
    /// Without an interface, the session is on the one whose subnet has the address. If there is
    /// none, it is a multihop session (RFC 5883).
    pub interface: Option<String>,
    /// The source of the session's packets, if the kernel is not to choose it.
    pub local: Option<IpAddr>,
}

impl Peer {
    pub fn on_link(address: IpAddr, interface: &str) -> Self {
        Self { address, interface: Some(interface.to_owned()), local: None }
    }
}

/// A `bfd` block of the configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub struct Timers {
    /// The shortest time between packets, in both directions.
    #[serde(deserialize_with = "crate::config::milliseconds")]
    pub interval: Duration,
    /// The packets that may be missed before the session fails.
    pub multiplier: u8,
}

impl Timers {
    /// Reads the arguments of an XRL.
    pub fn new(milliseconds: u32, multiplier: u32) -> Result<Self, xrl::Error> {
        let multiplier =
            multiplier.try_into().map_err(|_| xrl::Error::failed("the multiplier is above 255"))?;
        Ok(Self { interval: Duration::from_millis(milliseconds.into()), multiplier })
    }
}

pub type Sessions = BTreeMap<Peer, Timers>;

/// What has happened to a session (RFC 5882, section 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Up,
    /// The session was up, and the path has failed.
    Down,
    /// The neighbour has switched BFD off, which says nothing about the path.
    AdminDown,
}
