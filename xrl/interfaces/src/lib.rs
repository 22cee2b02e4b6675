//! The router's XRL interfaces: the stubs generated from `xif/` and `tgt/`, and the types that
//! both ends of an interface share.
//!
//! A target must handle every method of its interfaces:
//!
//! ```
//! struct Whole;
//! impl xrl_interfaces::startup_v0_1::Handler for Whole {
//!     fn complete(&mut self) -> xrl::Reply<()> { Ok(()) }
//! }
//! ```
//!
//! ```compile_fail,E0046
//! struct Lacking;
//! impl xrl_interfaces::startup_v0_1::Handler for Lacking {}
//! ```

mod family;
pub mod mirror;

pub use family::{Family, Ipv4, Ipv6};

include!(concat!(env!("OUT_DIR"), "/stubs.rs"));
