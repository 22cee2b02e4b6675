//! The advertisement (section 5 of both RFCs).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use bytes::{Buf, BufMut};
use kit::drops::{PacketError, take_array};
use kit::{Version, checksum};

/// VRRP's IP protocol number.
pub const PROTOCOL: u8 = 112;
/// The unit of version 3's interval.
pub(crate) const CENTISECOND: Duration = Duration::from_millis(10);
const ADVERTISEMENT: u8 = 1;
/// Version 2 ends with eight bytes that once held a password.
const AUTHENTICATION_DATA: [u8; 8] = [0; 8];

pub fn group(version: Version) -> IpAddr {
    [Ipv4Addr::new(224, 0, 0, 18).into(), Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x12).into()]
        [version]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Version2,
    /// For IPv4, RFC 5798 was read as having a pseudo-header in the checksum, and RFC 9568 has none.
    Version3 {
        has_pseudo_header: bool,
    },
}

impl Format {
    pub fn number(self) -> u8 {
        if self == Self::Version2 { 2 } else { 3 }
    }

    fn checksum(self, source: IpAddr, destination: IpAddr, packet: &[u8]) -> u16 {
        match self {
            Self::Version3 { has_pseudo_header: true } => {
                checksum::with_pseudo_header(source, destination, PROTOCOL, packet)
            }
            _ => checksum::internet(&[packet]),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advertisement {
    pub format: Format,
    pub vrid: u8,
    /// With 0, the master says that it is stepping down.
    pub priority: u8,
    pub interval: Duration,
    pub addresses: Vec<IpAddr>,
}

impl Advertisement {
    pub fn decode(packet: &[u8], source: IpAddr, destination: IpAddr) -> Result<Self, PacketError> {
        let mut bytes = packet;
        let ([first, vrid, priority, count], field, _) =
            (take_array(&mut bytes)?, bytes.try_get_u16()?, bytes.try_get_u16()?);
        let sums_up = |format: Format| format.checksum(source, destination, packet) == 0;
        let (format, interval) = match (first >> 4, first & 0xf, source) {
            (2, ADVERTISEMENT, IpAddr::V4(_)) if field >> 8 != 0 => {
                return Err(PacketError::authentication(
                    "it has a password, which RFC 3768 has withdrawn",
                ));
            }
            (2, ADVERTISEMENT, IpAddr::V4(_)) => {
                (Format::Version2, Duration::from_secs(field.into()))
            }
            (3, ADVERTISEMENT, _) => {
                let has_pseudo_header =
                    source.is_ipv6() || sums_up(Format::Version3 { has_pseudo_header: true });
                (Format::Version3 { has_pseudo_header }, CENTISECOND * u32::from(field & 0xfff))
            }
            (version, kind, _) => {
                return Err(PacketError::malformed(format_args!(
                    "it has version {version} and type {kind}"
                )));
            }
        };
        if !sums_up(format) {
            return Err(PacketError::new("checksum", "its checksum is wrong"));
        }
        if interval.is_zero() || count == 0 {
            return Err(PacketError::malformed("it has no interval or no address"));
        }

        let address = |_| match source {
            IpAddr::V4(_) => take_array::<4>(&mut bytes).map(IpAddr::from),
            IpAddr::V6(_) => take_array::<16>(&mut bytes).map(IpAddr::from),
        };
        Ok(Self {
            format,
            vrid,
            priority,
            interval,
            addresses: (0..count).map(address).collect::<Result<_, _>>()?,
        })
    }

    pub fn encode(&self, source: IpAddr) -> Vec<u8> {
        let count = self.addresses.len().try_into().unwrap_or(u8::MAX);
        let mut bytes =
            vec![self.format.number() << 4 | ADVERTISEMENT, self.vrid, self.priority, count];
        let unit =
            if self.format == Format::Version2 { Duration::from_secs(1) } else { CENTISECOND };
        bytes
            .put_u16((self.interval.as_millis() / unit.as_millis()).try_into().unwrap_or(u16::MAX));
        bytes.put_u16(0);
        for address in &self.addresses {
            match address {
                IpAddr::V4(address) => bytes.extend(address.octets()),
                IpAddr::V6(address) => bytes.extend(address.octets()),
            }
        }
        if self.format == Format::Version2 {
            bytes.extend(AUTHENTICATION_DATA);
        }
        let sum = self.format.checksum(source, group(Version::of(source)), &bytes);
        bytes[6..8].copy_from_slice(&sum.to_be_bytes());
        bytes
    }
}
