//! The 32-bit identifiers, which are written like IPv4 addresses.

use std::fmt;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

macro_rules! dotted_identifier {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(from = "Ipv4Addr", into = "Ipv4Addr")]
        pub struct $name(pub u32);

        impl From<Ipv4Addr> for $name {
            fn from(address: Ipv4Addr) -> Self {
                Self(address.to_bits())
            }
        }

        impl From<$name> for Ipv4Addr {
            fn from(id: $name) -> Self {
                Self::from_bits(id.0)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&Ipv4Addr::from(*self), f)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

dotted_identifier!(RouterId);
dotted_identifier!(AreaId);
dotted_identifier!(LinkStateId);
dotted_identifier!(
    /// How a Hello packet names a designated router: by address in version 2, and by router
    /// identifier in version 3. Zero means that there is none.
    Designation
);

impl AreaId {
    pub const BACKBONE: Self = Self(0);
}

impl Designation {
    pub const NONE: Self = Self(0);
}

/// One of this router's OSPF interfaces. No packet carries it, and it is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct InterfaceId(pub u32);
