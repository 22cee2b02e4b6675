//! The handlers of the interfaces that XORP's RIB lacks.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use xrl::{Error, Reply};
use xrl_interfaces::{
    metrics_source_v0_1, rib_batch_v0_1 as v1, rib_batch_v0_2 as v2, rib_control_v0_1 as control,
    rib_distance_v0_1, rib_multipath_v0_1 as multipath, rib_query_v0_1, rib_redist_v0_1 as redist,
    rib_watch_v0_1 as watch, route_conflict_v0_1 as conflict, route_failure_v0_1 as failure,
    startup_v0_1,
};

use super::Service;
use crate::export::ClientInterface;
use crate::input::{RouteBatch, multipath_route};
use crate::query::{self, parse_prefix};
use crate::table::{Expect, ProtocolFilter, TableError};
use crate::tables::TableChoice;

/// The most names in each list of a filter. Every route is compared with them.
const MAX_FILTER_NAMES: usize = 255;

macro_rules! set_routes_v1 {
    ($method:ident, $args:ident, $tables:ident) => {
        fn $method(&mut self, args: v1::$args<'_>) -> Reply<()> {
            let v1::$args { protocols, owners, hop_counts, nexthops, networks, ways: groups } =
                args;
            // This version has no blackholes.
            if let Some(&zero) = nexthops.iter().find(|addr| addr.is_unspecified()) {
                Err(Error::from(TableError::BadNextHop(zero.into())))?;
            }
            let batch = RouteBatch {
                protocols,
                owners,
                hop_counts,
                nexthops,
                networks,
                groups,
                ifnames: Vec::new(),
                vifnames: Vec::new(),
                hop_metrics: Vec::new(),
                metrics: Vec::new(),
                tags: Vec::new(),
            };
            Ok(batch.apply(&mut self.$tables, TableChoice::only(true))?)
        }
    };
}

macro_rules! set_routes_v2 {
    ($method:ident, $args:ident, $tables:ident) => {
        fn $method(&mut self, args: v2::$args<'_>) -> Reply<()> {
            let choice = TableChoice { unicast: args.unicast, multicast: args.multicast };
            let batch = RouteBatch {
                protocols: args.protocols,
                owners: args.owners,
                hop_counts: args.hop_counts,
                nexthops: args.nexthops,
                ifnames: args.ifnames,
                vifnames: args.vifnames,
                hop_metrics: args.hop_metrics,
                networks: args.networks,
                groups: args.groups,
                metrics: args.metrics,
                tags: args.tags,
            };
            Ok(batch.apply(&mut self.$tables, choice)?)
        }
    };
}

impl v1::Handler for Service {
    set_routes_v1!(set_routes4, SetRoutes4Args, v4);
    set_routes_v1!(set_routes6, SetRoutes6Args, v6);
}

impl v2::Handler for Service {
    set_routes_v2!(set_routes4, SetRoutes4Args, v4);
    set_routes_v2!(set_routes6, SetRoutes6Args, v6);
}

macro_rules! set_multipath_route {
    ($method:ident, $args:ident, $tables:ident) => {
        fn $method(&mut self, args: multipath::$args<'_>) -> Reply<()> {
            let choice = TableChoice { unicast: args.unicast, multicast: args.multicast };
            let names = (&args.ifnames[..], &args.vifnames[..]);
            let route = multipath_route(&args.nexthops, names, (&args.metrics, args.tag));
            let result = route.and_then(|route| {
                let key = (args.protocol, args.network);
                self.$tables.set_route(choice, key, Some(&route), Expect::Either)
            });
            Ok(self.faults.check(result)?)
        }
    };
}

impl multipath::Handler for Service {
    set_multipath_route!(set_route4, SetRoute4Args, v4);
    set_multipath_route!(set_route6, SetRoute6Args, v6);
}

impl rib_distance_v0_1::Handler for Service {
    fn reset(&mut self, protocol: &str) -> Reply<()> {
        let both = TableChoice { unicast: true, multicast: true };
        self.v4.each(both, |one| Ok(one.table.reset_distance(protocol)?))?;
        Ok(self.v6.each(both, |one| Ok(one.table.reset_distance(protocol)?))?)
    }
}

impl redist::Handler for Service {
    fn subscribe(&mut self, args: redist::SubscribeArgs<'_>) -> Reply<()> {
        if args.only.len().max(args.except.len()) > MAX_FILTER_NAMES {
            Err(Error::bad_args(format_args!(
                "a list takes {MAX_FILTER_NAMES} protocols at most"
            )))?;
        }
        let owned = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        let filter = ProtocolFilter { only: owned(&args.only), except: owned(&args.except) };

        drop(self.router.watch(args.target));
        if args.ipv4 {
            self.v4.unicast.redistribute(args.target, filter.clone())?;
        }
        if args.ipv6 {
            self.v6.unicast.redistribute(args.target, filter)?;
        }
        Ok(())
    }

    fn unsubscribe(&mut self, target: &str, ipv4: bool, ipv6: bool) -> Reply<()> {
        if ipv4 {
            self.v4.unicast.stop_redistributing(target);
        }
        if ipv6 {
            self.v6.unicast.stop_redistributing(target);
        }
        Ok(())
    }
}

impl watch::Handler for Service {
    fn watch_next_hops(
        &mut self,
        target: &str,
        addresses: Vec<&str>,
        wanted: Vec<bool>,
    ) -> Reply<()> {
        let addresses: Result<Vec<IpAddr>, _> = addresses.into_iter().map(str::parse).collect();
        let addresses = addresses.ok().filter(|all| all.len() == wanted.len());
        let addresses =
            addresses.ok_or_else(|| Error::bad_args("expected an address for each flag"))?;
        drop(self.router.watch(target));
        for (address, wanted) in addresses.into_iter().zip(wanted) {
            match address {
                IpAddr::V4(addr) => self.v4.unicast.table.watch(target, addr, wanted),
                IpAddr::V6(addr) => self.v6.unicast.table.watch(target, addr, wanted),
            }
        }
        Ok(())
    }

    fn watch_routes(&mut self, target: &str, protocol: &str, wanted: bool) -> Reply<()> {
        drop(self.router.watch(target));
        self.v4.unicast.watch_routes(target, protocol, wanted)?;
        Ok(self.v6.unicast.watch_routes(target, protocol, wanted)?)
    }
}

impl rib_query_v0_1::Handler for Service {
    fn list_routes(
        &mut self,
        args: rib_query_v0_1::ListRoutesArgs<'_>,
    ) -> Reply<rib_query_v0_1::ListRoutesResults> {
        let choice = TableChoice::only(args.unicast);
        match parse_prefix(args.prefix)? {
            IpNet::V4(range) => query::list(self.v4.one(choice)?, range, &args),
            IpNet::V6(range) => query::list(self.v6.one(choice)?, range, &args),
        }
    }

    fn count_routes(
        &mut self,
        prefix: &str,
        unicast: bool,
        after: &str,
    ) -> Reply<rib_query_v0_1::CountRoutesResults> {
        match parse_prefix(prefix)? {
            IpNet::V4(range) => {
                query::count(self.v4.one(TableChoice::only(unicast))?, range, after)
            }
            IpNet::V6(range) => {
                query::count(self.v6.one(TableChoice::only(unicast))?, range, after)
            }
        }
    }
}

impl metrics_source_v0_1::Handler for Service {
    fn get_metrics(&mut self) -> Reply<String> {
        let rib = rib_query_v0_1::Client::new(&self.router, self.router.instance());
        xrl::later(async move { crate::metrics::collect(&rib).await?.to_json() })
    }
}

impl startup_v0_1::Handler for Service {
    fn complete(&mut self) -> Reply<()> {
        self.is_startup_complete = true;
        Ok(())
    }
}

impl control::Handler for Service {
    fn end_of_routes(&mut self, protocol: &str, ipv4: bool, ipv6: bool) -> Reply<()> {
        if ipv4 {
            self.v4.finish(protocol)?;
        }
        if ipv6 {
            self.v6.finish(protocol)?;
        }
        Ok(())
    }

    fn get_restart(&mut self) -> Reply<control::GetRestartResults> {
        let stale =
            [self.v4.unicast.table.has_stale_routes(), self.v6.unicast.table.has_stale_routes()];
        match &self.fea {
            Some(fea) if fea.interface == ClientInterface::FeaRoutes => {
                xrl::later(fea.restart_state(stale))
            }
            _ => Ok(control::GetRestartResults::default()),
        }
    }

    fn set_conflict_policy(&mut self, policy: &str) -> Reply<()> {
        let policy = policy.parse()?;
        if std::mem::replace(&mut self.faults.conflict_policy, policy) != policy
            && let Some(fea) = &self.fea
        {
            fea.request_conflicts();
        }
        Ok(())
    }
}

impl conflict::Handler for Service {
    fn routes_exist(
        &mut self,
        networks: Vec<&str>,
        same: Vec<bool>,
        installers: Vec<&str>,
    ) -> Reply<bool> {
        let (Some(net), Some(&same), Some(installer)) =
            (networks.first(), same.first(), installers.first())
        else {
            return Err(Error::bad_args("the lists are empty").into());
        };
        let description = format!(
            "the kernel has {} route for {}, installed by protocol {}",
            if same { "the same" } else { "a different" },
            net.escape_debug(),
            installer.escape_debug()
        );
        Ok(self.faults.conflict(&description, networks.len() - 1))
    }
}

impl failure::Handler for Service {
    fn no_room(&mut self, networks: Vec<&str>, reason: &str) -> Reply<()> {
        let mut by_owner = BTreeMap::<&str, Vec<&str>>::new();
        for text in networks {
            let owners: Vec<_> = match parse_prefix(text)? {
                IpNet::V4(net) => self.v4.unicast.table.owners(net).collect(),
                IpNet::V6(net) => self.v6.unicast.table.owners(net).collect(),
            };
            for owner in owners {
                by_owner.entry(&owner.name).or_default().push(text);
            }
        }
        for (owner, mut networks) in by_owner {
            networks.dedup();
            // If the protocol lacks this method, the FEA's log still has the failure.
            drop(failure::Client::new(&self.router, owner).no_room(networks, reason));
        }
        Ok(())
    }
}
