//! Making packets byte by byte, so that they can also be wrong.

use std::net::IpAddr;

use xrl::Mac;

pub const UDP: u8 = 17;
pub const ETHERNET_BYTES: usize = 14;
/// In [`Packet::fragment`].
pub const DONT_FRAGMENT: u16 = 0x4000;
pub const MORE_FRAGMENTS: u16 = 0x2000;

/// The MAC address of station `number` on a subnet of the lab. The router is 1, the host 2.
pub const fn mac(subnet: u8, number: u8) -> Mac {
    Mac([2, 0, 0, 0, subnet, number])
}

/// An IP packet. Both addresses are of one family.
#[derive(Clone, Debug)]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub class: u8,
    pub protocol: u8,
    /// IPv4's identification, or IPv6's flow label.
    pub id: u16,
    /// IPv4's flags and offset. For IPv6, anything but "don't fragment" makes a fragment header.
    pub fragment: u16,
    /// Adds a router alert, as an option or in a hop-by-hop header.
    pub alert: bool,
    pub payload: Vec<u8>,
}

impl Packet {
    /// A datagram to the discard port, with `bytes` of data.
    pub fn udp(source: IpAddr, destination: IpAddr, bytes: u16) -> Self {
        let header = [9, 9, 8 + bytes, 0].map(u16::to_be_bytes);
        let data = (0..=u8::MAX).cycle().take(bytes.into());
        Self {
            source,
            destination,
            ttl: 64,
            class: 0,
            protocol: UDP,
            id: 0,
            fragment: 0,
            alert: false,
            payload: header.into_iter().flatten().chain(data).collect(),
        }
    }

    /// As the left-hand host sends it to the router.
    pub fn frame(&self) -> Vec<u8> {
        let (kind, packet) = if self.source.is_ipv4() {
            ([0x08, 0], self.ipv4())
        } else {
            ([0x86, 0xdd], self.ipv6())
        };
        [&mac(1, 1).0[..], &mac(1, 2).0, &kind, &packet].concat()
    }

    fn addresses(&self) -> Vec<u8> {
        [octets(self.source), octets(self.destination)].concat()
    }

    fn ipv4(&self) -> Vec<u8> {
        let (words, options): (u8, &[u8]) =
            if self.alert { (6, &[0x94, 4, 0, 0]) } else { (5, &[]) };
        let mut header = [
            &[0x40 | words, self.class][..],
            &length(usize::from(words) * 4 + self.payload.len()),
            &self.id.to_be_bytes(),
            &self.fragment.to_be_bytes(),
            &[self.ttl, self.protocol, 0, 0],
            &self.addresses(),
            options,
        ]
        .concat();
        seal(&mut header);
        [header, self.payload.clone()].concat()
    }

    fn ipv6(&self) -> Vec<u8> {
        let (mut next, mut rest) = (self.protocol, self.payload.clone());
        if self.fragment & !DONT_FRAGMENT != 0 {
            let place = self.fragment << 3 | u16::from(self.fragment & MORE_FRAGMENTS != 0);
            rest = [&[next, 0][..], &place.to_be_bytes(), &[0, 0, 0, 1], &rest].concat();
            next = 44;
        }
        if self.alert {
            rest = [&[next, 0, 5, 2, 0, 1, 1, 0][..], &rest].concat();
            next = 0;
        }
        let first = 6 << 28 | u32::from(self.class) << 20 | u32::from(self.id);
        [&first.to_be_bytes()[..], &length(rest.len()), &[next, self.ttl], &self.addresses(), &rest]
            .concat()
    }
}

fn length(bytes: usize) -> [u8; 2] {
    u16::try_from(bytes).unwrap_or(u16::MAX).to_be_bytes()
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Gives an IPv4 header the checksum of RFC 1071.
pub fn seal(header: &mut [u8]) {
    header[10..12].fill(0);
    let sum = header.as_chunks().0.iter().fold(0_u16, |sum, &word| {
        let (sum, carry) = sum.overflowing_add(u16::from_be_bytes(word));
        sum + u16::from(carry)
    });
    header[10..12].copy_from_slice(&(!sum).to_be_bytes());
}
