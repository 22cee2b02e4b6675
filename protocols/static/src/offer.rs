//! Offering routes to the RIB.

use xrl::{Error, ErrorCode, Instance, Pending, Pipeline, Router};
use xrl_interfaces::{
    Family, Ipv4, Ipv6, rib_control_v0_1, rib_multipath_v0_1 as multipath, rib_v0_1 as rib,
};

use crate::routes::{Cast, Hop, Key, PROTOCOL, Role, Routes, Update};

pub(crate) struct Rib {
    pub instance: Instance,
    classic: rib::Client,
    /// Nothing, once the RIB has turned out to be XORP's.
    multipath: Option<multipath::Client>,
}

impl Rib {
    /// Makes our origin tables.
    pub(crate) async fn join(router: &Router, instance: Instance) -> Result<Self, Error> {
        let classic = rib::Client::new(router, &instance.name);
        Ipv4::add_table(&classic, router).await?;
        Ipv6::add_table(&classic, router).await?;
        Ok(Self { multipath: Some(multipath::Client(classic.0.clone())), classic, instance })
    }

    /// Says that all routes have been sent. A RIB that does not understand retains none.
    pub(crate) fn finish(&self) {
        drop(rib_control_v0_1::Client(self.classic.0.clone()).end_of_routes(PROTOCOL, true, true));
    }

    /// Sends every change.
    pub(crate) async fn update<F: Edge>(&mut self, routes: &mut Routes<F>) -> Result<(), Error> {
        let mut calls = Pipeline::new();
        while let Some(Update { key, offered, hops, tag }) = routes.next_update() {
            let is_plain = hops.len() <= 1 && hops.iter().all(|hop| hop.role != Role::Blackhole);
            if !is_plain && let Some(client) = &self.multipath {
                match F::set_multipath(client, key, &hops, tag).await {
                    Err(Error { code: ErrorCode::NoSuchMethod, .. }) => self.multipath = None,
                    result => {
                        tolerate_refusal(result)?;
                        continue;
                    }
                }
            }
            let best =
                hops.iter().filter(|hop| hop.role != Role::Blackhole).min_by_key(|hop| hop.metric);
            let call = match best {
                Some(hop) => F::set(&self.classic, key, hop, (offered, tag)),
                None => F::delete(&self.classic, key),
            };
            tolerate_refusal(calls.push(call).await)?;
        }
        while let failure @ Err(_) = calls.finish().await {
            tolerate_refusal(failure)?;
        }
        Ok(())
    }
}

/// One refused route is no reason to give up the others.
fn tolerate_refusal(result: Result<(), Error>) -> Result<(), Error> {
    match result {
        Err(Error { code: ErrorCode::CommandFailed, note }) => {
            tracing::warn!("the RIB refused a route: {note}");
            Ok(())
        }
        other => other,
    }
}

/// The IPv4 and IPv6 twins of the calls to the RIB.
pub(crate) trait Edge: Family {
    fn add_table(rib: &rib::Client, router: &Router) -> Pending<()>;
    fn set(rib: &rib::Client, key: Key<Self>, hop: &Hop<Self>, how: (bool, u32)) -> Pending<()>;
    fn delete(rib: &rib::Client, key: Key<Self>) -> Pending<()>;
    fn set_multipath(
        rib: &multipath::Client,
        key: Key<Self>,
        hops: &[Hop<Self>],
        tag: u32,
    ) -> Pending<()>;
}

/// The arguments that name a route, and some more.
macro_rules! route {
    ($args:path, $key:ident, $($field:ident: $value:expr),*) => {{
        use $args as Args;
        let (unicast, multicast) = ($key.0 == Cast::Unicast, $key.0 == Cast::Multicast);
        Args { protocol: PROTOCOL, unicast, multicast, network: $key.1, $($field: $value),* }
    }};
    ($args:path, $key:ident via $hop:ident $tag:ident $(out of $port:ident)?) => {
        route!($args, $key, nexthop: $hop.gateway, metric: $hop.metric, policytags: vec![$tag]
            $(, ifname: &$port.interface, vifname: &$port.vif)?)
    };
}

macro_rules! edge {
    ($family:ty, $delete:ident, $table:ident($table_args:path), $set:ident($set_args:path),
     $add:ident($add_args:path), $replace:ident($replace_args:path),
     $add_out:ident($add_out_args:path), $replace_out:ident($replace_out_args:path)) => {
        impl Edge for $family {
            fn add_table(rib: &rib::Client, router: &Router) -> Pending<()> {
                use $table_args as Args;
                rib.$table(Args {
                    protocol: PROTOCOL,
                    target_class: router.class(),
                    target_instance: router.instance(),
                    unicast: true,
                    multicast: true,
                })
            }

            fn set(rib: &rib::Client, key: Key<Self>, hop: &Hop<Self>, (offered, tag): (bool, u32)) -> Pending<()> {
                match (&hop.port, offered) {
                    (None, false) => rib.$add(route!($add_args, key via hop tag)),
                    (None, true) => rib.$replace(route!($replace_args, key via hop tag)),
                    (Some(port), false) => rib.$add_out(route!($add_out_args, key via hop tag out of port)),
                    (Some(port), true) => {
                        rib.$replace_out(route!($replace_out_args, key via hop tag out of port))
                    }
                }
            }

            fn delete(rib: &rib::Client, (cast, net): Key<Self>) -> Pending<()> {
                rib.$delete(PROTOCOL, cast == Cast::Unicast, cast == Cast::Multicast, net)
            }

            fn set_multipath(rib: &multipath::Client, key: Key<Self>, hops: &[Hop<Self>], tag: u32) -> Pending<()> {
                let ports = || hops.iter().map(|hop| hop.port.as_deref());
                rib.$set(route!($set_args, key,
                    nexthops: hops.iter().map(|hop| hop.gateway).collect(),
                    ifnames: ports().map(|port| port.map_or("", |port| &port.interface)).collect(),
                    vifnames: ports().map(|port| port.map_or("", |port| &port.vif)).collect(),
                    metrics: hops.iter().map(|hop| hop.metric).collect(), tag: tag
                ))
            }
        }
    };
}

edge!(
    Ipv4,
    delete_route4,
    add_igp_table4(rib::AddIgpTable4Args),
    set_route4(multipath::SetRoute4Args),
    add_route4(rib::AddRoute4Args),
    replace_route4(rib::ReplaceRoute4Args),
    add_interface_route4(rib::AddInterfaceRoute4Args),
    replace_interface_route4(rib::ReplaceInterfaceRoute4Args)
);
edge!(
    Ipv6,
    delete_route6,
    add_igp_table6(rib::AddIgpTable6Args),
    set_route6(multipath::SetRoute6Args),
    add_route6(rib::AddRoute6Args),
    replace_route6(rib::ReplaceRoute6Args),
    add_interface_route6(rib::AddInterfaceRoute6Args),
    replace_interface_route6(rib::ReplaceInterfaceRoute6Args)
);
