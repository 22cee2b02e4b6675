//! fib2mrib as a core of the protocol kit.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use ipnet::IpNet;
use kit::routes::{NextHop, OriginTables, Route, RouteBatch, Safi};
use kit::{Commits, Context, Event, Handler, Process, Protocol, Shutdown, Version};
use policy_eval::Compiler;
use xrl::{Error, TargetSpec};
use xrl_interfaces::{fea_fib_client_v0_1, fib2mrib_v0_1, startup_v0_1, targets};

/// The route that the kernel uses for a prefix.
pub(crate) struct FibRoute {
    pub next_hop: NextHop,
    pub metric: u32,
}

#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "each has an XRL of its own")]
pub(crate) struct Fib2Mrib {
    routes: BTreeMap<IpNet, FibRoute>,
    /// For each family, the prefixes that the RIB has yet to hear of.
    changed: [BTreeSet<IpNet>; 2],
    pub disabled: bool,
    pub stopped: bool,
    pub traced: bool,
    /// The router manager has sent the first configuration, which may disable us.
    pub is_started: bool,
    commits: Commits,
}

impl Fib2Mrib {
    pub(crate) fn set_route(&mut self, network: IpNet, route: Option<FibRoute>) {
        let network = network.trunc();
        // Every link has these, and no reverse path leads by them.
        let is_link_local = matches!(network, IpNet::V6(net) if net.addr().is_unicast_link_local());
        if is_link_local || network.addr().is_multicast() {
            return;
        }
        if self.traced {
            let next_hop = route.as_ref().map(|route| &route.next_hop);
            tracing::info!(%network, ?next_hop, "a route changes");
        }
        match route {
            Some(route) => self.routes.insert(network, route),
            None => self.routes.remove(&network),
        };
        self.changed[Version::of(network.addr())].insert(network);
    }

    pub(crate) fn resend_all(&mut self) {
        for &network in self.routes.keys() {
            self.changed[Version::of(network.addr())].insert(network);
        }
    }
}

impl Protocol for Fib2Mrib {
    type Config = ();

    fn new(_: Instant, _: u64) -> Self {
        Self::default()
    }

    fn configure(&mut self, (): (), _: &mut Context) {}

    fn handle(&mut self, _: Event, _: &mut Context) {}

    fn next_routes(&mut self) -> Option<RouteBatch> {
        let has_changes = |&version: &Version| self.is_started && !self.changed[version].is_empty();
        let version = Version::BOTH.into_iter().find(has_changes)?;
        let mut batch = RouteBatch::new(version, Safi::Multicast);
        let mut groups = BTreeMap::new();
        let networks = std::iter::from_fn(|| self.changed[version].pop_first());
        for network in networks.take(RouteBatch::MAX_ROUTES) {
            let route = self.routes.get(&network).filter(|_| !self.disabled && !self.stopped);
            let group = route.and_then(|FibRoute { next_hop, .. }| {
                let key = (next_hop.gateway, next_hop.vif.as_ref().map(|vif| &vif.interface));
                *groups.entry(key).or_insert_with(|| batch.add_group(0, vec![next_hop.clone()]))
            });
            let metric = route.map_or(0, |route| route.metric);
            batch.extend([Route { metric, ..Route::new(network, group) }]);
        }
        Some(batch)
    }

    fn has_sent_all_routes(&mut self, version: Version) -> bool {
        self.is_started && self.changed[version].is_empty()
    }

    /// Nothing forwards by these routes, so nothing is gained by retaining them.
    fn stop(&mut self, _: &mut Context) -> Shutdown {
        Shutdown::Permanent
    }
}

impl Process for Fib2Mrib {
    const ABOUT: &'static str = "Copies the unicast forwarding table into the multicast RIB";
    const SPEC: TargetSpec<'static> = targets::fib2mrib::SPEC;
    const HANDLERS: &'static [Handler<Self>] =
        kit::handlers![fea_fib_client_v0_1, fib2mrib_v0_1, startup_v0_1];
    const ORIGIN_TABLES: OriginTables =
        OriginTables { protocols: &["fib2mrib"], exterior: false, multicast: true };

    fn commits(&mut self) -> &mut Commits {
        &mut self.commits
    }

    fn uses_policies(&self) -> bool {
        false
    }

    fn validate(&self, _: &mut Compiler<'_>) -> Result<(), Error> {
        Ok(())
    }
}
