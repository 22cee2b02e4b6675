//! The messages of RIP (RFC 2453, section 4) and RIPng (RFC 2080, section 2.1), which have the same
//! header and entries of the same size.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::{Buf, BufMut};
use ipnet::{IpNet, Ipv4Net};
use kit::Version;
use kit::drops::{PacketError, take_array};

pub const INFINITY: u8 = 16;
pub(crate) const HEADER_LENGTH: usize = 4;
pub(crate) const ENTRY_LENGTH: usize = 20;
const AF_INET: u16 = 2;
/// The metric that marks a RIPng entry as the next hop of those after it.
const NEXT_HOP_METRIC: u8 = 0xff;
/// The one entry of a request for the whole table, in all formats.
const WHOLE_TABLE: [u8; ENTRY_LENGTH] = {
    let mut entry = [0; ENTRY_LENGTH];
    entry[ENTRY_LENGTH - 1] = INFINITY;
    entry
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Request = 1,
    Response = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Version 1 has no masks. They are inferred from this subnet of the link.
    Version1(Ipv4Net),
    Version2,
    Ripng,
}

/// A route table entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub network: IpNet,
    /// Without one, the next hop is the sender.
    pub next_hop: Option<IpAddr>,
    pub metric: u8,
    pub tag: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub command: Command,
    /// A request without entries asks for the whole table.
    pub entries: Vec<Entry>,
    /// How many entries were left out because they are invalid.
    pub invalid_entries: u64,
}

/// The prefix that an address stands for in version 1 (RFC 1058, section 3.2).
pub(crate) fn infer_prefix(address: Ipv4Addr, subnet: Ipv4Net) -> Ipv4Net {
    let class_length = match address.octets()[0] {
        _ if address.is_unspecified() => 0,
        0..128 => 8,
        128..192 => 16,
        192.. => 24,
    };
    let is_ours =
        class_length > 0 && Ipv4Net::new_assert(address, class_length).contains(&subnet.addr());
    let prefix =
        Ipv4Net::new_assert(address, if is_ours { subnet.prefix_len() } else { class_length });
    if prefix.network() == address { prefix } else { address.into() }
}

impl Format {
    fn version(self) -> u8 {
        if self == Self::Version2 { 2 } else { 1 }
    }

    /// Whether a receiver would read the prefix as it is meant.
    pub(crate) fn can_carry(self, network: IpNet) -> bool {
        match (self, network) {
            (Self::Version1(subnet), IpNet::V4(network)) => {
                infer_prefix(network.addr(), subnet) == network
            }
            _ => {
                Version::of(network.addr())
                    == if self == Self::Ripng { Version::V6 } else { Version::V4 }
            }
        }
    }
}

fn decode_ipv4(mut entry: &[u8], format: Format) -> Option<Entry> {
    let (family, tag) = (entry.try_get_u16().ok()?, entry.try_get_u16().ok()?);
    let mut field = || entry.try_get_u32().ok().map(Ipv4Addr::from_bits);
    let (address, mask, next_hop) = (field()?, field()?, field()?);
    let metric = field()?.to_bits().try_into().ok()?;
    let network = match format {
        Format::Version1(subnet)
            if tag == 0 && mask.is_unspecified() && next_hop.is_unspecified() =>
        {
            infer_prefix(address, subnet)
        }
        Format::Version2 => {
            Ipv4Net::with_netmask(address, mask).ok().filter(|net| net.network() == address)?
        }
        _ => return None,
    };
    let next_hop = (!next_hop.is_unspecified()).then_some(next_hop.into());
    (family == AF_INET).then_some(Entry { network: network.into(), next_hop, metric, tag })
}

impl Message {
    pub fn new(command: Command, entries: Vec<Entry>) -> Self {
        Self { command, entries, invalid_entries: 0 }
    }

    /// Reads a message whose authentication has been taken off.
    pub fn decode(mut bytes: &[u8], format: Format) -> Result<Self, PacketError> {
        let [command, version, _, _] = take_array(&mut bytes)?;
        PacketError::expect_same("version", &version, &format.version())?;
        let command = match command {
            1 => Command::Request,
            2 => Command::Response,
            other => return Err(PacketError::malformed(format_args!("its command is {other}"))),
        };
        let (entries, []) = bytes.as_chunks::<ENTRY_LENGTH>() else {
            return Err(PacketError::truncated());
        };

        let (mut message, mut next_hop) = (Self::new(command, Vec::new()), None);
        if command == Command::Request && entries == [WHOLE_TABLE] {
            return Ok(message);
        }
        for bytes in entries {
            let [prefix @ .., tag_high, tag_low, length, metric] = *bytes;
            let prefix = Ipv6Addr::from(prefix);
            let entry = match format {
                Format::Ripng if metric == NEXT_HOP_METRIC => {
                    next_hop = prefix.is_unicast_link_local().then_some(prefix.into());
                    continue;
                }
                Format::Ripng => IpNet::new(prefix.into(), length).ok().map(|network| {
                    let tag = u16::from_be_bytes([tag_high, tag_low]);
                    Entry { network: network.trunc(), next_hop, metric, tag }
                }),
                _ => decode_ipv4(bytes, format),
            };
            // XORP announces its connected networks with a metric of 0, so that is accepted.
            match entry.filter(|entry| command == Command::Request || entry.metric <= INFINITY) {
                Some(entry) => message.entries.push(entry),
                None => message.invalid_entries += 1,
            }
        }
        if command == Command::Request && message.entries.is_empty() {
            return Err(PacketError::malformed("the request asks for nothing"));
        }
        Ok(message)
    }

    /// Writes the message. Every route is announced with the sender as its next hop.
    pub fn encode(&self, format: Format) -> Vec<u8> {
        let mut bytes = vec![self.command as u8, format.version(), 0, 0];
        if self.command == Command::Request && self.entries.is_empty() {
            bytes.extend(WHOLE_TABLE);
        }
        for &Entry { network, metric, tag, .. } in &self.entries {
            match network {
                IpNet::V4(network) => {
                    let has_mask = format == Format::Version2;
                    bytes.put_u16(AF_INET);
                    bytes.put_u16(if has_mask { tag } else { 0 });
                    bytes.extend(network.addr().octets());
                    bytes.put_u32(if has_mask { network.netmask().to_bits() } else { 0 });
                    bytes.put_u32(0);
                    bytes.put_u32(metric.into());
                }
                IpNet::V6(network) => {
                    bytes.extend(network.addr().octets());
                    bytes.put_u16(tag);
                    bytes.extend([network.prefix_len(), metric]);
                }
            }
        }
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_infers_subnets_networks_and_hosts() {
        let subnet = "10.0.2.1/24".parse().unwrap();
        let inferred = ["10.5.6.0", "172.16.0.0", "172.16.1.0", "0.0.0.0"]
            .map(|address| infer_prefix(address.parse().unwrap(), subnet).to_string());
        assert_eq!(inferred, ["10.5.6.0/24", "172.16.0.0/16", "172.16.1.0/32", "0.0.0.0/0"]);
    }

    #[test]
    fn a_ripng_next_hop_counts_from_its_entry_on() {
        let entry = |address: &str, length, metric| {
            [&address.parse::<Ipv6Addr>().unwrap().octets()[..], &[0, 0, length, metric]].concat()
        };
        let entries = [
            entry("2001:db8::", 32, 1),
            entry("fe80::9", 0, 255),
            entry("2001:2::", 48, 2),
            entry("::", 129, 1),
        ];
        let message =
            Message::decode(&[vec![2, 1, 0, 0], entries.concat()].concat(), Format::Ripng).unwrap();
        let next_hops: Vec<_> = message.entries.iter().map(|entry| entry.next_hop).collect();
        assert_eq!((next_hops, message.invalid_entries), (vec![None, "fe80::9".parse().ok()], 1));
    }
}
