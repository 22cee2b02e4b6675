use std::collections::BTreeSet;

use xrl::{Error, Ipv4Net};

/// The networks that fit in one packet.
const MAX_NETWORKS: usize = 64;

#[derive(Clone, Default)]
pub struct Config {
    pub interface: String,
    pub networks: BTreeSet<Ipv4Net>,
}

impl Config {
    pub(crate) fn validate(&self) -> Result<Self, Error> {
        if self.networks.len() > MAX_NETWORKS {
            return Err(Error::failed(format_args!("announce {MAX_NETWORKS} networks at most")));
        }
        Ok(self.clone())
    }
}
