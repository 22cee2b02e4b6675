//! What a user who may only look can ask of the Finder. No I/O.

use std::net::SocketAddr;

use super::DENIED_NOTE;
use crate::Error;
use crate::account::XORP;

/// The classes of our programs that only ask.
const CLASSES: [&str; 3] = ["xorpsh", "xorp_show", "call_xrl"];

pub(super) fn refusal(what: impl std::fmt::Display) -> Error {
    Error::failed(format_args!("{DENIED_NOTE}: only root and the group {XORP} may {what}"))
}

/// No name that a guest takes can stand in for a module, or keep one from registering.
pub(super) fn check_names((class, instance): (&str, &str), singleton: bool) -> Result<(), Error> {
    let is_own = |rest: &str| rest.starts_with('-') && rest.contains('@');
    if !CLASSES.contains(&class) || singleton {
        Err(refusal(format_args!("register as {class}")))
    } else if !instance.strip_prefix(class).is_some_and(is_own) {
        Err(refusal(format_args!("take the name {instance}")))
    } else {
        Ok(())
    }
}

/// A guest must not have the router's processes connect to other hosts, or to files.
pub(super) fn may_be_called_at((family, address): (&str, &str)) -> bool {
    match family {
        "unix" => address.starts_with("@xrl-"),
        "stcp" => address.parse().is_ok_and(|address: SocketAddr| address.ip().is_loopback()),
        _ => false,
    }
}
