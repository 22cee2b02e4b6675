//! Telling the RIB of winners that could not be installed.

use std::collections::BTreeSet;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use ipnet::IpNet;
use xrl::Router;
use xrl_interfaces::{route_conflict_v0_1 as conflict, route_failure_v0_1 as failure};

use super::RIB;
use crate::fib::{Conflict, Fib};

const PREFIXES_IN_A_CALL: usize = 1024;

/// A call that ends with the prefixes where the RIB wants somebody else's route overwritten.
pub(super) type Report = LocalBoxFuture<'static, Vec<IpNet>>;

/// The prefixes that found no room, and that the RIB has yet to hear of.
#[derive(Default)]
pub(crate) struct NoRoom {
    pub in_xdp: BTreeSet<IpNet>,
    pub in_kernel: BTreeSet<IpNet>,
}

fn texts(all: &[String]) -> Vec<&str> {
    all.iter().map(String::as_str).collect()
}

impl NoRoom {
    pub(super) fn report(&mut self, router: &Router) -> Option<Report> {
        let (due, reason) = if self.in_xdp.is_empty() {
            (&mut self.in_kernel, "the kernel is out of memory")
        } else {
            (&mut self.in_xdp, "the XDP maps are full; see max-routes")
        };
        let networks = std::iter::from_fn(|| due.pop_first()).take(PREFIXES_IN_A_CALL);
        let networks: Vec<_> = networks.map(|net| net.to_string()).collect();

        let (first, others) = networks.split_first()?;
        tracing::warn!(net = %first, others = others.len(), "no room for a route: {reason}");
        let call = failure::Client::new(router, RIB).no_room(texts(&networks), reason);
        Some(call.map(|_| Vec::new()).boxed_local())
    }
}

pub(super) fn report_conflicts(router: &Router, fib: &mut Fib) -> Option<Report> {
    let mut conflicts = fib.v4.take_conflicts(PREFIXES_IN_A_CALL);
    if conflicts.is_empty() {
        conflicts = fib.v6.take_conflicts(PREFIXES_IN_A_CALL);
    }
    let (Conflict { net, protocol, same }, others) = conflicts.split_first()?;
    tracing::warn!(%net, same, installer = %protocol, others = others.len(), "somebody else's route is in the place of ours");

    let networks: Vec<_> = conflicts.iter().map(|one| one.net.to_string()).collect();
    let protocols: Vec<_> = conflicts.iter().map(|one| one.protocol.to_string()).collect();
    let same = conflicts.iter().map(|one| one.same).collect();
    let call =
        conflict::Client::new(router, RIB).routes_exist(texts(&networks), same, texts(&protocols));

    // A RIB that does not understand the call leaves their routes alone.
    let overruled = move |replace| {
        conflicts.iter().filter(|_| replace == Ok(true)).map(|one| one.net).collect()
    };
    Some(call.map(overruled).boxed_local())
}
