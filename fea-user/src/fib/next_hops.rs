//! Where routes send their packets, and what that comes to in XDP and in the kernel.

use std::net::IpAddr;
use std::rc::Rc;

use compact_str::CompactString;
use smallvec::SmallVec;

use crate::interfaces::config::Config;
use crate::kernel::IfIndex;
use crate::kernel::link::{IfName, Link, Links};
use crate::kernel::route::{Action, KernelNextHop};

/// A next hop. Its interface goes by name, since one that is made anew gets another index.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NextHop {
    pub interface: IfName,
    pub gateway: Option<IpAddr>,
}

pub(crate) type NextHops = SmallVec<[NextHop; 1]>;

/// The next hops of a route, as its source gives them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct NextHopSet {
    /// A set without next hops is a blackhole.
    pub hops: NextHops,
    /// The vif of the first next hop.
    pub vif: CompactString,
    /// Without next hops, senders are told that the destination is unreachable.
    pub rejects: bool,
}

/// What the prefixes that share a group in XDP have in common.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum GroupKey {
    /// A next-hop group of the FIB, by a number that no other of any family has.
    Group(u64),
    /// One host on a connected network.
    Neighbour(NextHop),
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct GroupMembers {
    pub key: GroupKey,
    /// Without next hops, the kernel forwards.
    pub hops: NextHops,
}

/// What XDP does with a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Local,
    Kernel,
    /// The prefix is of hosts on this link, which the kernel serves until they have entries of their own.
    OnLink(IfIndex),
    Blackhole,
    Forward(Rc<GroupMembers>),
}

/// The interfaces as they are configured, and as the kernel has them.
#[derive(Clone, Copy)]
pub(crate) struct InterfaceState<'a> {
    pub config: &'a Config,
    pub links: &'a Links,
}

/// What a set of next hops comes to with the interfaces as they are.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Resolution {
    pub verdict: Verdict,
    /// What our route in the kernel does, if the kernel is to have one.
    pub action: Option<Action>,
}

impl NextHopSet {
    /// The next hops of a route in the kernel.
    pub(crate) fn of(action: &Action, links: &Links) -> Self {
        let Action::Forward(hops) = action else {
            return Self { rejects: *action == Action::Unreachable, ..Self::default() };
        };
        let hops = hops
            .iter()
            .map(|hop| NextHop { interface: links.name(hop.link), gateway: hop.gateway });
        Self { hops: hops.collect(), ..Self::default() }
    }

    pub(crate) fn leaves_by(&self, interface: &str) -> bool {
        self.hops.iter().any(|hop| hop.interface == interface)
    }

    pub(super) fn resolve(&self, key: GroupKey, interfaces: InterfaceState<'_>) -> Resolution {
        let InterfaceState { config, links } = interfaces;

        // This says whether traffic is rejected, if it ends here.
        let mut sink = self.hops.is_empty().then_some(self.rejects);
        let mut usable = SmallVec::<[(&Link, Option<IpAddr>); 4]>::new();
        for hop in &self.hops {
            match (config.interfaces.get(&hop.interface), links.named(&hop.interface)) {
                (Some(interface), _) if interface.is_sink() => sink = Some(interface.unreachable),
                (_, Some(link)) if link.is_up() => {
                    let is_ours =
                        |addr| links.addresses(link.index).iter().any(|own| own.local == addr);
                    usable.push((link, hop.gateway.filter(|&gateway| !is_ours(gateway))));
                }
                _ => {}
            }
        }

        let verdict = match (sink, &usable[..]) {
            (Some(true), []) => {
                return Resolution { verdict: Verdict::Kernel, action: Some(Action::Unreachable) };
            }
            (Some(false), []) => {
                return Resolution { verdict: Verdict::Blackhole, action: Some(Action::Blackhole) };
            }
            (_, [(link, None)]) => Verdict::OnLink(link.index),
            _ if usable.iter().any(|hop| hop.1.is_none()) => Verdict::Kernel,
            // This holds without a usable next hop too, so the prefixes need no change when one comes.
            _ => {
                let hops = usable
                    .iter()
                    .map(|&(link, gateway)| NextHop { interface: link.name.clone(), gateway });
                Verdict::Forward(Rc::new(GroupMembers { key, hops: hops.collect() }))
            }
        };
        let in_kernel =
            usable.iter().map(|&(link, gateway)| kernel_next_hop(link.index, gateway, links));
        Resolution {
            verdict,
            action: (!usable.is_empty()).then(|| Action::Forward(in_kernel.collect())),
        }
    }
}

fn kernel_next_hop(link: IfIndex, gateway: Option<IpAddr>, links: &Links) -> KernelNextHop {
    let is_neighbour = |addr: IpAddr| {
        matches!(addr, IpAddr::V6(addr) if addr.is_unicast_link_local())
            || links.addresses(link).iter().any(|own| own.reaches(addr))
    };
    KernelNextHop { link, gateway, on_link: gateway.is_some_and(|addr| !is_neighbour(addr)) }
}
