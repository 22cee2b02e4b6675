//! The limits of a table, and the reasons for which it refuses a change.

use std::net::IpAddr;

use xrl_interfaces::Family;

use crate::route::{ProtocolRoute, Target};

/// The most origins in one table, and also the most protocols with a distance.
pub(super) const MAX_PROTOCOLS: usize = 255;
/// The most next hops in one route.
const MAX_NEXT_HOPS: usize = 256;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TableError {
    #[error("protocol {0:?} has no table; add an IGP or EGP table first")]
    NoTable(String),
    #[error("protocol {0:?} already has a table of another kind or owner")]
    TableTaken(String),
    #[error("connected routes come from the interfaces and cannot be changed")]
    Connected,
    #[error("{0:?} cannot be the name of a protocol")]
    BadName(String),
    #[error("a table takes {MAX_PROTOCOLS} protocols at most")]
    TooManyProtocols,
    #[error("the protocol already has a route for this network; replace it")]
    Exists,
    #[error("the protocol has no route for this network")]
    Missing,
    #[error("{0} cannot be a next hop")]
    BadNextHop(IpAddr),
    #[error("a route needs from 1 to {MAX_NEXT_HOPS} next hops")]
    HopCount,
}

impl From<TableError> for xrl::Error {
    fn from(error: TableError) -> Self {
        Self::failed(error)
    }
}

pub(super) fn check_route<F: Family>(route: &ProtocolRoute<F>) -> Result<(), TableError> {
    if !(1..=MAX_NEXT_HOPS).contains(&route.hops.len()) {
        return Err(TableError::HopCount);
    }
    route.hops.iter().try_for_each(|hop| match hop.target {
        Target::Interface(_, addr) if addr == F::UNSPECIFIED => Ok(()),
        Target::Gateway(addr) | Target::Interface(_, addr) if !F::can_be_next_hop(addr) => {
            Err(TableError::BadNextHop(addr.into()))
        }
        _ => Ok(()),
    })
}
