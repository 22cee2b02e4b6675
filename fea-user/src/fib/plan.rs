//! What a route does, and what that comes to in XDP and in the kernel.

use std::net::IpAddr;
use std::rc::Rc;

use compact_str::CompactString;
use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use crate::interfaces::config::Config;
use crate::kernel::IfIndex;
use crate::kernel::routes::{Action, NextHop};
use crate::kernel::state::{IfName, Link, Links};

/// Interfaces go by name here, since one that is made anew gets another index.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Hop {
    pub interface: IfName,
    pub gateway: Option<IpAddr>,
}

pub(crate) type Hops = SmallVec<[Hop; 1]>;

/// What many routes have in common.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Plan {
    /// None at all make a blackhole.
    pub hops: Hops,
    /// Of the first hop.
    pub vif: CompactString,
    pub origin: CompactString,
    pub distance: u32,
}

/// What XDP does with a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Local,
    Kernel,
    /// Hosts on this link, which the kernel serves until they have entries of their own.
    OnLink(IfIndex),
    Blackhole,
    /// To these neighbours.
    Forward(Hops),
}

/// What a plan's meaning depends on.
pub(crate) struct Surroundings<'a> {
    pub config: &'a Config,
    pub links: &'a Links,
}

/// A plan as things stand.
enum Effect<'a> {
    Blackhole,
    Unreachable,
    /// Each hop whose link is up, with its gateway unless that is ourselves.
    Forward(SmallVec<[(&'a Link, Option<IpAddr>); 4]>),
}

impl Plan {
    /// The kernel makes connected routes itself.
    pub(crate) fn is_connected(&self) -> bool {
        self.origin == "connected"
    }

    fn effect<'a>(&self, world: &Surroundings<'a>) -> Effect<'a> {
        let mut sink = self.hops.is_empty().then_some(Effect::Blackhole);
        let mut usable = SmallVec::new();
        for hop in &self.hops {
            match (world.config.interfaces.get(&hop.interface), world.links.named(&hop.interface)) {
                (Some(interface), _) if interface.discard => sink = Some(Effect::Blackhole),
                (Some(interface), _) if interface.unreachable => sink = Some(Effect::Unreachable),
                (_, Some(link)) if link.is_up() => {
                    let is_ours = |addr| {
                        world.links.addresses(link.index).iter().any(|own| own.local == addr)
                    };
                    usable.push((link, hop.gateway.filter(|&gateway| !is_ours(gateway))));
                }
                _ => {}
            }
        }
        sink.filter(|_| usable.is_empty()).unwrap_or(Effect::Forward(usable))
    }

    pub(super) fn verdict(&self, world: &Surroundings<'_>) -> Verdict {
        let hops = match self.effect(world) {
            Effect::Blackhole => return Verdict::Blackhole,
            Effect::Unreachable => return Verdict::Kernel,
            Effect::Forward(hops) => hops,
        };
        match hops[..] {
            [(link, None)] => Verdict::OnLink(link.index),
            _ if hops.is_empty() || hops.iter().any(|hop| hop.1.is_none()) => Verdict::Kernel,
            _ => Verdict::Forward(
                hops.iter()
                    .map(|&(link, gateway)| Hop { interface: link.name.clone(), gateway })
                    .collect(),
            ),
        }
    }

    /// Nothing if the kernel is to have no route of ours.
    pub(crate) fn action(&self, world: &Surroundings<'_>) -> Option<Action> {
        let next_hop = |&(link, gateway): &(&Link, Option<IpAddr>)| {
            let is_neighbour = |addr: IpAddr| {
                matches!(addr, IpAddr::V6(addr) if addr.is_unicast_link_local())
                    || world.links.addresses(link.index).iter().any(|own| own.reaches(addr))
            };
            NextHop {
                link: link.index,
                gateway,
                on_link: gateway.is_some_and(|addr| !is_neighbour(addr)),
            }
        };
        match self.effect(world) {
            _ if self.is_connected() => None,
            Effect::Blackhole => Some(Action::Blackhole),
            Effect::Unreachable => Some(Action::Unreachable),
            Effect::Forward(hops) if hops.is_empty() => None,
            Effect::Forward(hops) => Some(Action::Forward(hops.iter().map(next_hop).collect())),
        }
    }
}

/// Each plan's action, worked out once for a batch.
#[derive(Default)]
pub(super) struct Actions(HashMap<*const Plan, Option<Action>>);

impl Actions {
    pub(super) fn of(&mut self, plan: &Rc<Plan>, world: &Surroundings<'_>) -> Option<Action> {
        self.0.entry(Rc::as_ptr(plan)).or_insert_with(|| plan.action(world)).clone()
    }
}

/// Keeps one copy of each plan.
#[derive(Default)]
pub(crate) struct Plans {
    known: HashSet<Rc<Plan>>,
    /// The size at which unused plans are next dropped.
    limit: usize,
}

impl Plans {
    pub(crate) fn share(&mut self, plan: Plan) -> Rc<Plan> {
        if let Some(known) = self.known.get(&plan) {
            return Rc::clone(known);
        }
        if self.known.len() >= self.limit {
            self.known.retain(|plan| Rc::strong_count(plan) > 1);
            self.limit = 2 * self.known.len() + 64;
        }
        let plan = Rc::new(plan);
        self.known.insert(Rc::clone(&plan));
        plan
    }
}
