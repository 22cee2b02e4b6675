//! What many routes have in common, and what that comes to in XDP and in the kernel.

use std::cell::{Cell, Ref, RefCell};
use std::net::IpAddr;
use std::rc::Rc;

use compact_str::CompactString;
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

/// Where a route sends its packets.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Way {
    /// None at all make a blackhole.
    pub hops: Hops,
    /// Of the first hop.
    pub vif: CompactString,
    /// Without hops, senders are told that the destination is unreachable.
    pub rejects: bool,
}

/// Whose group in XDP some prefixes share.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Owner {
    /// By a number that no other plan of any family has.
    Plan(u64),
    Neighbour(Hop),
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Paths {
    pub owner: Owner,
    /// With none, the kernel forwards.
    pub hops: Hops,
}

/// What XDP does with a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Local,
    Kernel,
    /// Hosts on this link, which the kernel serves until they have entries of their own.
    OnLink(IfIndex),
    Blackhole,
    Forward(Rc<Paths>),
}

/// What a plan's meaning depends on.
pub(crate) struct Surroundings<'a> {
    pub config: &'a Config,
    pub links: &'a Links,
}

/// A plan as things stand.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Effect {
    pub verdict: Verdict,
    /// Nothing if the kernel is to have no route of ours.
    pub action: Option<Action>,
}

#[derive(Debug)]
pub(crate) struct Plan {
    pub owner: Owner,
    pub origin: CompactString,
    pub distance: u32,
    way: RefCell<Way>,
    effect: RefCell<Effect>,
    /// Its source is gone, and its routes are only retained.
    pub stale: Cell<bool>,
    /// Its routes are written again until the table's review has finished this lap.
    pub(super) due_through: Cell<u64>,
}

impl Plan {
    pub(super) fn new(
        owner: Owner,
        (origin, distance): (&str, u32),
        way: Way,
        world: &Surroundings<'_>,
    ) -> Self {
        let plan = Self {
            owner,
            origin: origin.into(),
            distance,
            way: way.into(),
            effect: Effect { verdict: Verdict::Kernel, action: None }.into(),
            stale: false.into(),
            due_through: 0.into(),
        };
        plan.refresh(world);
        plan
    }

    /// Whether its routes come from the kernel's main table, and so are not written there.
    pub(crate) fn is_the_kernels(&self) -> bool {
        self.origin == "connected" || self.origin == super::MAIN_ORIGIN
    }

    pub(crate) fn way(&self) -> Ref<'_, Way> {
        self.way.borrow()
    }

    pub(crate) fn effect(&self) -> Ref<'_, Effect> {
        self.effect.borrow()
    }

    /// Returns whether the effect has changed.
    pub(super) fn set_way(&self, way: &Way, world: &Surroundings<'_>) -> bool {
        *self.way() != *way && {
            self.way.replace(way.clone());
            self.refresh(world)
        }
    }

    /// Has the kernel forward, until the effect is worked out again.
    pub(super) fn suspend(&self) {
        self.effect.borrow_mut().verdict = Verdict::Kernel;
    }

    /// Works the effect out again. Returns whether it has changed.
    pub(super) fn refresh(&self, world: &Surroundings<'_>) -> bool {
        let mut new = self.work_out(world);
        new.action = new.action.filter(|_| !self.is_the_kernels());
        self.effect.replace(new) != *self.effect()
    }

    fn work_out(&self, world: &Surroundings<'_>) -> Effect {
        let way = self.way();
        // Whether traffic is rejected, if it ends here.
        let mut sink = way.hops.is_empty().then_some(way.rejects);
        let mut usable = SmallVec::<[(&Link, Option<IpAddr>); 4]>::new();
        for hop in &way.hops {
            match (world.config.interfaces.get(&hop.interface), world.links.named(&hop.interface)) {
                (Some(interface), _) if interface.is_sink() => sink = Some(interface.unreachable),
                (_, Some(link)) if link.is_up() => {
                    let is_ours = |addr| {
                        world.links.addresses(link.index).iter().any(|own| own.local == addr)
                    };
                    usable.push((link, hop.gateway.filter(|&gateway| !is_ours(gateway))));
                }
                _ => {}
            }
        }
        let verdict = match (sink, &usable[..]) {
            (Some(true), []) => {
                return Effect { verdict: Verdict::Kernel, action: Some(Action::Unreachable) };
            }
            (Some(false), []) => {
                return Effect { verdict: Verdict::Blackhole, action: Some(Action::Blackhole) };
            }
            (_, [(link, None)]) => Verdict::OnLink(link.index),
            _ if usable.iter().any(|hop| hop.1.is_none()) => Verdict::Kernel,
            // Also with no usable hop, so that the prefixes need no change when one comes.
            _ => {
                let hops = usable
                    .iter()
                    .map(|&(link, gateway)| Hop { interface: link.name.clone(), gateway });
                Verdict::Forward(Rc::new(Paths { owner: self.owner.clone(), hops: hops.collect() }))
            }
        };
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
        let action =
            (!usable.is_empty()).then(|| Action::Forward(usable.iter().map(next_hop).collect()));
        Effect { verdict, action }
    }
}

impl Way {
    pub(crate) fn leaves_by(&self, interface: &str) -> bool {
        self.hops.iter().any(|hop| hop.interface == interface)
    }

    /// That of a route in the kernel.
    pub(crate) fn of(action: &Action, links: &Links) -> Self {
        let Action::Forward(hops) = action else {
            return Self { rejects: *action == Action::Unreachable, ..Self::default() };
        };
        let name =
            |hop: &NextHop| links.get(hop.link).map(|link| link.name.clone()).unwrap_or_default();
        let hops = hops.iter().map(|hop| Hop { interface: name(hop), gateway: hop.gateway });
        Self { hops: hops.collect(), ..Self::default() }
    }
}
