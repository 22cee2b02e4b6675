//! The protocol kit: what every routing protocol's process needs, written once.
//!
//! A protocol is a core without I/O, which implements [`Protocol`]. The [`simulator`] runs many
//! such cores on virtual links. A core that also implements [`Process`] becomes a program through
//! [`main`], which joins it to the Finder, the FEA, the RIB and the policy process.
//!
//! `docs/writing-a-process.md` builds a whole protocol.

pub mod bfd;
pub mod checksum;
pub mod config;
pub mod drops;
pub mod frame;
mod interfaces;
pub mod keys;
pub mod packet;
pub mod policy;
mod process;
mod protocol;
pub mod routes;
mod runtime;
pub mod show;
pub mod simulator;
pub mod spf;
pub mod stream;
pub mod tcp;
mod timer;
mod version;

pub use interfaces::Interfaces;
pub use process::{Commits, Handler, Process};
pub use protocol::{Context, Event, Protocol, Retention, Shutdown};
pub use runtime::{main, run};
pub use timer::Timer;
pub use version::Version;
