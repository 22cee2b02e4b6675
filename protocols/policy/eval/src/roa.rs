//! Route origin validation (RFC 6811).

use std::cell::RefCell;
use std::rc::Rc;
use std::str::FromStr;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use crate::AsNumber;

/// A validated ROA payload: an AS may originate a prefix, and those within it up to a length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Roa {
    pub network: IpNet,
    pub max_length: u8,
    pub origin: AsNumber,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Validity {
    Valid,
    Invalid,
    NotFound,
}

impl FromStr for Validity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "valid" => Ok(Self::Valid),
            "invalid" => Ok(Self::Invalid),
            "not-found" => Ok(Self::NotFound),
            _ => Err(format!("{text:?} is not valid, invalid or not-found")),
        }
    }
}

#[derive(Default)]
struct Roas {
    /// A payload is here once for each time that it has been added.
    by_network: JointPrefixMap<IpNet, Vec<(AsNumber, u8)>>,
    own_as: Option<AsNumber>,
    generation: u64,
}

/// The payloads of all caches. Its copies, and the filters that were compiled with it, share them.
#[derive(Clone, Default)]
pub struct RoaTable(Rc<RefCell<Roas>>);

impl RoaTable {
    pub fn add(&self, roa: Roa) {
        let roas = &mut *self.0.borrow_mut();
        roas.by_network
            .entry(roa.network)
            .or_insert_with(|| Vec::with_capacity(1))
            .push((roa.origin, roa.max_length));
        roas.generation += 1;
    }

    pub fn remove(&self, roa: Roa) {
        let roas = &mut *self.0.borrow_mut();
        let Some(listed) = roas.by_network.get_mut(&roa.network) else { return };
        if let Some(position) = listed.iter().position(|&one| one == (roa.origin, roa.max_length)) {
            listed.swap_remove(position);
            roas.generation += 1;
        }
        if listed.is_empty() {
            roas.by_network.remove(&roa.network);
        }
    }

    /// Names the origin of routes with an empty AS path.
    pub fn set_own_as(&self, own_as: AsNumber) {
        self.0.borrow_mut().own_as = Some(own_as);
    }

    /// A number that changes whenever the payloads do.
    pub fn generation(&self) -> u64 {
        self.0.borrow().generation
    }

    pub fn validate(&self, network: IpNet, as_path: &[AsNumber]) -> Validity {
        let roas = self.0.borrow();
        // A payload for AS 0 says that nobody may originate its prefix (RFC 6483).
        let origin = as_path.last().copied().or(roas.own_as).filter(|origin| origin.0 != 0);
        let mut validity = Validity::NotFound;
        for &(allowed, max_length) in roas.by_network.cover_values(&network).flatten() {
            if Some(allowed) == origin && network.prefix_len() <= max_length {
                return Validity::Valid;
            }
            validity = Validity::Invalid;
        }
        validity
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_is_valid_only_with_the_right_origin_and_length() {
        let table = RoaTable::default();
        let roa =
            Roa { network: "10.0.0.0/8".parse().unwrap(), max_length: 16, origin: AsNumber(7) };
        table.add(roa);
        table.add(roa);
        table.remove(roa);
        let routes = [("10.1.0.0/16", 7), ("10.1.0.0/17", 7), ("10.0.0.0/8", 8), ("10.0.0.0/7", 7)];
        let validate = |(network, origin): (&str, u32)| {
            table.validate(network.parse().unwrap(), &[AsNumber(1), AsNumber(origin)])
        };
        assert_eq!(
            routes.map(validate),
            [Validity::Valid, Validity::Invalid, Validity::Invalid, Validity::NotFound]
        );
        table.remove(roa);
        assert_eq!(validate(routes[0]), Validity::NotFound);
    }
}
