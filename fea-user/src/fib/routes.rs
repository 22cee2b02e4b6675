//! All that the kernel would forward one family by, and the verdict for XDP that follows from it.

use std::collections::BTreeSet;
use std::rc::Rc;

use prefix_trie::Prefix;
use xrl_interfaces::Family;

use super::foreign::{ForeignRoutes, Placement};
use super::learned::LearnedRoutes;
use super::next_hops::{GroupKey, GroupMembers, NextHop, Verdict};
use super::winners::{InKernel, Winners};
use crate::kernel::link::Links;
use crate::kernel::route::{KernelRoute, RouteKind};
use crate::kernel::{IfIndex, TableId, Version};

pub(crate) struct Routes<F: Family> {
    pub winners: Winners<F>,
    pub foreign: ForeignRoutes<F>,
    pub learned: LearnedRoutes<F>,
    /// The neighbours whose MAC address is known.
    pub hosts: BTreeSet<(F::Addr, IfIndex)>,
    pub placement: Placement,
}

impl<F: Family> Default for Routes<F> {
    fn default() -> Self {
        let (winners, foreign, learned, hosts) = Default::default();
        let placement = Placement::new(TableId::MAIN, Version::of_family::<F>());
        Self { winners, foreign, learned, hosts, placement }
    }
}

impl<F: Family> Routes<F> {
    /// The host prefixes of the neighbours within `net`.
    pub(super) fn hosts_within(&self, net: F::Net) -> impl Iterator<Item = F::Net> {
        let within = (F::first(net), IfIndex(0))..=(F::last(net), IfIndex(u32::MAX));
        self.hosts.range(within).map(|&(addr, _)| F::Net::from(addr))
    }

    /// The prefixes that have a route of ours or of somebody else's.
    pub(crate) fn prefixes(&self) -> impl Iterator<Item = F::Net> {
        self.winners.after(None).map(|(net, _)| net).chain(self.foreign.by_prefix().keys())
    }

    /// Prefixes that XDP may need an entry for, in no order. They include the first `count` after `last`.
    pub(crate) fn prefixes_after(
        &self,
        last: Option<F::Net>,
        count: usize,
    ) -> impl Iterator<Item = F::Net> {
        let from = last.unwrap_or_default();
        let ours = self.winners.after(last).map(|(net, _)| net);
        let theirs = self.foreign.by_prefix().iter_from(&from, last.is_none()).map(|(net, _)| net);
        let hosts = self.hosts.range((F::first(from), IfIndex(0))..);
        let hosts = hosts.map(|&(addr, _)| F::Net::from(addr)).filter(move |&net| Some(net) > last);
        ours.take(count).chain(theirs.take(count)).chain(hosts.take(count))
    }

    /// Somebody else's route where ours for `net` would go.
    pub(crate) fn conflicting(&self, net: F::Net) -> Option<&KernelRoute> {
        self.foreign.at(net).iter().find(|route| !route.is_tagged() && self.placement.holds(route))
    }

    /// Whether the kernel has turned down our longest match for an address.
    pub(crate) fn is_refused(&self, addr: F::Addr) -> bool {
        let longest = self.winners.get_lpm(&F::Net::from(addr));
        longest.is_some_and(|(_, winner)| winner.in_kernel == InKernel::Refused)
    }

    /// What XDP must hold for exactly this prefix.
    pub(crate) fn verdict(&self, net: F::Net, links: &Links) -> Option<Verdict> {
        let own = self.route_verdict(net);
        // The kernel may consult the local table first, however long a prefix the main one has.
        if self.foreign.is_within_local(net) {
            return own.map(|_| Verdict::Local);
        }
        self.host_verdict(net, links).or(own)
    }

    /// What the routes for exactly this prefix come to.
    fn route_verdict(&self, net: F::Net) -> Option<Verdict> {
        let ours = self.winners.get(&net).filter(|winner| !winner.group.is_the_kernels());
        let theirs = self.foreign.at(net);
        if theirs.iter().any(|route| route.kind == RouteKind::Conditional) {
            return Some(Verdict::Kernel);
        }

        // An earlier run's route is about to be replaced by ours.
        let theirs = theirs
            .iter()
            .filter(|route| ours.is_none() || !(route.is_tagged() && self.placement.holds(route)));
        let best = theirs.clone().map(|route| route.priority).min();
        if let Some(ours) = ours.filter(|_| best.is_none_or(|best| best > self.placement.priority))
        {
            return Some(match ours.in_kernel {
                InKernel::Refused => Verdict::Kernel,
                _ => ours.group.resolution().verdict.clone(),
            });
        }

        let mut in_use = theirs.filter(|route| Some(route.priority) == best);
        Some(match (in_use.next()?, in_use.next()) {
            (KernelRoute { kind: RouteKind::OnLink, link: Some(link), .. }, None) => {
                Verdict::OnLink(*link)
            }
            (route, None) if let Some(group) = self.learned.group_of(net, route) => {
                group.resolution().verdict.clone()
            }
            _ => Verdict::Kernel,
        })
    }

    /// A neighbour gets an entry of its own, if the best route to it ends on its link.
    fn host_verdict(&self, net: F::Net, links: &Links) -> Option<Verdict> {
        let addr = F::first(net);
        if F::Net::from(addr) != net {
            return None;
        }
        self.hosts_within(net).next()?;

        let mut covering: Vec<F::Net> =
            self.winners.covering(net).chain(self.foreign.by_prefix().cover_keys(&net)).collect();
        covering.sort_by_key(Prefix::prefix_len);
        let Verdict::OnLink(link) =
            covering.iter().rev().find_map(|&net| self.route_verdict(net))?
        else {
            return None;
        };

        let link = links.get(link).filter(|_| self.hosts.contains(&(addr, link)))?;
        let hop = NextHop { interface: link.name.clone(), gateway: Some(addr.into()) };
        Some(Verdict::Forward(Rc::new(GroupMembers {
            key: GroupKey::Neighbour(hop.clone()),
            hops: [hop].into(),
        })))
    }
}
