//! OSPF version 2 for IPv4 (RFC 2328) and version 3 for IPv6 (RFC 5340). Section numbers without
//! an RFC are those of RFC 2328.
//!
//! Packets change the `Domain`, which is the interfaces, neighbours and database. `Routing` computes
//! routes from that, and `Origination` decides from both which LSAs this router announces.

mod config;
mod database;
mod domain;
mod ids;
mod instance;
mod interface;
mod neighbour;
mod origination;
mod restart;
mod routing;
mod show;
pub mod wire;

pub use config::Config;
pub use instance::Ospf;

pub type Ospfv2 = Ospf<false>;
pub type Ospfv3 = Ospf<true>;
