//! The Virtual Router Redundancy Protocol: version 2 for IPv4 (RFC 3768), and version 3 for both
//! families (RFC 9568).

mod config;
mod frames;
mod instance;
pub mod packet;
mod router;
mod show;

pub use config::Config;
pub use instance::Vrrp;
