//! The interfaces' statistics: the kernel's, and what XDP has moved without the kernel counting it.
//!
//! Most drivers count XDP's frames themselves, and a bond adds up its members'. A VLAN never sees them.

use std::collections::BTreeMap;

use aya::maps::MapError;
use fea_ebpf::interface::Traffic;
use netlink_packet_route::link::Stats64;
use xrl::Error;

use crate::interfaces::Interfaces;
use crate::kernel::IfIndex;
use crate::kernel::link::{IfName, Link, Links};
use crate::kernel::socket::Socket;
use crate::kernel::statistics::{self, LinkStatistics};
use crate::kernel::worker::Worker;
use crate::xdp::fast_path::FastPath;

const VLAN_HLEN: u64 = 4;

/// Picks one of an interface's counts.
pub(crate) type Field = fn(&Stats64) -> u64;

/// Reads the statistics of the configured interfaces, and of those that are stacked with them.
pub(crate) fn read(
    interfaces: &Interfaces,
    links: &Links,
    fast_path: Option<&FastPath>,
    worker: &Worker<Socket>,
) -> Result<impl Future<Output = Result<Vec<(IfName, Stats64)>, Error>> + use<>, Error> {
    let uncounted = uncounted(fast_path, links).map_err(Error::failed)?;
    let wanted = interfaces.devices(links).into_iter().map(|(index, _)| index).collect();
    let job = worker.run(move |socket| statistics::read(socket, &wanted));

    Ok(async move {
        let in_kernel = job.await.map_err(Error::failed)?.map_err(Error::failed)?;
        let complete = |mut one: LinkStatistics| {
            one.add(uncounted.get(&one.link.index).copied().unwrap_or_default());
            (one.link.name, one.counters)
        };
        Ok(in_kernel.into_iter().map(complete).collect())
    })
}

/// What XDP has moved through each interface without the kernel counting it.
pub(crate) fn uncounted(
    fast_path: Option<&FastPath>,
    links: &Links,
) -> Result<BTreeMap<IfIndex, Traffic>, MapError> {
    let traffic = fast_path.map(|one| one.interfaces.traffic()).transpose()?;
    Ok(with_shares(&traffic.unwrap_or_default(), links))
}

/// Adds each member's traffic to its bond's, and each inner VLAN's, with its tag, to the outer one's.
fn with_shares(traffic: &BTreeMap<IfIndex, Traffic>, links: &Links) -> BTreeMap<IfIndex, Traffic> {
    let is_vlan = |link: &&Link| link.kind.vlan_parent().is_some();
    let mut totals = traffic.clone();
    for (link, own) in traffic.iter().filter_map(|(&index, own)| Some((links.get(index)?, own))) {
        let outer = link.kind.vlan_parent().and_then(|parent| links.get(parent)).filter(is_vlan);
        let sharing =
            outer.map(|outer| (outer.index, VLAN_HLEN)).or(link.bond().map(|bond| (bond, 0)));
        let Some((other, tag_bytes)) = sharing else { continue };
        for (total, [packets, bytes]) in totals.entry(other).or_default().iter_mut().zip(own) {
            *total = [total[0] + packets, total[1] + bytes + packets * tag_bytes];
        }
    }
    totals
}
