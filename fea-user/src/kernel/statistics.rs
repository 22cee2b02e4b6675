//! The counters and the speed of links, which the kernel gives only when it is asked.

use std::collections::BTreeSet;

use fea_ebpf::interface::Traffic;
use netlink_packet_route::link::{LinkAttribute, LinkMessage, Stats64};

use super::connection::list;
use super::link::Link;
use super::socket::{NetlinkError, Socket};
use super::{IfIndex, ethtool};

#[derive(Clone, Copy)]
pub(crate) enum Duplex {
    Half,
    Full,
}

pub(crate) struct LinkStatistics {
    pub link: Link,
    pub counters: Stats64,
    /// In bits a second, if the driver knows it.
    pub speed: Option<u64>,
    pub duplex: Option<Duplex>,
    pub is_promiscuous: bool,
}

impl LinkStatistics {
    fn parse(message: LinkMessage) -> Option<Self> {
        let (mut counters, mut is_promiscuous) = (None, false);
        for attribute in &message.attributes {
            match attribute {
                LinkAttribute::Stats64(stats) => counters = Some(*stats),
                LinkAttribute::Promiscuity(users) => is_promiscuous = *users > 0,
                _ => {}
            }
        }
        let link = Link::parse(message)?;
        Some(Self { link, counters: counters?, speed: None, duplex: None, is_promiscuous })
    }

    /// Adds traffic that the kernel has not counted.
    pub(crate) fn add(&mut self, [[rx_packets, rx_bytes], [tx_packets, tx_bytes]]: Traffic) {
        self.counters.rx_packets += rx_packets;
        self.counters.rx_bytes += rx_bytes;
        self.counters.tx_packets += tx_packets;
        self.counters.tx_bytes += tx_bytes;
    }

    fn add_link_mode(&mut self) {
        const DUPLEX_HALF: u8 = 0;
        const DUPLEX_FULL: u8 = 1;
        const SPEED_UNKNOWN: u32 = u32::MAX;

        if let Ok((megabits, duplex)) = ethtool::speed_and_duplex(&self.link.name) {
            self.speed = (megabits != SPEED_UNKNOWN).then(|| u64::from(megabits) * 1_000_000);
            self.duplex = match duplex {
                DUPLEX_HALF => Some(Duplex::Half),
                DUPLEX_FULL => Some(Duplex::Full),
                _ => None,
            };
        }
    }
}

/// Reads the counters of the `wanted` links.
pub(crate) fn read(
    socket: &mut Socket,
    wanted: &BTreeSet<IfIndex>,
) -> Result<Vec<LinkStatistics>, NetlinkError> {
    let keep = |message: LinkMessage| {
        wanted.contains(&IfIndex(message.header.index)).then(|| LinkStatistics::parse(message))?
    };
    list(socket, |handle| handle.link().get().execute(), keep)
}

/// Reads the counters of the `wanted` links, and asks their drivers for their speed and duplex.
pub(crate) fn read_with_link_modes(
    socket: &mut Socket,
    wanted: &BTreeSet<IfIndex>,
) -> Result<Vec<LinkStatistics>, NetlinkError> {
    let mut all = read(socket, wanted)?;
    all.iter_mut().for_each(LinkStatistics::add_link_mode);
    Ok(all)
}
