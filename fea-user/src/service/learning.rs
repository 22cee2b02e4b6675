//! `kernel_routes/0.1`: which of the kernel's routes are learned, and offering those to the RIB.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use xrl::{Error, Pending, Reply};
use xrl_interfaces::{Family, Ipv4, Ipv6, kernel_routes_v0_1, rib_control_v0_1};
use xrl_interfaces::{rib_multipath_v0_1 as multipath, rib_v0_1 as rib};

use super::outputs::Served;
use super::{RIB, Service};
use crate::fib::{Hop, Identity, Lesson, MAIN_ORIGIN, OTHER_ORIGIN, Way};
use crate::kernel::TableId;
use crate::kernel::lookup::Described;
use crate::kernel::routes::{Found, Installer};
use crate::kernel::state::XORP;

const CALLS_IN_FLIGHT: usize = 4096;
const KERNEL: u8 = 2;
const PROTOCOLS: [(&str, std::ops::RangeInclusive<u8>); 14] = [
    ("boot", 3..=3),
    ("static", 4..=4),
    ("ra", 9..=9),
    ("zebra", 11..=11),
    ("bird", 12..=12),
    ("dhcp", 16..=16),
    ("babel", 42..=42),
    ("bgp", 186..=186),
    ("isis", 187..=187),
    ("ospf", 188..=188),
    ("rip", 189..=189),
    ("frr", 11..=11),
    ("frr", 42..=42),
    ("frr", 186..=198),
];

/// The numbers that a protocol's name stands for.
fn installers(name: &str) -> Result<Vec<Installer>, Error> {
    let named = PROTOCOLS
        .iter()
        .filter(|known| known.0.eq_ignore_ascii_case(name))
        .flat_map(|known| known.1.clone());
    let all: Vec<_> = named
        .chain(name.parse().ok().filter(|number| ![KERNEL, XORP].contains(number)))
        .map(Installer)
        .collect();
    if all.is_empty() {
        let names: BTreeSet<_> = PROTOCOLS.iter().map(|known| known.0).collect();
        let names = Vec::from_iter(names).join(", ");
        return Err(Error::failed(format_args!(
            "expected a protocol number other than {KERNEL} and {XORP}, or one of {names}"
        )));
    }
    Ok(all)
}

#[derive(Clone, Default, PartialEq, Eq)]
struct Selection {
    enabled: bool,
    tables: BTreeSet<TableId>,
    protocols: std::collections::BTreeMap<String, Vec<Installer>>,
}

impl Selection {
    fn has(&self, route: &Found) -> bool {
        let by_protocol = self.protocols.values().any(|numbers| numbers.contains(&route.installer));
        self.enabled
            && (self.tables.contains(&route.table)
                || (self.tables.is_empty() && route.table == TableId::MAIN))
            && (by_protocol
                || (self.protocols.is_empty() && ![KERNEL, XORP].contains(&route.installer.0)))
    }
}

/// How far the RIB has been told.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Progress {
    #[default]
    NoTables,
    Announcing,
    Announced,
}

#[derive(Default)]
pub(super) struct Learning {
    requested: Selection,
    applied: Selection,
    progress: Progress,
    in_flight: bool,
}

impl Learning {
    pub(super) fn is_on(&self) -> bool {
        self.applied.enabled
    }

    pub(super) fn is_busy(&self) -> bool {
        self.in_flight
    }
}

trait Taught: Served {
    fn add_table(rib: &rib::Client, router: &xrl::Router, protocol: &str) -> Pending<()>;
    fn offer(
        rib: &rib::Client,
        protocol: &str,
        net: Self::Net,
        lesson: Option<&Lesson>,
    ) -> Pending<()>;
}

macro_rules! taught {
    ($family:ty, $table:ident($table_args:ident), $set:ident($set_args:ident), $delete:ident) => {
        impl Taught for $family {
            fn add_table(rib: &rib::Client, router: &xrl::Router, protocol: &str) -> Pending<()> {
                let (target_class, target_instance) = (router.class(), router.instance());
                rib.$table(rib::$table_args {
                    protocol,
                    target_class,
                    target_instance,
                    unicast: true,
                    multicast: false,
                })
            }

            fn offer(
                rib: &rib::Client,
                protocol: &str,
                network: Self::Net,
                lesson: Option<&Lesson>,
            ) -> Pending<()> {
                let Some(lesson) = lesson else {
                    return rib.$delete(protocol, true, false, network);
                };
                let (way, blackhole) =
                    (lesson.plan.way(), [Hop { interface: "".into(), gateway: None }]);
                let hops = if way.hops.is_empty() { &blackhole } else { &way.hops[..] };
                multipath::Client(rib.0.clone()).$set(multipath::$set_args {
                    protocol,
                    unicast: true,
                    multicast: false,
                    network,
                    nexthops: hops
                        .iter()
                        .map(|hop| hop.gateway.and_then(Self::addr).unwrap_or(Self::UNSPECIFIED))
                        .collect(),
                    ifnames: hops.iter().map(|hop| &*hop.interface).collect(),
                    vifnames: vec![""; hops.len()],
                    metrics: vec![lesson.priority.0; hops.len()],
                    tag: 0,
                })
            }
        }
    };
}

taught!(Ipv4, add_igp_table4(AddIgpTable4Args), set_route4(SetRoute4Args), delete_route4);
taught!(Ipv6, add_igp_table6(AddIgpTable6Args), set_route6(SetRoute6Args), delete_route6);

impl Service {
    /// Learns a route that the kernel has got, or forgets the one that it has replaced.
    pub(super) fn learn<F: Served>(&mut self, route: &Described) {
        let Some(net) = F::net(route.net) else { return };
        let action = route.action.as_ref().filter(|_| self.learning.applied.has(&route.found));
        let (own, world) = F::with_world(self);
        let plan = action.map(|action| {
            let way = Way::of(action, world.links);
            let identity = route.object.map_or_else(
                || Identity::Fixed(way.clone()),
                |id| Identity::Object(id, way.clone()),
            );
            (own.learned_plans.share(identity, (MAIN_ORIGIN, 0), &way, &world), route.exact)
        });
        own.fib.learn(net, &route.found, plan);
    }

    /// A new RIB must be told everything.
    pub(super) fn teach_again(&mut self) {
        self.learning.progress = Progress::NoTables;
        self.v4.fib.teach_again();
        self.v6.fib.teach_again();
    }

    pub(super) fn teach_rib(&mut self) {
        // XDP comes first. What the RIB has yet to hear coalesces meanwhile.
        if self.learning.in_flight || self.due.rereading || self.due.news || self.backlogs().0 > 0 {
            return;
        }
        let (rib, mut calls) = (rib::Client::new(&self.router, RIB), Vec::new());
        if self.learning.progress == Progress::NoTables && self.learning.is_on() {
            self.learning.progress = Progress::Announcing;
            for origin in [MAIN_ORIGIN, OTHER_ORIGIN] {
                calls.extend([
                    Ipv4::add_table(&rib, &self.router, origin),
                    Ipv6::add_table(&rib, &self.router, origin),
                ]);
            }
        }
        self.offer_lessons::<Ipv4>(&rib, &mut calls);
        self.offer_lessons::<Ipv6>(&rib, &mut calls);
        if calls.is_empty() && self.learning.progress == Progress::Announcing {
            self.learning.progress = Progress::Announced;
            let control = rib_control_v0_1::Client(rib.0);
            calls.extend(
                [MAIN_ORIGIN, OTHER_ORIGIN].map(|origin| control.end_of_routes(origin, true, true)),
            );
        }
        if !calls.is_empty() {
            self.learning.in_flight = true;
            // A route may be withdrawn before it was offered, and a RIB that is gone is told again.
            self.tasks.after(join_all(calls), |service, _| {
                service.learning.in_flight = false;
                Ok(())
            });
        }
    }

    fn offer_lessons<F: Taught>(&mut self, rib: &rib::Client, calls: &mut Vec<Pending<()>>) {
        while calls.len() < CALLS_IN_FLIGHT
            && let Some((net, origin, lesson)) = F::of_mut(self).fib.next_lesson()
        {
            calls.push(F::offer(rib, origin, net, lesson));
        }
    }
}

impl kernel_routes_v0_1::Handler for Service {
    fn enable(&mut self, enabled: bool) -> Reply<()> {
        self.learning.requested = Selection { enabled, ..Selection::default() };
        Ok(())
    }

    fn set_table(&mut self, table: u32, wanted: bool) -> Reply<()> {
        let tables = &mut self.learning.requested.tables;
        tables.remove(&TableId(table));
        tables.extend(wanted.then_some(TableId(table)));
        Ok(())
    }

    fn set_protocol(&mut self, name: &str, wanted: bool) -> Reply<()> {
        let protocols = &mut self.learning.requested.protocols;
        if wanted {
            protocols.insert(name.to_owned(), installers(name)?)
        } else {
            protocols.remove(name)
        };
        Ok(())
    }

    fn apply(&mut self) -> Reply<()> {
        if self.learning.applied != self.learning.requested {
            self.learning.applied = self.learning.requested.clone();
            self.reread();
        }
        Ok(())
    }
}
