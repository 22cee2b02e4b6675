//! Bidirectional Forwarding Detection in asynchronous mode (RFC 5880), over one hop (RFC 5881) and
//! over several (RFC 5883). Other protocols ask for the sessions.

mod clients;
mod instance;
pub mod packet;
mod session;
mod show;

pub use instance::Bfd;
