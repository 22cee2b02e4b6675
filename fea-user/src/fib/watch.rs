//! The table as the clients of `fea_fib/0.1` see it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use xrl_interfaces::Family;

use super::Fib;
use crate::kernel::TableId;
use crate::kernel::routes::Priority;
use crate::kernel::state::{IfName, Links};

/// The route in use for a prefix, with its first hop.
pub(crate) struct Summary {
    pub gateway: Option<IpAddr>,
    pub interface: IfName,
    pub metric: u32,
    pub distance: u32,
    pub origin: String,
    pub is_ours: bool,
}

impl<F: Family> Fib<F> {
    /// Notes each prefix that changes from now on. Returns those that there are.
    pub(crate) fn watch(&mut self) -> impl Iterator<Item = F::Net> {
        self.watched.get_or_insert_default();
        self.routes.keys().chain(self.foreign.keys())
    }

    pub(crate) fn take_watched(&mut self, go_on: bool) -> BTreeSet<F::Net> {
        std::mem::replace(&mut self.watched, go_on.then(BTreeSet::new)).unwrap_or_default()
    }

    pub(crate) fn summary(&self, net: F::Net, links: &Links) -> Option<Summary> {
        let theirs = self
            .foreign
            .get(&net)
            .into_iter()
            .flatten()
            .filter(|route| route.table == TableId::MAIN);
        let theirs = theirs.min_by_key(|route| route.priority);
        let ours = self.routes.get(&net).filter(|entry| entry.plan.effect().action.is_some());
        if let Some(entry) = ours
            .filter(|_| theirs.is_none_or(|route| route.priority > Priority::ours(Self::version())))
        {
            let hop = entry.plan.way().hops.first().cloned();
            return Some(Summary {
                gateway: hop.as_ref().and_then(|hop| hop.gateway),
                interface: hop.map(|hop| hop.interface).unwrap_or_default(),
                metric: entry.metric,
                distance: entry.plan.distance,
                origin: entry.plan.origin.to_string(),
                is_ours: true,
            });
        }
        theirs.map(|route| Summary {
            gateway: route.gateway,
            interface: route
                .link
                .and_then(|link| links.get(link))
                .map(|link| link.name.clone())
                .unwrap_or_default(),
            metric: route.priority.0,
            distance: u8::MAX.into(),
            origin: route.installer.to_string(),
            is_ours: false,
        })
    }
}
