//! What XDP must hold for a prefix, so that it does what the kernel would.

use std::rc::Rc;

use prefix_trie::Prefix;
use smallvec::SmallVec;
use xrl_interfaces::Family;

use super::{Fib, Hop, Mirrored, Owner, Paths, Verdict};
use crate::kernel::IfIndex;
use crate::kernel::routes::{Found, Nature, Priority};
use crate::kernel::state::Links;

impl<F: Family> Fib<F> {
    /// What the routes for exactly this prefix come to.
    fn own_verdict(&self, net: F::Net) -> Option<Verdict> {
        let ours = self.routes.get(&net).filter(|entry| !entry.plan.is_the_kernels());
        let theirs = self.foreign.get(&net).map_or(&[][..], SmallVec::as_slice);
        if theirs.iter().any(|route| route.nature == Nature::Conditional) {
            return Some(Verdict::Kernel);
        }
        // An earlier run's route is about to be replaced by ours.
        let rivals = theirs
            .iter()
            .filter(|route| ours.is_none() || !(route.is_tagged() && self.is_in_our_place(route)));
        let best = rivals.clone().map(|route| route.priority).min();
        if let Some(ours) =
            ours.filter(|_| best.is_none_or(|best| best > Priority::ours(Self::version())))
        {
            return Some(if ours.mirrored == Mirrored::Refused {
                Verdict::Kernel
            } else {
                ours.plan.effect().verdict.clone()
            });
        }
        let mut winners = rivals.filter(|route| Some(route.priority) == best);
        Some(match (winners.next()?, winners.next()) {
            (Found { nature: Nature::OnLink, link: Some(link), .. }, None) => {
                Verdict::OnLink(*link)
            }
            (route, None) if let Some(plan) = self.plan_of(net, route) => {
                plan.effect().verdict.clone()
            }
            _ => Verdict::Kernel,
        })
    }

    /// What XDP must hold for exactly this prefix.
    pub(crate) fn verdict(&self, net: F::Net, all_links: &Links) -> Option<Verdict> {
        let own = self.own_verdict(net);
        // The kernel may consult the local table first, however long a prefix the main one has.
        let mut covering = self.foreign.cover_values(&net).flatten();
        if covering.any(|route| route.nature == Nature::Local) {
            return own.map(|_| Verdict::Local);
        }
        self.host_verdict(net, all_links).or(own)
    }

    /// A neighbour gets an entry of its own, if the best route to it ends on its link.
    fn host_verdict(&self, net: F::Net, all_links: &Links) -> Option<Verdict> {
        let addr = F::first(net);
        if F::Net::from(addr) != net {
            return None;
        }
        let mut links = self.neighbours.range((addr, IfIndex(0))..=(addr, IfIndex(u32::MAX)));
        links.clone().next()?;
        let mut covering: Vec<F::Net> =
            self.routes.cover_keys(&net).chain(self.foreign.cover_keys(&net)).collect();
        covering.sort_by_key(Prefix::prefix_len);
        let Verdict::OnLink(link) = covering.iter().rev().find_map(|&net| self.own_verdict(net))?
        else {
            return None;
        };
        let interface =
            all_links.get(link).filter(|_| links.any(|known| known.1 == link))?.name.clone();
        let hop = Hop { interface, gateway: Some(addr.into()) };
        Some(Verdict::Forward(Rc::new(Paths {
            owner: Owner::Neighbour(hop.clone()),
            hops: [hop].into(),
        })))
    }
}
