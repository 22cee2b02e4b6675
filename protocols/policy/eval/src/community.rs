//! Communities (RFC 1997) and large communities (RFC 8092).

use std::borrow::Cow;
use std::fmt;
use std::ops::RangeInclusive;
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

/// Policies may use these names (RFC 7999 and RFC 8326), while `show` gives the numbers.
const NAMED_IN_POLICIES: [(Community, &str); 2] =
    [(Community(0xffff_029a), "BLACKHOLE"), (Community(0xffff_0000), "GRACEFUL_SHUTDOWN")];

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
    patterns: Vec<Pattern>,
}

/// The values that each of a community's two or three numbers may have.
#[derive(Debug)]
struct Pattern(Vec<RangeInclusive<u32>>);

impl Pattern {
    /// Reads a word such as `65001:*` or `65001:100-199:*`.
    fn parse(word: &str) -> Option<Self> {
        let highest = if word.matches(':').count() == 1 { u16::MAX.into() } else { u32::MAX };
        let range = |part: &str| {
            let (low, high) =
                part.split_once("..").or_else(|| part.split_once('-')).unwrap_or((part, part));
            let range =
                if part == "*" { 0..=highest } else { low.parse().ok()?..=high.parse().ok()? };
            (!range.is_empty() && *range.end() <= highest).then_some(range)
        };
        word.split(':')
            .map(range)
            .collect::<Option<Vec<_>>>()
            .filter(|parts| matches!(parts.len(), 2 | 3))
            .map(Self)
    }

    fn matches(&self, numbers: &[u32]) -> bool {
        self.0.len() == numbers.len()
            && self.0.iter().zip(numbers).all(|(range, number)| range.contains(number))
    }
}

fn halves(community: Community) -> [u32; 2] {
    [community.0 >> 16, community.0 & 0xffff]
}

impl FromStr for Communities {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut all = Self::default();
        for word in text.split([',', ' ', '\t', '\n']).filter(|word| !word.is_empty()) {
            let name = word.replace('-', "_").to_ascii_uppercase();
            let named = NAMED.iter().chain(&NAMED_IN_POLICIES).find(|named| named.1 == name);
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
                _ => all.patterns.push(Pattern::parse(word).ok_or_else(|| {
                    format!("{word:?} is not a community such as 65001:1, 65001:1:2 or NO_EXPORT")
                })?),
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

fn remove<T: Copy>(held: &mut Cow<'_, [T]>, is_listed: impl Fn(T) -> bool) {
    if held.iter().any(|&one| is_listed(one)) {
        held.to_mut().retain(|&one| !is_listed(one));
    }
}

impl Communities {
    /// Reads communities that are to be put on a route, and so cannot be patterns.
    pub(crate) fn exact(text: &str) -> Result<Self, String> {
        let all: Self = text.parse()?;
        all.patterns.is_empty().then_some(all).ok_or_else(|| {
            format!("{text:?} has a wildcard or a range, which cannot be put on a route")
        })
    }

    fn has_small(&self, one: Community) -> bool {
        self.small.binary_search(&one).is_ok()
            || self.patterns.iter().any(|pattern| pattern.matches(&halves(one)))
    }

    fn has_large(&self, one: LargeCommunity) -> bool {
        self.large.binary_search(&one).is_ok()
            || self.patterns.iter().any(|pattern| pattern.matches(&one.0))
    }

    /// For each of a route's communities, whether it is one of these.
    pub(crate) fn covers<'a>(&'a self, route: &'a Values<'_>) -> impl Iterator<Item = bool> + 'a {
        let small = route.communities.iter().map(|&one| self.has_small(one));
        small.chain(route.large_communities.iter().map(|&one| self.has_large(one)))
    }

    /// A pattern is on a route if any of the route's communities matches it.
    pub(crate) fn are_all_on(&self, route: &Values<'_>) -> bool {
        let is_on = |pattern: &Pattern| {
            route.communities.iter().any(|&one| pattern.matches(&halves(one)))
                || route.large_communities.iter().any(|one| pattern.matches(&one.0))
        };
        self.small.iter().all(|one| route.communities.contains(one))
            && self.large.iter().all(|one| route.large_communities.contains(one))
            && self.patterns.iter().all(is_on)
    }

    pub(crate) fn add_to(&self, route: &mut Values<'_>) {
        add(&mut route.communities, &self.small);
        add(&mut route.large_communities, &self.large);
    }

    pub(crate) fn remove_from(&self, route: &mut Values<'_>) {
        remove(&mut route.communities, |one| self.has_small(one));
        remove(&mut route.large_communities, |one| self.has_large(one));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_and_deletes_but_cannot_be_added() {
        let mut route = Values::plain([192, 0, 2, 1].into(), 0);
        Communities::exact("1:5, 1:150, 2:5, 1:2:3, blackhole").unwrap().add_to(&mut route);
        let is_on = |text: &str| text.parse::<Communities>().unwrap().are_all_on(&route);
        assert_eq!(
            ["1:*", "*:666", "1:100-199", "1:*:3", "3:*", "1:6..99"].map(is_on),
            [true, true, true, true, false, false]
        );

        "1:*".parse::<Communities>().unwrap().remove_from(&mut route);
        assert_eq!((route.communities.len(), route.large_communities.len()), (2, 1));
        assert!(Communities::exact("1:*").is_err() && "1:9-5".parse::<Communities>().is_err());
    }
}
