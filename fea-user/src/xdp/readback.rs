//! What the maps hold, read from the maps and not from our notes on them.

use fea_ebpf::group::{Adjacency, GroupId};

use super::Groups;
use crate::fib::Verdict;

/// What a packet finds behind a group's number.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Held {
    /// One of the numbers that are no index.
    Constant(GroupId),
    /// Nothing stands for a neighbour that is not resolved.
    Paths(Vec<Option<Adjacency>>),
}

impl Held {
    pub(crate) fn read(groups: &Groups, id: GroupId) -> Self {
        if id.0 < GroupId::FIRST_GROUP.0 {
            Self::Constant(id)
        } else {
            Self::Paths(groups.read(id))
        }
    }

    /// What a verdict should come to, given each hop's `adjacency`.
    pub(crate) fn expected(
        verdict: &Verdict,
        adjacency: impl Fn(&crate::fib::Hop) -> Option<Adjacency>,
    ) -> Self {
        match super::groups::constant_or_hops(verdict) {
            Ok(id) => Self::Constant(id),
            Err(hops) => Self::Paths(hops.iter().map(adjacency).collect()),
        }
    }
}
