//! The administrative distance of each protocol.

use std::collections::BTreeMap;

use super::error::{MAX_PROTOCOLS, TableError};
use super::origins::{CONNECTED, check_name};
use crate::route::Distance;

const UNKNOWN_DISTANCE: Distance = Distance(255);
const DEFAULTS: [(&str, u8); 16] = [
    (CONNECTED, 0),
    ("static", 1),
    ("eigrp-summary", 5),
    ("kernel", 10),
    ("kernel-table", 11),
    ("ebgp", 20),
    ("eigrp-internal", 90),
    ("igrp", 100),
    ("ospf", 110),
    ("is-is", 115),
    ("isis", 115),
    ("rip", 120),
    ("eigrp-external", 170),
    ("ibgp", 200),
    ("fib2mrib", 254),
    ("unknown", 255),
];

pub(super) struct Distances(BTreeMap<String, Distance>);

impl Default for Distances {
    fn default() -> Self {
        Self(DEFAULTS.map(|(protocol, value)| (protocol.to_owned(), Distance(value))).into())
    }
}

impl Distances {
    pub(super) fn all(&self) -> &BTreeMap<String, Distance> {
        &self.0
    }

    pub(super) fn get(&self, protocol: &str) -> Distance {
        self.0.get(protocol).copied().unwrap_or(UNKNOWN_DISTANCE)
    }

    pub(super) fn set(&mut self, protocol: &str, distance: Distance) -> Result<(), TableError> {
        check_name(protocol)?;
        if self.0.len() >= MAX_PROTOCOLS && !self.0.contains_key(protocol) {
            return Err(TableError::TooManyProtocols);
        }
        self.0.insert(protocol.to_owned(), distance);
        Ok(())
    }

    /// Gives a protocol its default distance again, or forgets one that has no default.
    pub(super) fn reset(&mut self, protocol: &str) -> Result<(), TableError> {
        check_name(protocol)?;
        match DEFAULTS.iter().find(|(name, _)| *name == protocol) {
            Some(&(_, value)) => self.0.insert(protocol.to_owned(), Distance(value)),
            None => self.0.remove(protocol),
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reset_restores_the_defaults() {
        let mut distances = Distances::default();
        for protocol in ["ospf", "babel"] {
            distances.set(protocol, Distance(7)).unwrap();
            assert_eq!(distances.get(protocol), Distance(7));
            distances.reset(protocol).unwrap();
        }
        assert_eq!(distances.all(), Distances::default().all());
        assert_eq!(distances.get("babel"), UNKNOWN_DISTANCE);
    }
}
