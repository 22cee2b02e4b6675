//! The RIB client: routes go to the RIB in batches, as fast as it takes them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use xrl::{Args, Channel, Error, ErrorCode, Instance, Pending, Router};
use xrl_interfaces::{
    Family, Ipv4, Ipv6, rib_batch_v0_2 as batches, rib_control_v0_1 as control,
    rib_redist_v0_1 as redist, rib_watch_v0_1 as watch,
};

use super::arguments::suffix;
use super::classic_rib::{self, ClassicRib};
use crate::routes::{OriginTables, RouteBatch, Safi};
use crate::{Protocol, Retention, Version};

/// With more than one call in flight, the RIB has the next batch at hand when it finishes one.
const CALLS_IN_FLIGHT: usize = 3;

pub(super) struct RibClient {
    pub instance: Instance,
    router: Router,
    channel: Channel,
    tables: OriginTables,
    families: &'static [Version],
    /// Present if the RIB has turned out to lack batches.
    classic: Option<ClassicRib>,
    in_flight: FuturesUnordered<LocalBoxFuture<'static, Result<(), Error>>>,
    /// The next hops that the RIB has yet to be asked to track, or to forget.
    next_hops: BTreeMap<IpAddr, bool>,
    has_sent_end_of_rib: [bool; 2],
}

/// Treats a method that XORP's RIB lacks as having returned `None`.
fn unless_missing<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error { code: ErrorCode::NoSuchMethod, .. }) => Ok(None),
        other => other.map(Some),
    }
}

/// An optional list of `set_routes4`, which is sent empty if it has only default values.
fn sparse<T: Default + PartialEq>(values: impl Iterator<Item = T> + Clone) -> Vec<T> {
    if values.clone().all(|value| value == T::default()) { Vec::new() } else { values.collect() }
}

macro_rules! set_routes {
    ($client:expr, $method:ident($args:ident), $family:ty, $protocols:expr, $batch:expr) => {{
        let (groups, routes) = ($batch.groups.iter(), $batch.routes.iter());
        let next_hops = groups.clone().flat_map(|group| &group.next_hops);
        let vifs = next_hops.clone().map(|next_hop| next_hop.vif.as_ref());
        $client.$method(batches::$args {
            protocols: $protocols.to_vec(),
            unicast: $batch.safi == Safi::Unicast,
            multicast: $batch.safi == Safi::Multicast,
            owners: groups.clone().map(|group| group.protocol.into()).collect(),
            hop_counts: groups.map(|group| group.next_hops.len().try_into().unwrap_or(0)).collect(),
            nexthops: next_hops.clone().filter_map(|one| <$family>::addr(one.gateway)).collect(),
            ifnames: sparse(vifs.clone().map(|vif| vif.map_or("", |vif| &vif.interface))),
            vifnames: sparse(vifs.map(|vif| vif.map_or("", |vif| &vif.vif))),
            hop_metrics: sparse(next_hops.map(|next_hop| next_hop.metric)),
            networks: routes.clone().filter_map(|route| <$family>::net(route.network)).collect(),
            groups: routes.clone().map(|route| route.group.map_or(0, |id| id.0.get())).collect(),
            metrics: sparse(routes.clone().map(|route| route.metric)),
            tags: sparse(routes.map(|route| route.tag)),
        })
    }};
}

impl RibClient {
    /// Makes the protocol's origin tables, and finds out whether the RIB takes batches.
    pub(super) async fn join(
        router: &Router,
        instance: Instance,
        tables: OriginTables,
        families: &'static [Version],
    ) -> Result<Self, Error> {
        let mut client = Self {
            channel: router.channel(&instance.name),
            router: router.clone(),
            instance,
            tables,
            families,
            classic: None,
            in_flight: FuturesUnordered::new(),
            next_hops: BTreeMap::new(),
            has_sent_end_of_rib: Version::BOTH.map(|version| !families.contains(&version)),
        };
        client.change_tables("add").await?;

        let Some(&version) = families.first() else { return Ok(client) };
        let empty = RouteBatch::new(version, Safi::Unicast);
        if unless_missing(client.send_batch(&empty).await)?.is_none() {
            client.classic = Some(ClassicRib::default());
        }
        Ok(client)
    }

    /// Withdraws every route, so that the RIB retains none.
    pub(super) async fn delete_tables(&self) -> Result<(), Error> {
        self.change_tables("delete").await
    }

    async fn change_tables(&self, verb: &str) -> Result<(), Error> {
        let scope = if self.tables.exterior { "egp" } else { "igp" };
        for &protocol in self.tables.protocols {
            let args = Args::new()
                .with("protocol", protocol)
                .with("target_class", self.router.class())
                .with("target_instance", self.router.instance())
                .with("unicast", true)
                .with("multicast", self.tables.multicast);
            for &version in self.families {
                let method = format!("rib/0.1/{verb}_{scope}_table{}", suffix(version));
                self.channel.call_args(&method, &args).await?;
            }
        }
        Ok(())
    }

    pub(super) fn retention(&self) -> impl Future<Output = Result<Retention, Error>> + use<> {
        control::Client(self.channel.clone()).get_restart().map(|reply| {
            let Some(restart) = unless_missing(reply)? else { return Ok(Retention::default()) };
            let seconds = [restart.seconds4, restart.seconds6];
            Ok(Retention {
                time: seconds.map(|seconds| Duration::from_secs(seconds.into())),
                preserved: [restart.preserved4, restart.preserved6],
            })
        })
    }

    pub(super) fn track_next_hops(&mut self, changes: BTreeMap<IpAddr, bool>) {
        self.next_hops.extend(changes);
    }

    /// Has the RIB send the winning routes of these protocols and no others.
    pub(super) fn subscribe(&mut self, protocols: &BTreeSet<String>) {
        let (client, target) = (redist::Client(self.channel.clone()), self.router.instance());
        let call = if protocols.is_empty() {
            client.unsubscribe(target, true, true)
        } else {
            let only = protocols.iter().map(String::as_str).collect();
            let except = self.tables.protocols.to_vec();
            let [ipv4, ipv6] = Version::BOTH.map(|version| self.families.contains(&version));
            client.subscribe(redist::SubscribeArgs { target, ipv4, ipv6, only, except })
        };
        self.in_flight.push(call.boxed_local());
    }

    /// Waits for the reply to one call. Safe to use in `select!`.
    pub(super) async fn next_reply(&mut self) -> Result<(), Error> {
        match self.in_flight.next().await {
            Some(reply) => reply,
            None => std::future::pending().await,
        }
    }

    /// Sends what the core has for the RIB, until enough calls are in flight.
    pub(super) fn feed(&mut self, core: &mut impl Protocol) {
        // The calls for a classic RIB leave only as they are awaited, so two batches could mix.
        let limit = if self.classic.is_some() { 1 } else { CALLS_IN_FLIGHT };
        while self.in_flight.len() < limit {
            if !self.next_hops.is_empty() {
                self.send_next_hops();
            } else if let Some(families) = self.next_end_of_rib(core) {
                self.send_end_of_rib(families);
            } else if let Some(batch) = core.next_routes() {
                self.send_routes(&batch);
            } else {
                break;
            }
        }
    }

    fn send_next_hops(&mut self) {
        let changes = std::mem::take(&mut self.next_hops);
        let addresses: Vec<_> = changes.keys().map(ToString::to_string).collect();
        let call = watch::Client(self.channel.clone()).watch_next_hops(
            self.router.instance(),
            addresses.iter().map(String::as_str).collect(),
            changes.into_values().collect(),
        );
        self.in_flight.push(call.boxed_local());
    }

    /// The families that have just become complete. Those that do so together share one call.
    fn next_end_of_rib(&self, core: &mut impl Protocol) -> Option<[bool; 2]> {
        let families = Version::BOTH
            .map(|version| !self.has_sent_end_of_rib[version] && core.has_sent_all_routes(version));
        families.contains(&true).then_some(families)
    }

    fn send_end_of_rib(&mut self, [ipv4, ipv6]: [bool; 2]) {
        self.has_sent_end_of_rib[Version::V4] |= ipv4;
        self.has_sent_end_of_rib[Version::V6] |= ipv6;
        let client = control::Client(self.channel.clone());
        for protocol in self.tables.protocols {
            let call = client.end_of_routes(protocol, ipv4, ipv6);
            self.in_flight.push(call.map(|reply| unless_missing(reply).map(drop)).boxed_local());
        }
    }

    fn send_routes(&mut self, batch: &RouteBatch) {
        let sending = match &mut self.classic {
            Some(classic) => {
                let calls = classic.calls(self.tables.protocols, batch);
                classic_rib::send(self.channel.clone(), calls).boxed_local()
            }
            None => self.send_batch(batch).boxed_local(),
        };
        self.in_flight.push(sending);
    }

    fn send_batch(&self, batch: &RouteBatch) -> Pending<()> {
        let (client, protocols) = (batches::Client(self.channel.clone()), self.tables.protocols);
        match batch.version {
            Version::V4 => set_routes!(client, set_routes4(SetRoutes4Args), Ipv4, protocols, batch),
            Version::V6 => set_routes!(client, set_routes6(SetRoutes6Args), Ipv6, protocols, batch),
        }
    }
}
