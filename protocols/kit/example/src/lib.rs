//! A small routing protocol: each router multicasts its networks on one link, and its neighbours
//! route to them through it.

mod config;
mod handlers;
mod instance;

pub use config::Config;
pub use instance::{GROUP, Hello};

include!(concat!(env!("OUT_DIR"), "/stubs.rs"));
