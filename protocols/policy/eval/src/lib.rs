//! Routing policies. The policy process keeps their [`Definitions`]; each protocol fetches those at
//! a commit, has a [`Compiler`] make a [`Filter`] of the ones that it uses, and runs it on its own
//! [`Route`]s.

mod action;
mod community;
mod compile;
mod condition;
mod definitions;
mod filter;
mod networks;
mod route;

pub use community::{Community, LargeCommunity};
pub use compile::{Compiler, Flaw};
pub use definitions::{Block, Clause, Definitions, List, ListKind, Statement, Term};
pub use filter::Filter;
pub use route::{AsNumber, Origin, Route, Values};

/// The name by which policies know routes that BGP has learned.
pub const BGP: &str = "bgp";
