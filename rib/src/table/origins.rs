//! The protocols that have routes in a table.

use std::rc::Rc;

use super::error::{MAX_PROTOCOLS, TableError};
use crate::route::{Distance, Origin, Scope};

/// The protocol of the routes that the RIB makes from the interfaces' addresses.
pub const CONNECTED: &str = "connected";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct OriginId(u8);

impl OriginId {
    pub(super) const CONNECTED: Self = Self(0);

    pub(super) fn index(self) -> usize {
        self.0.into()
    }
}

#[derive(Clone, PartialEq, Eq)]
struct Slot {
    origin: Rc<Origin>,
    is_used: bool,
}

/// The origins, indexed by their ids.
#[derive(Clone)]
pub(super) struct Origins(Vec<Slot>);

impl Default for Origins {
    fn default() -> Self {
        let connected = Origin {
            protocol: CONNECTED.to_owned(),
            scope: Scope::Interior,
            distance: Distance(0),
            owner: None,
        };
        Self(vec![Slot { origin: Rc::new(connected), is_used: true }])
    }
}

impl Origins {
    pub(super) fn iter(&self) -> impl Iterator<Item = (OriginId, &Rc<Origin>)> {
        let slots = (0..=u8::MAX).zip(&self.0);
        slots.filter(|(_, slot)| slot.is_used).map(|(id, slot)| (OriginId(id), &slot.origin))
    }

    pub(super) fn find(&self, protocol: &str) -> Option<(OriginId, &Rc<Origin>)> {
        self.iter().find(|(_, origin)| origin.protocol == protocol)
    }

    /// The origin of a protocol whose routes a caller may change.
    pub(super) fn writable(&self, protocol: &str) -> Result<OriginId, TableError> {
        match self.find(protocol) {
            Some((OriginId::CONNECTED, _)) => Err(TableError::Connected),
            Some((id, _)) => Ok(id),
            None => Err(TableError::NoTable(protocol.to_owned())),
        }
    }

    pub(super) fn get(&self, id: OriginId) -> &Rc<Origin> {
        &self.0[id.index()].origin
    }

    pub(super) fn is_interior(&self, id: OriginId) -> bool {
        self.get(id).scope == Scope::Interior
    }

    pub(super) fn add(&mut self, origin: Origin) -> Result<(), TableError> {
        let slot = Slot { origin: Rc::new(origin), is_used: true };
        match self.0.iter().position(|slot| !slot.is_used) {
            Some(free) => self.0[free] = slot,
            None if self.0.len() < MAX_PROTOCOLS => self.0.push(slot),
            None => return Err(TableError::TooManyProtocols),
        }
        Ok(())
    }

    pub(super) fn update(&mut self, id: OriginId, change: impl FnOnce(&mut Origin)) {
        change(Rc::make_mut(&mut self.0[id.index()].origin));
    }

    pub(super) fn remove(&mut self, id: OriginId) {
        self.0[id.index()].is_used = false;
    }

    /// For each id, whether its origin differs in `other`.
    pub(super) fn differences(&self, other: &Self) -> Vec<bool> {
        self.0.iter().zip(&other.0).map(|(own, other)| own != other).collect()
    }
}

/// Checks a protocol's name. `all` and `all-...` are taken: `rib/0.1` selects winners with them.
pub(super) fn check_name(protocol: &str) -> Result<(), TableError> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
    let is_reserved = protocol == "all" || protocol.starts_with("all-");
    if protocol == CONNECTED {
        Err(TableError::Connected)
    } else if (1..=64).contains(&protocol.len()) && protocol.chars().all(is_plain) && !is_reserved {
        Ok(())
    } else {
        Err(TableError::BadName(protocol.chars().take(80).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(protocol: String) -> Origin {
        Origin { protocol, scope: Scope::Interior, distance: Distance(1), owner: None }
    }

    #[test]
    fn a_full_table_takes_another_origin_once_one_is_removed() {
        let mut origins = Origins::default();
        for number in 1..MAX_PROTOCOLS {
            origins.add(origin(format!("p{number}"))).unwrap();
        }
        assert_eq!(origins.add(origin("late".into())), Err(TableError::TooManyProtocols));

        let freed = origins.writable("p7").unwrap();
        origins.remove(freed);
        origins.add(origin("late".into())).unwrap();
        assert_eq!(origins.writable("late"), Ok(freed));
        assert_eq!(origins.writable("p7"), Err(TableError::NoTable("p7".into())));
    }

    #[test]
    fn reserved_and_malformed_names_are_refused() {
        for name in ["", "all", "all-static", CONNECTED, "a b", &"a".repeat(65)] {
            assert!(check_name(name).is_err(), "{name}");
        }
        assert_eq!(check_name("is-is"), Ok(()));
    }
}
