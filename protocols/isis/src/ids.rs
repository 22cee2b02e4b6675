//! The identifiers of systems, LSPs and areas, and the levels.

use std::fmt;
use std::ops::{Index, IndexMut};

use itertools::Itertools;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SystemId(pub [u8; 6]);

/// A system, or with a pseudonode number other than 0, a LAN whose designated system it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId {
    pub system: SystemId,
    pub pseudonode: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LspId {
    pub node: NodeId,
    pub fragment: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AreaAddress(pub Vec<u8>);

impl From<SystemId> for NodeId {
    fn from(system: SystemId) -> Self {
        Self { system, pseudonode: 0 }
    }
}

impl NodeId {
    pub fn from_bytes([system @ .., pseudonode]: [u8; 7]) -> Self {
        Self { system: SystemId(system), pseudonode }
    }

    pub fn to_bytes(self) -> [u8; 7] {
        std::array::from_fn(|index| self.system.0.get(index).copied().unwrap_or(self.pseudonode))
    }

    pub fn fragment(self, fragment: u8) -> LspId {
        LspId { node: self, fragment }
    }
}

impl LspId {
    pub fn from_bytes([node @ .., fragment]: [u8; 8]) -> Self {
        NodeId::from_bytes(node).fragment(fragment)
    }

    pub fn to_bytes(self) -> [u8; 8] {
        std::array::from_fn(|index| {
            self.node.to_bytes().get(index).copied().unwrap_or(self.fragment)
        })
    }

    pub(crate) fn successor(self) -> Self {
        Self::from_bytes(u64::from_be_bytes(self.to_bytes()).saturating_add(1).to_be_bytes())
    }
}

fn dotted(bytes: &[u8]) -> String {
    bytes.chunks(2).map(hex::encode).join(".")
}

impl fmt::Display for SystemId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&dotted(&self.0))
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:02x}", self.system, self.pseudonode)
    }
}

impl fmt::Display for LspId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:02x}", self.node, self.fragment)
    }
}

impl fmt::Display for AreaAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (format, rest) = self.0.split_at(self.0.len().min(1));
        f.write_str(
            &[dotted(format), dotted(rest)].iter().filter(|part| !part.is_empty()).join("."),
        )
    }
}

/// A level. It indexes arrays that have one element for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    One,
    Two,
}

impl Level {
    pub const BOTH: [Self; 2] = [Self::One, Self::Two];

    pub fn number(self) -> u8 {
        self as u8 + 1
    }
}

impl<T> Index<Level> for [T; 2] {
    type Output = T;

    fn index(&self, level: Level) -> &T {
        &self[level as usize]
    }
}

impl<T> IndexMut<Level> for [T; 2] {
    fn index_mut(&mut self, level: Level) -> &mut T {
        &mut self[level as usize]
    }
}

/// A set of levels, numbered as in a hello's circuit type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub enum Levels {
    #[serde(skip)]
    None,
    #[serde(rename = "level-1")]
    One,
    #[serde(rename = "level-2")]
    Two,
    #[default]
    #[serde(rename = "level-1-2")]
    Both,
}

impl Levels {
    pub fn from_bits(bits: u8) -> Self {
        [Self::None, Self::One, Self::Two, Self::Both][usize::from(bits & 3)]
    }

    pub fn has(self, level: Level) -> bool {
        self as u8 & level.number() != 0
    }

    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self::from_bits(self as u8 & other as u8)
    }

    pub fn each(self) -> impl Iterator<Item = Level> {
        Level::BOTH.into_iter().filter(move |&level| self.has(level))
    }
}

impl From<Level> for Levels {
    fn from(level: Level) -> Self {
        Self::from_bits(level.number())
    }
}

impl fmt::Display for Levels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["none", "level-1", "level-2", "level-1-2"][*self as usize])
    }
}
