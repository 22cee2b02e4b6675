//! Talking to the RIB: winners go to it in batches, and next hops and other protocols' routes come.

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::{Context, bail};
use itertools::izip;
use xrl::{Channel, Error, Instance, Pending, Reply, Router, Status};
use xrl_interfaces::{rib_batch_v0_1 as batches, rib_control_v0_1 as control, rib_v0_1 as classic};
use xrl_interfaces::{rib_watch_v0_1 as watch, rib_watcher_v0_1 as watcher, route_failure_v0_1};

use super::Service;
use super::query::parse;
use crate::config::Version;
use crate::speaker::RedistributedRoute;

pub(super) const CLASS: &str = "rib";
/// Our tables in the RIB: for external peers' routes, and for internal ones'.
const PROTOCOLS: [&str; 2] = ["ebgp", "ibgp"];
/// With more than one, the RIB has the next at hand when it finishes one.
const CALLS_IN_FLIGHT: usize = 3;
/// The RIB's protocols, each with its name in policies for IPv4 and for IPv6.
const OTHERS: [(&str, [&str; 2]); 6] = [
    ("connected", ["connected"; 2]),
    ("static", ["static"; 2]),
    ("kernel", ["kernel"; 2]),
    ("kernel-table", ["kernel"; 2]),
    ("ospf", ["ospf4", "ospf6"]),
    ("rip", ["rip", "ripng"]),
];

pub(super) struct Rib {
    instance: Instance,
    channel: Channel,
    in_flight: usize,
    /// For each family, whether it has heard that it has all our routes.
    is_told: [bool; 2],
    /// Those of [`OTHERS`] whose routes it sends us.
    followed: BTreeSet<&'static str>,
}

/// Makes a call about an origin table for each of our protocols and each family.
macro_rules! each_table {
    ($rib:expr, $router:expr, $($method:ident($args:ident)),*) => {
        for protocol in PROTOCOLS {$(
            classic::Client($rib.channel.clone()).$method(classic::$args {
                protocol,
                target_class: $router.class(),
                target_instance: $router.instance(),
                unicast: true,
                multicast: false,
            }).await?;
        )*}
    };
}

macro_rules! send {
    ($rib:expr, $method:ident($args:ident), $batch:ident) => {{
        let ways = || $batch.ways.iter();
        batches::Client($rib.channel.clone()).$method(batches::$args {
            protocols: PROTOCOLS.into(),
            owners: ways().map(|way| way.internal.into()).collect(),
            hop_counts: ways().map(|way| way.next_hops.len().try_into().unwrap_or(0)).collect(),
            nexthops: ways().flat_map(|way| &way.next_hops).copied().collect(),
            networks: $batch.networks,
            ways: $batch.choices,
        })
    }};
}

impl Rib {
    async fn add_tables(&self, router: &Router) -> Result<(), Error> {
        each_table!(
            self,
            router,
            add_egp_table4(AddEgpTable4Args),
            add_egp_table6(AddEgpTable6Args)
        );
        Ok(())
    }

    pub(super) async fn remove_tables(&self, router: &Router) -> Result<(), Error> {
        each_table!(
            self,
            router,
            delete_egp_table4(DeleteEgpTable4Args),
            delete_egp_table6(DeleteEgpTable6Args)
        );
        Ok(())
    }
}

impl Service {
    pub(crate) async fn rib_born(&mut self, instance: Instance) -> anyhow::Result<()> {
        if self.rib.is_none() {
            let channel = self.router.channel(&instance.name);
            let rib = Rib {
                instance,
                channel,
                in_flight: 0,
                is_told: [false; 2],
                followed: BTreeSet::new(),
            };
            self.rib.insert(rib).add_tables(&self.router).await.context("the RIB refused us")?;
            self.router.set_status(Status::Ready, "");
        }
        Ok(())
    }

    pub(crate) fn rib_died(&mut self, instance: &Instance) -> anyhow::Result<()> {
        if self.rib.take_if(|rib| rib.instance == *instance).is_some() {
            bail!("the RIB has died");
        }
        Ok(())
    }

    /// Our routes and the RIB's would differ after a failure, so it ends the process.
    fn await_rib(&mut self, call: Pending<()>) {
        let count = |service: &mut Self, step| {
            service
                .rib
                .iter_mut()
                .for_each(|rib| rib.in_flight = rib.in_flight.saturating_add_signed(step));
        };
        count(self, 1);
        self.tasks.after(call, move |service, result| {
            count(service, -1);
            result.context("a call to the RIB failed")
        });
    }

    pub(super) fn feed_rib(&mut self) {
        while let Some(call) = self.next_call() {
            self.await_rib(call);
        }
    }

    fn next_call(&mut self) -> Option<Pending<()>> {
        let rib = self
            .rib
            .as_mut()
            .filter(|rib| rib.in_flight < CALLS_IN_FLIGHT && self.is_configured)?;
        let watches = self.speaker.take_next_hop_changes();
        if !watches.is_empty() {
            let addresses: Vec<_> = watches.keys().map(ToString::to_string).collect();
            let (addresses, wanted) = (addresses.iter().map(String::as_str), watches.into_values());
            let client = watch::Client(rib.channel.clone());
            return Some(client.watch_next_hops(
                self.router.instance(),
                addresses.collect(),
                wanted.collect(),
            ));
        }
        for version in Version::BOTH {
            if !rib.is_told[version] && self.speaker.has_handed_over(version) {
                rib.is_told[version] = true;
                let [first, second] = PROTOCOLS.map(|protocol| {
                    let client = control::Client(rib.channel.clone());
                    client.end_of_routes(protocol, version == Version::V4, version == Version::V6)
                });
                // If that one fails, so does the next.
                drop(first);
                return Some(second);
            }
        }
        // The smaller table goes first, and so is never kept waiting by the larger.
        if let Some(batch) = self.speaker.next_batch6() {
            return Some(send!(rib, set_routes6(SetRoutes6Args), batch));
        }
        self.speaker.next_batch4().map(|batch| send!(rib, set_routes4(SetRoutes4Args), batch))
    }

    /// Has the RIB send the routes of just those protocols that the policies name.
    pub(super) fn follow_protocols(&mut self) {
        for (protocol, names) in OTHERS {
            let Some(rib) = &mut self.rib else { return };
            let wanted = names.iter().any(|name| self.speaker.redistributed().contains(name));
            if if wanted { rib.followed.insert(protocol) } else { rib.followed.remove(protocol) } {
                let client = watch::Client(rib.channel.clone());
                self.await_rib(client.watch_routes(self.router.instance(), protocol, wanted));
                for version in Version::BOTH {
                    self.speaker.set_awaited(version, protocol, wanted);
                    if !wanted {
                        self.speaker.forget_protocol(version, names[version]);
                    }
                }
            }
        }
    }
}

impl watcher::Handler for Service {
    fn next_hop_changed(&mut self, address: &str, reachable: bool, metric: u32) -> Reply<()> {
        self.speaker.set_reachability(parse(address)?, reachable.then_some(metric));
        Ok(())
    }

    fn routes_changed(&mut self, args: watcher::RoutesChangedArgs<'_>) -> Reply<()> {
        let is_followed = self.rib.as_ref().is_some_and(|rib| rib.followed.contains(args.protocol));
        let Some((_, names)) = OTHERS.iter().find(|one| one.0 == args.protocol && is_followed)
        else {
            return Ok(());
        };
        let version = if args.ipv4 { Version::V4 } else { Version::V6 };
        let protocol = Rc::<str>::from(names[version]);
        for (net, next_hop, metric, tag) in
            izip!(args.networks, args.nexthops, args.metrics, args.tags)
        {
            if next_hop.is_empty() {
                self.speaker.remove_redistributed(parse(net)?, Some(&protocol));
            } else {
                let (protocol, next_hop) = (Rc::clone(&protocol), parse(next_hop)?);
                let route = RedistributedRoute { protocol, next_hop, metric, tag };
                self.speaker.add_redistributed(parse(net)?, route);
            }
        }
        if args.complete {
            self.speaker.set_awaited(version, args.protocol, false);
        }
        Ok(())
    }
}

impl route_failure_v0_1::Handler for Service {
    fn no_room(&mut self, networks: Vec<&str>, reason: &str) -> Reply<()> {
        for net in networks {
            self.speaker.no_room(parse(net)?, reason);
        }
        Ok(())
    }
}
