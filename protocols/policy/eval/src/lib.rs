//! Routing policies. The policy process keeps their [`Definitions`]; each protocol fetches those at
//! a commit, has a [`Compiler`] make a [`Filter`] of the ones that it uses, and runs it on its own
//! routes. It declares what those have by implementing [`RouteAttributes`]; [`Route`] is BGP's.

mod action;
mod analysis;
mod attributes;
mod community;
mod compile;
mod condition;
mod definitions;
mod filter;
mod networks;
mod path_patterns;
mod roa;
mod route;
mod store;

pub use action::PathAction;
pub use analysis::Recipient;
pub use attributes::RouteAttributes;
pub use community::{Community, LargeCommunity};
pub use compile::{Compiler, PolicyError};
pub use definitions::{Block, Clause, Definitions, List, ListKind, Statement, Term};
pub use filter::Filter;
pub use roa::{Roa, RoaTable, Validity};
pub use route::{AsNumber, Origin, Route, Values};
pub use store::Store;

#[deprecated(note = "renamed to `PolicyError`")]
pub type Flaw = PolicyError;

/// The name by which policies know routes that BGP has learned.
pub const BGP: &str = "bgp";
