//! What the compiled rules know of the interfaces.

use std::collections::BTreeSet;

use itertools::Itertools;

use crate::cache::KernelCache;
use crate::kernel::IfIndex;
use crate::kernel::link::{IfName, Link};
use crate::kernel::link_conditions::ReversePath;

/// An interface that XDP may route on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Interface {
    pub index: IfIndex,
    pub name: IfName,
    /// All devices that its frames pass through, such as a VLAN's parent and a bond's members.
    pub lower_devices: Vec<IfName>,
    /// It is a bridge or a bond, or stands on one.
    pub has_members: bool,
    /// `rp_filter` is on.
    pub checks_source: bool,
}

/// The interfaces that XDP may route on, in the order of their indexes.
pub(super) fn list(cache: &KernelCache) -> Vec<Interface> {
    let links = cache.links();
    let members = links.iter().filter_map(|link| Some((link.controller?, link))).into_group_map();
    let with_lowers = |top| {
        let (mut stack, mut next): (Vec<&Link>, _) = (vec![top], 0);
        while let Some(&upper) = stack.get(next) {
            let parent = upper.kind.parent().and_then(|parent| links.get(parent));
            let below = members.get(&upper.index).into_iter().flatten().copied().chain(parent);
            let new = below.filter(|one| stack.iter().all(|seen| seen.index != one.index));
            stack.extend(new.collect_vec());
            next += 1;
        }
        stack
    };

    let examined = cache.conditions().links.iter();
    let interfaces = examined.filter_map(|(&index, conditions)| {
        let stack = with_lowers(links.get(index)?);
        Some(Interface {
            index,
            name: stack[0].name.clone(),
            lower_devices: stack[1..].iter().map(|lower| lower.name.clone()).collect(),
            has_members: stack.iter().any(|one| members.contains_key(&one.index)),
            checks_source: conditions.reverse_path != ReversePath::Off,
        })
    });
    interfaces.collect()
}

/// The interfaces of the [`list`] `current` that the list `known` lacks, or describes differently.
pub(super) fn changed(current: &[Interface], known: &[Interface]) -> BTreeSet<IfIndex> {
    let is_known = |one: &Interface| {
        let position = known.binary_search_by_key(&one.index, |known| known.index);
        position.is_ok_and(|position| known[position] == *one)
    };
    current.iter().filter(|one| !is_known(one)).map(|one| one.index).collect()
}
