//! XRLs: the calls that a router's processes make to each other.
//!
//! A process [joins](Router::join) the [Finder](finder) under a class name, sends calls through
//! [`Channel`]s and receives them as [`Event`]s. Most programs do both through stubs generated
//! from `.xif` files, and start through [`process::run`].
//!
//! Everything here runs on one thread, inside a tokio `LocalSet`.

pub mod account;
pub mod atom;
mod channel;
mod error;
pub mod finder;
pub mod limits;
mod locator;
pub mod metrics;
mod pending;
pub mod process;
pub mod programs;
mod router;
mod standard;
mod target;
pub mod transport;

pub use atom::{Args, Atom, Kind, Mac, Value};
pub use channel::Channel;
pub use error::{Error, ErrorCode, ParseError};
pub use ipnet::{Ipv4Net, Ipv6Net};
pub use locator::Xrl;
pub use pending::{Pending, Pipeline};
pub use router::{Events, JoinError, Options, Router};
pub use standard::Status;
pub use target::{Call, Calls, Event, Instance, Reply, TargetSpec, Unanswered, later};

/// A hexadecimal string of 128 bits from the system's random source.
pub fn random_key() -> std::io::Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| std::io::Error::other(error.to_string()))?;
    Ok(hex::encode(bytes))
}
