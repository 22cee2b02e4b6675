//! `fea_fib/0.1`: keeping other processes told of the routes in use.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use xrl::{Error, Instance, Pending, Reply};
use xrl_interfaces::{Family, Ipv4, Ipv6, fea_fib_client_v0_1 as client, fea_fib_v0_1};

use super::Service;
use super::outputs::Served;
use crate::fib::Summary;

const MAX_CLIENTS: usize = 16;
const CALLS_IN_FLIGHT: usize = 1024;

#[derive(Default)]
pub(super) struct Follower<F: Family> {
    /// The prefixes that it has, and those that may have changed since it was told.
    known: BTreeSet<F::Net>,
    due: BTreeSet<F::Net>,
    busy: bool,
}

pub(super) type Followers<F> = BTreeMap<String, Follower<F>>;

pub(super) trait Told: Served {
    fn tell(
        client: &client::Client,
        net: Self::Net,
        route: Option<&Summary>,
        known: bool,
    ) -> Pending<()>;
}

macro_rules! told {
    ($family:ty, $add:ident($add_args:ident), $replace:ident($replace_args:ident), $delete:ident) => {
        impl Told for $family {
            fn tell(
                client: &client::Client,
                net: Self::Net,
                route: Option<&Summary>,
                known: bool,
            ) -> Pending<()> {
                match route {
                    None => client.$delete(net, "", ""),
                    Some(route) if known => client.$replace(told!($replace_args, net, route)),
                    Some(route) => client.$add(told!($add_args, net, route)),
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

told!(Ipv4, add_route4(AddRoute4Args), replace_route4(ReplaceRoute4Args), delete_route4);
told!(Ipv6, add_route6(AddRoute6Args), replace_route6(ReplaceRoute6Args), delete_route6);

impl Service {
    fn add_follower<F: Told>(&mut self, name: &str, wants_updates: bool) -> Reply<()> {
        drop(self.router.watch(name));
        let own = F::of_mut(self);
        if own.followers.contains_key(name) || own.followers.len() >= MAX_CLIENTS {
            Err(Error::failed(format_args!(
                "{name:?} is a client already, or there are {MAX_CLIENTS}"
            )))?;
        }
        // One that wants nothing stays busy for good.
        let due = own.fib.watch().filter(|_| wants_updates).collect();
        own.followers.insert(
            name.to_owned(),
            Follower { due, busy: !wants_updates, known: BTreeSet::new() },
        );
        Ok(())
    }

    fn remove_follower<F: Told>(&mut self, name: &str) -> Reply<()> {
        Ok(F::of_mut(self)
            .followers
            .remove(name)
            .map(drop)
            .ok_or_else(|| Error::failed(format_args!("{name:?} is no client")))?)
    }

    pub(super) fn forget_follower(&mut self, dead: &Instance) {
        for name in [&dead.name, &dead.class] {
            self.v4.followers.remove(name);
            self.v6.followers.remove(name);
        }
    }

    pub(super) fn feed_followers<F: Told>(&mut self) {
        let router = self.router.clone();
        let (own, world) = F::with_world(self);
        let (changed, mut sent) = (own.fib.take_watched(!own.followers.is_empty()), Vec::new());
        for (name, follower) in &mut own.followers {
            follower.due.extend(&changed);
            let (client, mut calls) = (client::Client::new(&router, name), Vec::new());
            while !follower.busy
                && calls.len() < CALLS_IN_FLIGHT
                && let Some(net) = follower.due.pop_first()
            {
                let route = own.fib.summary(net, world.links);
                let known = if route.is_some() {
                    !follower.known.insert(net)
                } else {
                    follower.known.remove(&net)
                };
                calls.extend(
                    (known || route.is_some())
                        .then(|| F::tell(&client, net, route.as_ref(), known)),
                );
            }
            if !calls.is_empty() {
                follower.busy = true;
                sent.push((name.clone(), calls));
            }
        }
        for (name, calls) in sent {
            self.tasks.after(join_all(calls), move |service, _| {
                if let Some(follower) = F::of_mut(service).followers.get_mut(&name) {
                    follower.busy = false;
                }
                Ok(())
            });
        }
    }
}

impl fea_fib_v0_1::Handler for Service {
    fn add_fib_client4(&mut self, name: &str, updates: bool, _resolves: bool) -> Reply<()> {
        self.add_follower::<Ipv4>(name, updates)
    }

    fn add_fib_client6(&mut self, name: &str, updates: bool, _resolves: bool) -> Reply<()> {
        self.add_follower::<Ipv6>(name, updates)
    }

    fn delete_fib_client4(&mut self, name: &str) -> Reply<()> {
        self.remove_follower::<Ipv4>(name)
    }

    fn delete_fib_client6(&mut self, name: &str) -> Reply<()> {
        self.remove_follower::<Ipv6>(name)
    }
}
