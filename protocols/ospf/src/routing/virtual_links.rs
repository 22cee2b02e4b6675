//! The addresses, cost and path of each virtual link (section 15).

use std::net::{IpAddr, Ipv4Addr};

use foldhash::HashMap;
use kit::Version;

use super::intra_area::{Graph, Node, Vertex};
use super::{Internal, Path};
use crate::domain::Domain;
use crate::interface::Device;
use crate::origination::links;
use crate::wire::{AreaId, PrefixOptions};

/// A virtual link's Interface ID has this bit, which no interface index has.
const VIRTUAL_INDEX: u32 = 1 << 31;

/// The nearest of a router's addresses in version 2, or the first that it offers in version 3.
fn far_end(node: &Node, table: &Internal, version: Version) -> Option<IpAddr> {
    if version == Version::V6 {
        return node
            .prefixes
            .iter()
            .find(|one| one.options.contains(PrefixOptions::LA))
            .map(|one| one.network.addr());
    }
    let addresses = node.links.iter().map(|link| IpAddr::from(Ipv4Addr::from_bits(link.local)));
    addresses
        .filter_map(|address| Some((table.lookup(address)?.path.cost, address)))
        .min()
        .map(|(_, address)| address)
}

/// Adds the virtual links that can cross an area, given its graph and its tree.
pub(super) fn find(
    table: &mut Internal,
    area: AreaId,
    (graph, tree): (&Graph, &HashMap<Vertex, Path>),
    domain: &Domain,
) {
    for (&router, _) in
        domain.config.virtual_links().filter(|(_, settings)| settings.transit_area == area)
    {
        let found = || {
            let (node, path) =
                (graph.get(&Vertex::Router(router))?, tree.get(&Vertex::Router(router))?);
            let outgoing = &domain.interfaces.get(&path.next_hops.first()?.interface)?.link.device;
            let own =
                [Some(outgoing.address.addr()), links::own_address(area, domain)][domain.version]?;
            let device = Device {
                name: outgoing.name.clone(),
                index: VIRTUAL_INDEX | router.0,
                address: own.into(),
                prefixes: Vec::new(),
                mtu: 0,
                cost: path.cost.try_into().ok()?,
                is_loopback: false,
                far_end: Some(far_end(node, table, domain.version)?),
            };
            Some((device, path.clone()))
        };
        if let Some(link) = found() {
            table.virtual_links.insert(router, link);
            table.transit_areas.insert(area);
        }
    }
}
