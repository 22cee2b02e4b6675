//! The kernel's neighbours, as netlink describes them.

use std::net::IpAddr;

use foldhash::HashMap;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use xrl::Mac;

use super::IfIndex;
use super::connection::{execute, list};
use super::socket::{NetlinkError, Socket};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Neighbour {
    /// The address that the kernel would send to now.
    pub mac: Option<Mac>,
    /// The kernel will not check this entry unless traffic asks for it, and it sees none of ours.
    pub dormant: bool,
    /// The MAC address follows from the IP address, as that of a multicast group does.
    pub implied: bool,
}

pub(crate) type NeighbourKey = (IfIndex, IpAddr);

impl Neighbour {
    pub(crate) fn parse(message: NeighbourMessage) -> Option<(NeighbourKey, Self)> {
        use NeighbourState::{
            Delay, Failed, Noarp, None as Unused, Permanent, Probe, Reachable, Stale,
        };
        let NeighbourMessage { header, attributes, .. } = message;
        let is_ip = matches!(header.family, AddressFamily::Inet | AddressFamily::Inet6);
        if !is_ip || header.flags.contains(NeighbourFlags::Proxy) {
            return None;
        }
        let (mut addr, mut mac, mut managed) = (None, None, false);
        for attribute in attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(found)) => {
                    addr = Some(found.into());
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(found)) => {
                    addr = Some(found.into());
                }
                NeighbourAttribute::LinkLayerAddress(octets) => {
                    mac = octets.try_into().ok().map(Mac);
                }
                NeighbourAttribute::ExtFlags(flags) => managed = !flags.is_empty(),
                _ => {}
            }
        }
        let valid = matches!(header.state, Reachable | Stale | Delay | Probe | Permanent | Noarp);
        // A probe from us would wipe the mark of an entry that a daemon or the kernel keeps fresh.
        let dormant = matches!(header.state, Stale | Failed | Unused)
            && !managed
            && !header.flags.contains(NeighbourFlags::ExtLearned);
        Some((
            (IfIndex(header.ifindex), addr?),
            Self { mac: mac.filter(|_| valid), dormant, implied: header.state == Noarp },
        ))
    }
}

pub(crate) type Neighbours = HashMap<NeighbourKey, Neighbour>;

pub(crate) fn read(socket: &mut Socket) -> Result<Neighbours, NetlinkError> {
    let all = list(socket, |handle| handle.neighbours().get().execute(), Neighbour::parse)?;
    Ok(all.into_iter().collect())
}

/// Has the kernel resolve or confirm neighbours, as if it had a packet for each.
pub(crate) fn probe(socket: &mut Socket, neighbours: &[NeighbourKey]) -> Result<(), NetlinkError> {
    execute(socket, async |handle| {
        for &(index, addr) in neighbours {
            // With `NTF_USE` the kernel replaces nothing in an entry that exists.
            let request = handle.neighbours().add(index.0, addr).replace();
            let request = request.state(NeighbourState::None).flags(NeighbourFlags::Use);
            // A refusal means that the link has just gone, which the monitor is about to report.
            drop(request.execute().await);
        }
        Ok(())
    })
}
