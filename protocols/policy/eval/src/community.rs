//! Communities (RFC 1997) and large communities (RFC 8092).

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use crate::Values;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Community(pub u32);

impl Community {
    pub const NO_EXPORT: Self = Self(0xffff_ff01);
    pub const NO_ADVERTISE: Self = Self(0xffff_ff02);
    pub const NO_EXPORT_SUBCONFED: Self = Self(0xffff_ff03);
}

const NAMED: [(Community, &str); 3] = [
    (Community::NO_EXPORT, "NO_EXPORT"),
    (Community::NO_ADVERTISE, "NO_ADVERTISE"),
    (Community::NO_EXPORT_SUBCONFED, "NO_EXPORT_SUBCONFED"),
];

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match NAMED.iter().find(|named| named.0 == *self) {
            Some((_, name)) => f.write_str(name),
            None => write!(f, "{}:{}", self.0 >> 16, self.0 & 0xffff),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LargeCommunity(pub [u32; 3]);

impl fmt::Display for LargeCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [owner, first, second] = self.0;
        write!(f, "{owner}:{first}:{second}")
    }
}

/// Communities of both sizes, each sorted.
#[derive(Debug, Default)]
pub(crate) struct Communities {
    small: Vec<Community>,
    large: Vec<LargeCommunity>,
}

impl FromStr for Communities {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut all = Self::default();
        for word in text.split([',', ' ', '\t', '\n']).filter(|word| !word.is_empty()) {
            let name = word.replace('-', "_").to_ascii_uppercase();
            let named = NAMED.iter().find(|named| named.1 == name);
            let numbers: Result<Vec<u32>, _> = word.split(':').map(str::parse).collect();
            match (named, numbers.as_deref()) {
                (Some(named), _) => all.small.push(named.0),
                (_, Ok(&[number])) => all.small.push(Community(number)),
                (_, Ok(&[high @ ..0x1_0000, low @ ..0x1_0000])) => {
                    all.small.push(Community(high << 16 | low));
                }
                (_, Ok(&[owner, first, second])) => {
                    all.large.push(LargeCommunity([owner, first, second]));
                }
                _ => {
                    return Err(format!(
                        "{word:?} is not a community such as 65001:1, 65001:1:2 or NO_EXPORT"
                    ));
                }
            }
        }
        all.small.sort_unstable();
        all.large.sort_unstable();
        Ok(all)
    }
}

fn add<T: Copy + Ord>(held: &mut Cow<'_, [T]>, more: &[T]) {
    for one in more {
        if !held.contains(one) {
            held.to_mut().push(*one);
        }
    }
}

fn remove<T: Copy + Ord>(held: &mut Cow<'_, [T]>, sorted: &[T]) {
    if held.iter().any(|one| sorted.binary_search(one).is_ok()) {
        held.to_mut().retain(|one| sorted.binary_search(one).is_err());
    }
}

impl Communities {
    /// For each of a route's communities, whether it is one of these.
    pub(crate) fn covers<'a>(&'a self, route: &'a Values<'_>) -> impl Iterator<Item = bool> + 'a {
        let small = route.communities.iter().map(|one| self.small.binary_search(one).is_ok());
        small.chain(route.large_communities.iter().map(|one| self.large.binary_search(one).is_ok()))
    }

    pub(crate) fn are_all_on(&self, route: &Values<'_>) -> bool {
        self.small.iter().all(|one| route.communities.contains(one))
            && self.large.iter().all(|one| route.large_communities.contains(one))
    }

    pub(crate) fn add_to(&self, route: &mut Values<'_>) {
        add(&mut route.communities, &self.small);
        add(&mut route.large_communities, &self.large);
    }

    pub(crate) fn remove_from(&self, route: &mut Values<'_>) {
        remove(&mut route.communities, &self.small);
        remove(&mut route.large_communities, &self.large);
    }
}
