//! The Finder: the registry that maps XRLs to transports and announces births and deaths.

mod access;
mod caller;
pub(crate) mod client;
mod guests;
pub mod message;
mod methods;
mod registry;
mod server;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

pub use access::Access;
pub use server::{BindError, Finder};

/// Where the Finder listens unless told otherwise.
pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 19999);

pub(crate) const REGISTER: &str = "finder/0.2/register_finder_client";
pub(crate) const SET_ENABLED: &str = "finder/0.2/set_finder_client_enabled";
pub(crate) const ADD_XRL: &str = "finder/0.2/add_xrl";
pub(crate) const RESOLVE: &str = "finder/0.2/resolve_xrl";
/// The Finder's method that lists the running instances.
pub const LIST_TARGETS: &str = "finder/0.2/get_xrl_targets";
/// The Finder's method that lists the XRLs of a class or an instance.
pub const LIST_XRLS: &str = "finder/0.2/get_xrls_registered_by";
pub(crate) const SET_PUBLIC: &str = "finder_access/0.1/set_public_methods";
pub(crate) const WATCH_CLASS: &str = "finder_event_notifier/0.1/register_class_event_interest";
pub(crate) const UNWATCH_CLASS: &str = "finder_event_notifier/0.1/deregister_class_event_interest";
pub(crate) const WATCH_INSTANCE: &str =
    "finder_event_notifier/0.1/register_instance_event_interest";
pub(crate) const UNWATCH_INSTANCE: &str =
    "finder_event_notifier/0.1/deregister_instance_event_interest";

pub(crate) const HELLO: &str = "finder_client/0.2/hello";
pub(crate) const FORGET_XRL: &str = "finder_client/0.2/remove_xrl_from_cache";
pub(crate) const FORGET_TARGET: &str = "finder_client/0.2/remove_xrls_for_target_from_cache";
pub(crate) const TUNNEL: &str = "finder_client/0.2/dispatch_tunneled_xrl";

/// How a Finder's note starts when the target runs and lacks the method. The code is the same as
/// for a missing target, so these words are part of the protocol.
const NO_METHOD_NOTE: &str = "Xrl does not resolve";
/// How it starts when the caller may only look.
const DENIED_NOTE: &str = "permission denied";
