//! `fea_routes/0.1`, `redist_transaction4/0.1` and `redist_transaction6/0.1`: the RIB's winners.

use xrl::{Error, Reply};
use xrl_interfaces::{Family, Ipv4, Ipv6, fea_routes_v0_1 as batches};
use xrl_interfaces::{redist_transaction4_v0_1 as redist4, redist_transaction6_v0_1 as redist6};

use crate::fib::{Fib, GroupIdentity, InterfaceState, Origin, Route, Table, with_table};
use crate::kernel::Version;
use crate::phase::Phase;
use crate::rib::batch::{Batch, Update, next_hop_set};
use crate::settings::Settings;
use crate::transactions::Transactions;

const MAX_UPDATES: usize = 1 << 22;

/// What a route transaction will do.
#[derive(Default)]
struct Edits<F: Family> {
    clears_first: bool,
    updates: Vec<Update<F>>,
}

impl<F: Family> Edits<F> {
    fn push(&mut self, update: Update<F>) -> Reply<()> {
        if self.updates.len() >= MAX_UPDATES {
            Err(Error::failed(format_args!("a transaction holds {MAX_UPDATES} changes at most")))?;
        }
        self.updates.push(update);
        Ok(())
    }

    /// While the router stops, its routes are retained or about to be swept, so none is withdrawn.
    fn apply(self, table: &mut Table<F>, phase: &mut Phase) {
        phase.end_wait_for_settings();
        let is_stopping = *phase == Phase::Stopping;
        if self.clears_first && !is_stopping {
            table.remove_where(|group| !group.is_stale());
        }
        for (net, route) in
            self.updates.into_iter().filter(|(_, route)| route.is_some() || !is_stopping)
        {
            let is_withdrawal = route.is_none();
            if !table.set(net, route) && is_withdrawal {
                tracing::warn!(%net, "asked to delete a route that does not exist");
            }
        }
    }
}

/// The route transactions that are open.
#[derive(Default)]
pub(crate) struct RouteTransactions {
    v4: Transactions<Edits<Ipv4>>,
    v6: Transactions<Edits<Ipv6>>,
}

impl RouteTransactions {
    pub(crate) fn expire(&mut self) {
        self.v4.expire();
        self.v6.expire();
    }
}

pub(crate) struct RouteInput<'a> {
    pub fib: &'a mut Fib,
    pub transactions: &'a mut RouteTransactions,
    pub interfaces: InterfaceState<'a>,
    pub settings: &'a Settings,
    pub phase: &'a mut Phase,
}

macro_rules! transactions {
    ($interface:ident, $family:ident) => {
        impl $interface::Handler for RouteInput<'_> {
            fn start_transaction(&mut self) -> Reply<u32> {
                Ok(self.transactions.$family.start(Edits::default())?)
            }

            fn commit_transaction(&mut self, tid: u32) -> Reply<()> {
                self.transactions.$family.close(tid)?.apply(&mut self.fib.$family, self.phase);
                Ok(())
            }

            fn abort_transaction(&mut self, tid: u32) -> Reply<()> {
                Ok(self.transactions.$family.close(tid).map(drop)?)
            }

            fn add_route(&mut self, args: $interface::AddRouteArgs<'_>) -> Reply<()> {
                let next_hops = next_hop_set(&[args.nexthop], &[args.ifname], args.vifname);
                let identity = GroupIdentity::Fixed(next_hops.clone());
                let origin =
                    Origin { protocol: args.protocol_origin, distance: args.admin_distance };
                let group = self.fib.$family.group(identity, origin, &next_hops, self.interfaces);
                self.transactions
                    .$family
                    .get(args.tid)?
                    .push((args.dst, Some(Route { group, metric: args.metric })))
            }

            fn delete_route(&mut self, args: $interface::DeleteRouteArgs<'_>) -> Reply<()> {
                self.transactions.$family.get(args.tid)?.push((args.dst, None))
            }

            fn delete_all_routes(&mut self, tid: u32, _cookie: &str) -> Reply<()> {
                *self.transactions.$family.get(tid)? =
                    Edits { clears_first: true, updates: Vec::new() };
                Ok(())
            }
        }
    };
}

transactions!(redist4, v4);
transactions!(redist6, v6);

macro_rules! update {
    ($method:ident, $args:ident, $family:ident: $($field:ident)*) => {
        fn $method(&mut self, args: batches::$args<'_>) -> Reply<()> {
            let table = &mut self.fib.$family;
            let updates = Batch { $($field: args.$field),* }.decode(table, self.interfaces)?;
            Edits { clears_first: args.clear, updates }.apply(table, self.phase);
            Ok(())
        }
    };
    ($method:ident, $args:ident, $family:ident) => {
        update!($method, $args, $family:
            sets protocols distances hop_counts nexthops ifnames vifnames networks plans metrics);
    };
}

impl batches::Handler for RouteInput<'_> {
    update!(update4, Update4Args, v4);
    update!(update6, Update6Args, v6);

    fn end_of_routes(&mut self, ipv4: bool) -> Reply<()> {
        with_table!(self.fib, Version::from_flag(ipv4), |table| table.sweep_stale_soon());
        Ok(())
    }

    fn report_conflicts(&mut self) -> Reply<()> {
        self.fib.v4.report_conflicts_again();
        self.fib.v6.report_conflicts_again();
        Ok(())
    }

    fn has_stale_routes(&mut self) -> Reply<batches::HasStaleRoutesResults> {
        Ok(batches::HasStaleRoutesResults {
            known: self.phase.has_started(),
            ipv4: self.fib.v4.stale_routes() > 0,
            ipv6: self.fib.v6.stale_routes() > 0,
        })
    }

    fn get_retention(&mut self) -> Reply<batches::GetRetentionResults> {
        let [seconds4, seconds6] = self
            .settings
            .families
            .0
            .map(|family| family.retention().as_secs().try_into().unwrap_or(u32::MAX));
        Ok(batches::GetRetentionResults { seconds4, seconds6 })
    }
}
