//! The members of a set, as ranges of the 32-bit operands that are looked up in it.

use std::sync::Arc;

use anyhow::ensure;
use smallvec::{SmallVec, smallvec};

use crate::kernel::nftables::set::{Element, Set};

/// The regions of one set at most.
const MAX_REGIONS: usize = 2_000_000;

/// The first and the last value of each operand.
pub(super) type Ranges = SmallVec<[(u32, u32); 2]>;

/// The keys that have each operand within its range.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Region {
    pub ranges: Ranges,
    pub value: u32,
}

#[derive(Debug, PartialEq)]
pub(super) struct Members {
    pub regions: Vec<Region>,
    /// The value of all other keys.
    pub default: u32,
}

impl From<Vec<Region>> for Members {
    fn from(regions: Vec<Region>) -> Self {
        Self { regions, default: 0 }
    }
}

/// For each value that an operand can have, what nftables loads. So an index stands for a name.
pub(super) type Meanings = Arc<[(u32, Vec<u8>)]>;

/// One field of a set's key.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Column {
    /// This many bytes, with an operand for each four.
    Bytes(usize),
    /// This many bytes, which one operand stands for.
    Listed(usize, Meanings),
}

impl Column {
    fn length(&self) -> usize {
        let (Self::Bytes(length) | Self::Listed(length, _)) = *self;
        length
    }

    fn regions(&self, low: &[u8], high: &[u8]) -> SmallVec<[Ranges; 1]> {
        match self {
            Self::Bytes(_) => regions_between(low, high),
            Self::Listed(_, meanings) => {
                meanings_between(meanings, low, high).map(|key| smallvec![(key, key)]).collect()
            }
        }
    }
}

/// The values whose meaning starts with bytes from `low` to `high`.
pub(super) fn meanings_between<'a>(
    meanings: &'a Meanings,
    low: &'a [u8],
    high: &'a [u8],
) -> impl Iterator<Item = u32> + 'a {
    meanings.iter().filter_map(move |(key, bytes)| {
        let start = || bytes.iter().chain(std::iter::repeat(&0)).take(low.len());
        (start().ge(low) && start().le(high)).then_some(*key)
    })
}

/// A set as some rules look into it.
#[derive(Debug, PartialEq)]
pub(super) struct SetView {
    /// The position of its table in the ruleset.
    pub table: usize,
    pub name: String,
    pub columns: Vec<Column>,
}

/// The value that stands for an element. Those of verdicts follow from their order in the set.
pub(super) fn value_of(element: &Element, set: &Set) -> u32 {
    match element {
        Element::Member | Element::Statement => 1,
        Element::Verdict(_) => {
            (2..).zip(set.kinds()).find(|kind| kind.1 == element).map_or(1, |kind| kind.0)
        }
    }
}

impl SetView {
    pub(super) fn members(&self, set: &Set) -> anyhow::Result<Members> {
        let mut regions = Vec::new();
        for (low, high, element) in set.intervals() {
            ensure!(
                low.len() == set.key_bytes && high.len() == set.key_bytes,
                "the set {:?} has an element of the wrong length",
                self.name
            );
            let (mut product, mut at): (SmallVec<[Ranges; 1]>, _) = (smallvec![Ranges::new()], 0);
            for column in &self.columns {
                let bytes = at..at + column.length();
                at = bytes.end;
                let own = column.regions(&low[bytes.clone()], &high[bytes]);
                let joined =
                    |before: &Ranges, own: &Ranges| before.iter().chain(own).copied().collect();
                product = product
                    .iter()
                    .flat_map(|before| own.iter().map(move |own| joined(before, own)))
                    .collect();
                ensure!(
                    regions.len() + product.len() <= MAX_REGIONS,
                    "the set {:?} has more than {MAX_REGIONS} elements",
                    self.name
                );
            }
            let value = value_of(element, set);
            regions.extend(product.into_iter().map(|ranges| Region { ranges, value }));
        }
        Ok(Members { regions, default: set.catch_all().map_or(0, |one| value_of(one, set)) })
    }
}

/// Bytes as big-endian words, with zeros to fill the last.
pub(super) fn words(bytes: &[u8]) -> SmallVec<[u32; 4]> {
    let word = |chunk: &[u8]| {
        let mut word = [0; 4];
        word[..chunk.len()].copy_from_slice(chunk);
        u32::from_be_bytes(word)
    };
    bytes.chunks(4).map(word).collect()
}

/// Divides the strings of bytes from `low` to `high` into regions. A prefix makes one.
pub(super) fn regions_between(low: &[u8], high: &[u8]) -> SmallVec<[Ranges; 1]> {
    let mut regions = SmallVec::new();
    if low <= high {
        divide(&Ranges::new(), &words(low), &words(high), &mut regions);
    }
    regions
}

fn divide(before: &Ranges, low: &[u32], high: &[u32], regions: &mut SmallVec<[Ranges; 1]>) {
    const LOWEST: [u32; 16] = [0; 16];
    const HIGHEST: [u32; 16] = [u32::MAX; 16];
    let ([first, low @ ..], [last, high @ ..]) = (low, high) else {
        return regions.push(before.clone());
    };
    let with = |range| before.iter().copied().chain([range]).collect::<Ranges>();
    if first == last {
        return divide(&with((*first, *first)), low, high, regions);
    }

    let (lowest, highest) = (&LOWEST[..low.len()], &HIGHEST[..low.len()]);
    let whole = (first + u32::from(low != lowest), last - u32::from(high != highest));
    if low != lowest {
        divide(&with((*first, *first)), low, highest, regions);
    }
    if whole.0 <= whole.1 {
        divide(&with(whole), lowest, highest, regions);
    }
    if high != highest {
        divide(&with((*last, *last)), lowest, high, regions);
    }
}
