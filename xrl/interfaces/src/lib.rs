//! The router's XRL interfaces: the stubs generated from `xif/` and `tgt/`, and the types that
//! both ends of an interface share.

mod family;
pub mod mirror;

pub use family::{Family, Ipv4, Ipv6};

include!(concat!(env!("OUT_DIR"), "/stubs.rs"));
