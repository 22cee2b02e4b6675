//! RIP for IPv4 (RFC 2453, and RFC 1058 where configured) and RIPng for IPv6 (RFC 2080).

mod authentication;
mod config;
mod instance;
mod output;
pub mod packet;
mod port;
mod show;
mod table;

pub use config::Config;
pub use instance::Rip;

pub type Ripv2 = Rip<false>;
pub type Ripng = Rip<true>;
