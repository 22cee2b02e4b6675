//! What the maps hold, read from the maps and not from our notes on them.

use fea_ebpf::group::{Adjacency, GroupId};

use super::groups::{GroupTable, Resolver, constant_or_paths, fitting};
use crate::fib::Verdict;

/// What a packet finds behind a group's number.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum GroupContents {
    /// One of the numbers that are no index.
    Constant(GroupId),
    /// Nothing stands for a neighbour that is not resolved.
    Paths(Vec<Option<Adjacency>>),
}

impl GroupContents {
    pub(crate) fn read(groups: &GroupTable, id: GroupId) -> Self {
        if id.0 < GroupId::FIRST_GROUP.0 {
            Self::Constant(id)
        } else {
            Self::Paths(groups.read(id).map(|(_, adjacency)| adjacency).collect())
        }
    }

    /// What a verdict should come to.
    pub(crate) fn expected(verdict: &Verdict, resolver: &Resolver<'_>) -> Self {
        match constant_or_paths(verdict) {
            Ok(id) => Self::Constant(id),
            Err(paths) => Self::Paths(
                fitting(&paths.hops).iter().map(|hop| resolver.adjacency(hop)).collect(),
            ),
        }
    }
}

/// A group's number in words.
pub(crate) fn name_group(id: GroupId) -> String {
    if id.0 < GroupId::FIRST_GROUP.0 {
        return id.outcome().name().to_owned();
    }
    format!("group {}", id.0)
}
