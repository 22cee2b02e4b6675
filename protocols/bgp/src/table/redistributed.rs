//! Other protocols' routes, which export policies may redistribute into BGP.

use std::collections::BTreeSet;

use kit::routes::RedistributedRoute;
use prefix_trie::PrefixMap;
use xrl_interfaces::Family;

#[derive(Default)]
pub(super) struct Redistributed<F: Family> {
    routes: PrefixMap<F::Net, RedistributedRoute>,
    /// The protocols whose routes the RIB is still sending for the first time.
    awaited: BTreeSet<String>,
}

impl<F: Family> Redistributed<F> {
    pub(super) fn get(&self, net: F::Net) -> Option<&RedistributedRoute> {
        self.routes.get(&net)
    }

    pub(super) fn insert(&mut self, net: F::Net, route: RedistributedRoute) {
        self.routes.insert(net, route);
    }

    /// Removes a prefix's route, if it is from `protocol` or none is named. Returns whether it did.
    pub(super) fn remove(&mut self, net: F::Net, protocol: Option<&str>) -> bool {
        let is_meant =
            |held: &RedistributedRoute| protocol.is_none_or(|one| *held.protocol == *one);
        self.get(net).is_some_and(is_meant) && self.routes.remove(&net).is_some()
    }

    pub(super) fn set_awaited(&mut self, protocol: &str, is_awaited: bool) {
        if is_awaited {
            self.awaited.insert(protocol.to_owned());
        } else {
            self.awaited.remove(protocol);
        }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.awaited.is_empty()
    }

    pub(super) fn prefixes_after(&self, last: Option<F::Net>) -> impl Iterator<Item = F::Net> {
        self.routes.iter_from(&last.unwrap_or_default(), last.is_none()).map(|(net, _)| net)
    }

    pub(super) fn covering(&self, net: F::Net) -> Option<F::Net> {
        self.routes.get_lpm_prefix(&net)
    }
}
