//! BGP-4 for IPv4 and IPv6 unicast.
//!
//! The [`speaker`] is the whole protocol without I/O: it joins the peers' state machines to a table
//! for each family. [`Bgp`] is the speaker as a core of the protocol kit.

pub mod attributes;
mod candidate;
pub mod config;
mod groups;
mod handlers;
mod inspect;
mod instance;
mod peer;
pub mod rpki;
pub mod show;
pub mod speaker;
mod table;
pub mod wire;

pub use instance::Bgp;

pub fn main() -> std::process::ExitCode {
    kit::main::<Bgp>()
}
