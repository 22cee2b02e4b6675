//! Ethernet addresses.

use std::fmt;
use std::str::FromStr;

use crate::ParseError;

/// An Ethernet address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Without leading zeros. XORP aborts if the text is longer than its own for the address.
    pub(crate) fn to_wire(self) -> String {
        self.0.map(|octet| format!("{octet:x}")).join(":")
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|octet| format!("{octet:02x}")).join(":"))
    }
}

impl FromStr for Mac {
    type Err = ParseError;

    /// An octet may lack its leading zero, as `ether_ntoa` prints it.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let octet = |part: &str| {
            let digits = part.len() <= 2 && part.bytes().all(|byte| byte.is_ascii_hexdigit());
            u8::from_str_radix(part, 16).ok().filter(|_| digits)
        };
        let octets: Option<Vec<u8>> = text.splitn(7, ':').map(octet).collect();
        let octets = octets.and_then(|octets| octets.try_into().ok());
        octets.map(Self).ok_or_else(|| ParseError::expected("a MAC address", text))
    }
}
