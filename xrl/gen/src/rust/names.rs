//! The Rust names of XRL things.

use heck::{ToSnakeCase, ToUpperCamelCase};
use proc_macro2::Ident;
use quote::format_ident;

/// An argument, method or target. A keyword gets a trailing underscore, and so does `new`, which
/// is the client's constructor.
pub(crate) fn value(name: &str) -> Ident {
    let name = name.to_snake_case();
    let taken = matches!(name.as_str(), "new" | "gen") || syn::parse_str::<Ident>(&name).is_err();
    format_ident!("{name}{}", if taken { "_" } else { "" })
}

/// `rib/0.1` becomes `rib_v0_1`.
pub(crate) fn module(interface: &str) -> Ident {
    value(&interface.replace('/', "_v"))
}

/// The struct that holds a method's arguments or results.
pub(crate) fn record(method: &str, suffix: &str) -> Ident {
    format_ident!("{}{suffix}", method.to_upper_camel_case())
}
