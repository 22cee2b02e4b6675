//! Importing the paths that a peer sends, and sharing them between prefixes.

use std::net::IpAddr;
use std::rc::Rc;

use foldhash::HashSet;
use ipnet::IpNet;
use policy_eval::Route;
use xrl_interfaces::Family;

use super::next_hops::NextHops;
use super::path::{ImportResult, Path, Peering, Rejection, Source};
use crate::attributes::Attributes;

fn is_martian(net: IpNet) -> bool {
    match net.addr() {
        IpAddr::V4(addr) => addr.is_loopback() || addr.is_multicast() || addr.is_broadcast(),
        IpAddr::V6(addr) => {
            addr.is_loopback() || addr.is_multicast() || addr.is_unicast_link_local()
        }
    }
}

/// Whether an address is one that no router has, although a default route would resolve it: one of
/// "this network", or an IPv4 address in IPv6's form.
fn is_on_no_link(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.octets()[0] == 0,
        IpAddr::V6(address) => address.to_ipv4().is_some(),
    }
}

pub(super) fn import_path<F: Family>(
    peering: &Peering,
    net: IpNet,
    received: &Attributes,
) -> ImportResult {
    let optional = received.optional();
    let is_reflected_back = optional.originator == Some(peering.own.id)
        || peering.cluster.is_some_and(|cluster| optional.clusters.contains(&cluster));
    let filter = match &peering.import {
        _ if received.as_path.contains(&peering.own.asn) => Err(Rejection::AsLoop),
        _ if received.as_path.is_empty() && !peering.format.internal => Err(Rejection::EmptyPath),
        _ if is_reflected_back => Err(Rejection::ReflectionLoop),
        _ if is_martian(net) => Err(Rejection::Martian),
        filter => filter.as_ref().ok_or(Rejection::NoPolicy),
    };
    let filtered = filter.and_then(|filter| {
        let mut route = Route::new(policy_eval::BGP, net, received.values());
        (route.from, route.own_address) = (Some(peering.address), peering.next_hop);
        let passes = filter.passes(&mut route);
        let can_be = |addr| {
            F::can_be_next_hop(addr) && !F::is_link_local(addr) && !is_on_no_link(addr.into())
        };
        match route.values {
            _ if !passes => Err(Rejection::Policy),
            values if !F::addr(values.next_hop).is_some_and(can_be) => Err(Rejection::BadNextHop),
            values if filter.is_empty() || values == received.values() => {
                Ok(ImportResult::Accepted)
            }
            values => Ok(ImportResult::Changed(Attributes::new(values, optional.clone()).into())),
        }
    });
    filtered.unwrap_or_else(ImportResult::Rejected)
}

/// Every path that some prefix has.
#[derive(Default)]
pub(super) struct PathPool {
    paths: HashSet<Rc<Path>>,
    pub next_hops: NextHops,
}

impl PathPool {
    pub(super) fn len(&self) -> usize {
        self.paths.len()
    }

    pub(super) fn acquire(
        &mut self,
        source: &Rc<Source>,
        received: &Attributes,
        import_result: ImportResult,
    ) -> Rc<Path> {
        let (source, received) = (Rc::clone(source), received.clone());
        let (epoch, (next_hop, sole_users, own_list)) = (source.epoch.get(), Default::default());
        let mut path =
            Path { source, epoch, received, import_result, next_hop, sole_users, own_list };
        if let Some(address) = path.accepted().map(|attributes| attributes.next_hop) {
            path.next_hop = self.next_hops.acquire(address, &path.source.next_hops);
            if path.next_hop.is_none() {
                path.import_result = ImportResult::Rejected(Rejection::TooManyNextHops);
            }
        }
        if let Some(known) = self.paths.get(&path) {
            return Rc::clone(known);
        }
        let path = Rc::new(path);
        self.paths.insert(Rc::clone(&path));
        path
    }

    /// Gives a path back. The last reference outside the pool must be given back, not dropped.
    pub(super) fn release(&mut self, path: Rc<Path>) {
        if Rc::strong_count(&path) == 2 {
            self.paths.remove(&path);
        }
        if let Some(next_hop) = Rc::into_inner(path).and_then(|path| path.next_hop) {
            self.next_hops.release(next_hop);
        }
    }
}
