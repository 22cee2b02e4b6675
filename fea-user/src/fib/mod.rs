//! The forwarding table, and what its two outputs have yet to get. No I/O.
//!
//! It holds the RIB's winners and, beside them, what else the kernel would forward by: other
//! people's routes, the router's own addresses, and neighbours. From these it derives a
//! [`Verdict`] for XDP and an operation for the kernel, one changed prefix at a time.

mod changes;
mod foreign;
mod groups;
mod kernel_queue;
mod learned;
mod next_hops;
mod routes;
mod shared_routes;
mod table;
#[cfg(test)]
mod tests;
mod winners;

use std::time::{Duration, Instant};

use ipnet::IpNet;
use xrl_interfaces::{Ipv4, Ipv6};

pub(crate) use foreign::Placement;
pub(crate) use groups::{GroupIdentity, MAIN_ORIGIN, NextHopGroup, OTHER_ORIGIN, Origin};
pub(crate) use learned::{LearnedRoute, LearningFilter};
pub(crate) use next_hops::{GroupKey, GroupMembers, InterfaceState, NextHop, NextHopSet, Verdict};
pub(crate) use routes::Routes;
pub(crate) use shared_routes::Route;
pub(crate) use table::{Conflict, SyncState, Table};
pub(crate) use winners::{InKernel, Winner};

use crate::cache::{Change, KernelCache};
use crate::interfaces::config::Config;

/// For this long after a link has changed its routes are not walked, since the RIB may move them at once.
const HOLD_DOWN: Duration = Duration::from_millis(20);
/// How many winners one turn of the event loop rescans.
const RESCAN_SLICE: usize = 1024;

/// Runs `$body` with `$table` bound to the table of the family that `$version` names.
macro_rules! with_table {
    ($fib:expr, $version:expr, |$table:ident| $body:expr) => {
        match $version {
            $crate::kernel::Version::V4 => {
                let $table = &mut $fib.v4;
                $body
            }
            $crate::kernel::Version::V6 => {
                let $table = &mut $fib.v6;
                $body
            }
        }
    };
}
pub(crate) use with_table;

#[derive(Default)]
pub(crate) struct Fib {
    pub v4: Table<Ipv4>,
    pub v6: Table<Ipv6>,
    learning: LearningFilter,
    held_until: Option<Instant>,
}

impl Fib {
    pub(crate) fn follow(
        &mut self,
        change: &Change,
        cache: &KernelCache,
        config: &Config,
    ) -> SyncState {
        let interfaces = InterfaceState { config, links: cache.links() };
        let v4 = self.v4.follow(change, cache, interfaces, &self.learning);
        v4.max(self.v6.follow(change, cache, interfaces, &self.learning))
    }

    pub(crate) fn follow_interfaces(&mut self, interfaces: InterfaceState<'_>) {
        self.held_until.get_or_insert_with(|| Instant::now() + HOLD_DOWN);
        self.v4.follow_interfaces(interfaces);
        self.v6.follow_interfaces(interfaces);
    }

    /// The time until which no rescan goes on.
    pub(crate) fn held_until(&self) -> Option<Instant> {
        self.held_until
    }

    pub(crate) fn advance_rescans(&mut self) {
        self.held_until.take_if(|until| *until <= Instant::now());
        if self.held_until.is_none() {
            self.v4.advance_rescan(RESCAN_SLICE);
            self.v6.advance_rescan(RESCAN_SLICE);
        }
    }

    pub(crate) fn is_learning(&self) -> bool {
        self.learning.enabled
    }

    /// Returns whether the filter has changed. It applies to the routes that are added from now on.
    pub(crate) fn set_learning(&mut self, filter: &LearningFilter) -> bool {
        std::mem::replace(&mut self.learning, filter.clone()) != *filter
    }

    /// Takes note that the kernel has turned down our route for `net`.
    pub(crate) fn refused(&mut self, net: IpNet) {
        match net {
            IpNet::V4(net) => self.v4.refused(net),
            IpNet::V6(net) => self.v6.refused(net),
        }
    }

    /// Forgets other people's routes for a prefix, and has ours written again.
    pub(crate) fn reset_prefix(&mut self, net: IpNet) {
        match net {
            IpNet::V4(net) => self.v4.reset_prefix(net),
            IpNet::V6(net) => self.v6.reset_prefix(net),
        }
    }

    /// Has our route for `net` overwrite somebody else's.
    pub(crate) fn overrule(&mut self, net: IpNet) {
        match net {
            IpNet::V4(net) => self.v4.overrule(net),
            IpNet::V6(net) => self.v6.overrule(net),
        }
    }

    pub(crate) fn xdp_backlog(&self) -> usize {
        self.v4.xdp_backlog() + self.v6.xdp_backlog()
    }

    pub(crate) fn kernel_backlog(&self) -> usize {
        self.v4.kernel_backlog() + self.v6.kernel_backlog()
    }

    /// How many learned prefixes the RIB has yet to hear of.
    pub(crate) fn rib_backlog(&self) -> usize {
        self.v4.routes().learned.unsent() + self.v6.routes().learned.unsent()
    }
}
