//! A whole call in text form.

use std::fmt;
use std::str::FromStr;

use crate::{Args, ParseError};

/// The protocol of an XRL that the Finder has yet to resolve, and the Finder's own target name.
pub(crate) const FINDER: &str = "finder";

/// `protocol://target/interface/version/method?arguments`.
///
/// Unresolved, the protocol is `finder` and the target is a class or instance name. Resolved, they
/// are a protocol family and its address, and the method carries a key.
#[derive(Clone, Debug, PartialEq)]
pub struct Xrl {
    pub protocol: String,
    pub target: String,
    /// `interface/version/method`.
    pub method: String,
    pub args: Args,
}

impl Xrl {
    /// An unresolved XRL.
    pub fn new(target: impl Into<String>, method: impl Into<String>, args: Args) -> Self {
        Self { protocol: FINDER.into(), target: target.into(), method: method.into(), args }
    }

    pub fn is_resolved(&self) -> bool {
        self.protocol != FINDER
    }
}

/// Refuses a target name or address that would change the meaning of an XRL holding it.
pub(crate) fn check_target(name: &str) -> Result<(), ParseError> {
    if name.contains('/') || !is_plain(name) {
        return Err(ParseError::expected("a target name", name));
    }
    Ok(())
}

pub(crate) fn check_method(name: &str) -> Result<(), ParseError> {
    if is_plain(name) { Ok(()) } else { Err(ParseError::expected("a method name", name)) }
}

fn is_plain(name: &str) -> bool {
    (1..=crate::limits::NAME_BYTES).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'?')
}

impl fmt::Display for Xrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}/{}", self.protocol, self.target, self.method)?;
        if self.args.0.is_empty() { Ok(()) } else { write!(f, "?{}", self.args) }
    }
}

impl FromStr for Xrl {
    type Err = ParseError;

    /// The leading `finder://` may be left out.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (path, args) = text.split_once('?').unwrap_or((text, ""));
        let (protocol, path) = path.split_once("://").unwrap_or((FINDER, path));
        let (target, method) = path.split_once('/').ok_or_else(|| {
            ParseError::expected("an XRL such as finder://rib/common/0.1/get_status", text)
        })?;
        check_target(protocol)?;
        check_target(target)?;
        check_method(method)?;
        Ok(Self { protocol: protocol.into(), ..Self::new(target, method, args.parse()?) })
    }
}
