//! `fea_fib/0.1`: keeping other processes told of the routes in use.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use futures_util::future::{LocalBoxFuture, join_all};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use xrl::{Error, Instance, Pending, Reply, Router};
use xrl_interfaces::{Family, Ipv4, Ipv6, fea_fib_client_v0_1 as client, fea_fib_v0_1};

use crate::fib::{Fib, Routes, Table};
use crate::kernel::link::{IfName, Links};
use crate::kernel::{TableId, Version};

const MAX_CLIENTS: usize = 16;
const CALLS_IN_FLIGHT: usize = 1024;

/// The route that the kernel uses for a prefix, with its first next hop.
struct RouteInUse {
    gateway: Option<IpAddr>,
    interface: IfName,
    metric: u32,
    distance: u32,
    origin: String,
    is_ours: bool,
}

impl RouteInUse {
    fn of<F: Family>(routes: &Routes<F>, net: F::Net, links: &Links) -> Option<Self> {
        let theirs = routes.foreign.at(net).iter().filter(|route| route.table == TableId::MAIN);
        let theirs = theirs.min_by_key(|route| route.priority);
        let ours = routes.winners.get(&net).filter(|winner| winner.action().is_some());

        if let Some(winner) =
            ours.filter(|_| theirs.is_none_or(|route| route.priority > routes.placement.priority))
        {
            let hop = winner.group.next_hops().hops.first().cloned();
            return Some(Self {
                gateway: hop.as_ref().and_then(|hop| hop.gateway),
                interface: hop.map(|hop| hop.interface).unwrap_or_default(),
                metric: winner.metric,
                distance: winner.group.distance,
                origin: winner.group.protocol.to_string(),
                is_ours: true,
            });
        }
        theirs.map(|route| Self {
            gateway: route.gateway,
            interface: route.link.map(|link| links.name(link)).unwrap_or_default(),
            metric: route.priority.0,
            distance: u8::MAX.into(),
            origin: route.protocol.to_string(),
            is_ours: false,
        })
    }
}

struct Client<F: Family> {
    /// The prefixes that the client has a route for.
    known: BTreeSet<F::Net>,
    /// The prefixes that may have changed since the client was told.
    due: BTreeSet<F::Net>,
    wants_updates: bool,
    is_busy: bool,
}

impl<F: ClientCalls> Client<F> {
    fn next_calls(
        &mut self,
        client: &client::Client,
        routes: &Routes<F>,
        links: &Links,
    ) -> Vec<Pending<()>> {
        let mut calls = Vec::new();
        while calls.len() < CALLS_IN_FLIGHT
            && let Some(net) = self.due.pop_first()
        {
            let route = RouteInUse::of(routes, net, links);
            let known =
                if route.is_some() { !self.known.insert(net) } else { self.known.remove(&net) };
            calls.extend(
                (known || route.is_some()).then(|| F::send(client, net, route.as_ref(), known)),
            );
        }
        calls
    }
}

/// Each future ends, with its client's family and name, when that client has answered its calls.
type InFlight = FuturesUnordered<LocalBoxFuture<'static, (Version, String)>>;

/// One family's clients by name.
#[derive(Default)]
struct Clients<F: Family>(BTreeMap<String, Client<F>>);

impl<F: ClientCalls> Clients<F> {
    fn add(&mut self, name: &str, wants_updates: bool, table: &mut Table<F>) -> Reply<()> {
        if self.0.contains_key(name) || self.0.len() >= MAX_CLIENTS {
            Err(Error::failed(format_args!(
                "{name:?} is a client already, or there are {MAX_CLIENTS}"
            )))?;
        }
        table.changes.for_clients.get_or_insert_default();
        let due = table.routes().prefixes().filter(|_| wants_updates).collect();
        self.0.insert(
            name.to_owned(),
            Client { known: BTreeSet::new(), due, wants_updates, is_busy: false },
        );
        Ok(())
    }

    fn remove(&mut self, name: &str) -> Reply<()> {
        Ok(self
            .0
            .remove(name)
            .map(drop)
            .ok_or_else(|| Error::failed(format_args!("{name:?} is no client")))?)
    }

    fn feed(&mut self, router: &Router, table: &mut Table<F>, links: &Links, in_flight: &InFlight) {
        let next = (!self.0.is_empty()).then(BTreeSet::new);
        let changed = std::mem::replace(&mut table.changes.for_clients, next).unwrap_or_default();
        for (name, client) in self.0.iter_mut().filter(|(_, client)| client.wants_updates) {
            client.due.extend(&changed);
            if client.is_busy || client.due.is_empty() {
                continue;
            }
            let calls =
                client.next_calls(&client::Client::new(router, name), table.routes(), links);
            let answered = (Version::of_family::<F>(), name.clone());
            client.is_busy = true;
            in_flight.push(join_all(calls).map(|_| answered).boxed_local());
        }
    }

    fn answered(&mut self, name: String) {
        self.0.entry(name).and_modify(|client| client.is_busy = false);
    }
}

pub(crate) struct FibClients {
    router: Router,
    v4: Clients<Ipv4>,
    v6: Clients<Ipv6>,
    in_flight: InFlight,
}

impl FibClients {
    pub(crate) fn new(router: Router) -> Self {
        let (v4, v6, in_flight) = Default::default();
        Self { router, v4, v6, in_flight }
    }

    pub(crate) fn feed(&mut self, fib: &mut Fib, links: &Links) {
        self.v4.feed(&self.router, &mut fib.v4, links, &self.in_flight);
        self.v6.feed(&self.router, &mut fib.v6, links, &self.in_flight);
    }

    /// Waits until a client has answered. It is safe to use in `select!`.
    pub(crate) async fn next(&mut self) {
        match self.in_flight.next().await {
            Some((Version::V4, name)) => self.v4.answered(name),
            Some((Version::V6, name)) => self.v6.answered(name),
            None => std::future::pending().await,
        }
    }

    pub(crate) fn forget(&mut self, dead: &Instance) {
        for name in [&dead.name, &dead.class] {
            self.v4.0.remove(name);
            self.v6.0.remove(name);
        }
    }
}

/// The handler of `fea_fib/0.1`.
pub(crate) struct Registration<'a> {
    pub clients: &'a mut FibClients,
    pub fib: &'a mut Fib,
}

impl fea_fib_v0_1::Handler for Registration<'_> {
    fn add_fib_client4(&mut self, name: &str, updates: bool, _resolves: bool) -> Reply<()> {
        drop(self.clients.router.watch(name));
        self.clients.v4.add(name, updates, &mut self.fib.v4)
    }

    fn add_fib_client6(&mut self, name: &str, updates: bool, _resolves: bool) -> Reply<()> {
        drop(self.clients.router.watch(name));
        self.clients.v6.add(name, updates, &mut self.fib.v6)
    }

    fn delete_fib_client4(&mut self, name: &str) -> Reply<()> {
        self.clients.v4.remove(name)
    }

    fn delete_fib_client6(&mut self, name: &str) -> Reply<()> {
        self.clients.v6.remove(name)
    }
}

/// A client's calls for one family.
trait ClientCalls: Family {
    fn send(
        client: &client::Client,
        net: Self::Net,
        route: Option<&RouteInUse>,
        known: bool,
    ) -> Pending<()>;
}

macro_rules! client_calls {
    ($family:ty, $add:ident($add_args:ident), $replace:ident($replace_args:ident), $delete:ident) => {
        impl ClientCalls for $family {
            fn send(
                client: &client::Client,
                net: Self::Net,
                route: Option<&RouteInUse>,
                known: bool,
            ) -> Pending<()> {
                match route {
                    None => client.$delete(net, "", ""),
                    Some(route) if known => {
                        client.$replace(client_calls!($replace_args, net, route))
                    }
                    Some(route) => client.$add(client_calls!($add_args, net, route)),
                }
            }
        }
    };
    ($args:ident, $net:ident, $route:ident) => {
        client::$args {
            network: $net,
            nexthop: $route.gateway.and_then(Self::addr).unwrap_or(Self::UNSPECIFIED),
            ifname: &$route.interface,
            vifname: &$route.interface,
            metric: $route.metric,
            admin_distance: $route.distance,
            protocol_origin: &$route.origin,
            xorp_route: $route.is_ours,
        }
    };
}

client_calls!(Ipv4, add_route4(AddRoute4Args), replace_route4(ReplaceRoute4Args), delete_route4);
client_calls!(Ipv6, add_route6(AddRoute6Args), replace_route6(ReplaceRoute6Args), delete_route6);
