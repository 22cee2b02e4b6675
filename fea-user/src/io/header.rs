//! The IP headers that raw sockets hand over. The fuzz targets include this file by itself.

pub(crate) struct Ipv4Header {
    pub tos: u8,
    pub ttl: u8,
    pub router_alert: bool,
}

impl Ipv4Header {
    /// Returns the payload too.
    pub(crate) fn split(packet: &[u8]) -> Option<(Self, &[u8])> {
        let (header, payload) = packet.split_at_checked(usize::from(packet.first()? & 15) * 4)?;
        let router_alert = has_option(header.get(20..)?, 0x94, |option| match option {
            [1, ..] => Some(1),
            [2..=u8::MAX, length @ 2..=u8::MAX, ..] => Some(usize::from(*length)),
            _ => None,
        });
        Some((Self { tos: header[1], ttl: header[8], router_alert }, payload))
    }
}

/// Whether a hop-by-hop header holds the router alert.
pub(crate) fn hop_by_hop_alerts(header: &[u8]) -> bool {
    has_option(header.get(2..).unwrap_or_default(), 5, |option| match option {
        [0, ..] => Some(1),
        [_, length, ..] => Some(usize::from(*length) + 2),
        _ => None,
    })
}

fn has_option(options: &[u8], wanted: u8, length: fn(&[u8]) -> Option<usize>) -> bool {
    std::iter::successors(Some(options), |rest| rest.get(length(rest)?..))
        .any(|option| option.first() == Some(&wanted))
}
