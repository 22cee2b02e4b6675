//! IS-IS (ISO 10589) for IPv4 (RFC 1195) and IPv6 (RFC 5308), with wide metrics (RFC 5305).
//!
//! PDUs change the `Domain`, which is the circuits, adjacencies and databases. `Routing` computes
//! routes from that, and `Origination` decides from both what this router's LSPs say.

mod circuit;
mod config;
mod database;
mod domain;
mod ids;
mod instance;
mod origination;
mod routing;
mod show;
pub mod wire;

pub use config::Config;
pub use instance::Isis;
