//! Routing tables to load: read from files, or made up.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// Prefixes of each length in the Internet's table, from RIPE NCC's Routing Information Service
/// (peer AS3333, 2026-05-11).
const IPV4_LENGTHS: [(u8, u32); 17] = [
    (8, 16),
    (9, 14),
    (10, 39),
    (11, 95),
    (12, 297),
    (13, 584),
    (14, 1201),
    (15, 2129),
    (16, 13_635),
    (17, 8347),
    (18, 13_387),
    (19, 25_516),
    (20, 45_627),
    (21, 52_463),
    (22, 113_741),
    (23, 107_869),
    (24, 657_365),
];
const IPV6_LENGTHS: [(u8, u32); 31] = [
    (16, 1),
    (19, 1),
    (20, 14),
    (21, 3),
    (22, 6),
    (23, 6),
    (24, 42),
    (25, 12),
    (26, 17),
    (27, 18),
    (28, 161),
    (29, 5435),
    (30, 827),
    (31, 341),
    (32, 26_740),
    (33, 5407),
    (34, 5197),
    (35, 1837),
    (36, 9424),
    (37, 1208),
    (38, 2677),
    (39, 1829),
    (40, 23_096),
    (41, 1697),
    (42, 2924),
    (43, 1453),
    (44, 24_860),
    (45, 4511),
    (46, 5640),
    (47, 8925),
    (48, 111_866),
];

/// Distinct prefixes in order, IPv4 first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table(pub Vec<IpNet>);

impl Table {
    /// Reads files with one prefix a line, plain or gzip. `#` starts a comment.
    pub fn read(files: &[PathBuf]) -> anyhow::Result<Self> {
        let mut prefixes = read_lines(files, "a prefix such as 192.0.2.0/24", parse)?;
        ensure!(!prefixes.is_empty(), "the table has no prefixes");
        prefixes.sort_unstable();
        prefixes.dedup();
        Ok(Self(prefixes))
    }

    /// The same table every time, with the real one's mix of lengths and `scale` times its size.
    pub fn made_up(scale: f64) -> Self {
        let mut random = StdRng::seed_from_u64(3333);
        let mut prefixes = BTreeSet::new();
        let mut earlier6 = Vec::<IpNet>::new();
        let lengths = IPV4_LENGTHS
            .map(|mix| (true, mix))
            .into_iter()
            .chain(IPV6_LENGTHS.map(|mix| (false, mix)));
        for (is_ipv4, (length, count)) in lengths {
            let (mut missing, mut previous) = (f64::from(count) * scale, None);
            while missing > 0.0 {
                // As in the real table, prefixes come in runs, and in IPv6 lie close to others.
                let beside = previous.filter(|_| random.random_bool(0.7));
                let address = match earlier6.choose(&mut random).filter(|_| length > 24) {
                    _ if let Some(other) = beside => {
                        address_in(IpNet::new_assert(other, length - 4).trunc(), &mut random)
                    }
                    _ if is_ipv4 => {
                        Ipv4Addr::from(random.random_range(0x0100_0000..0xe000_0000_u32)).into()
                    }
                    Some(other) => {
                        address_in(IpNet::new_assert(other.addr(), length - 7).trunc(), &mut random)
                    }
                    None => Ipv6Addr::from(random.random_range(0x2400 << 112..0x2c10_u128 << 112))
                        .into(),
                };
                let prefix = IpNet::new_assert(address, length).trunc();
                if is_ordinary(address) && !crate::lab::overlaps(prefix) && prefixes.insert(prefix)
                {
                    (missing, previous) = (missing - 1.0, Some(address));
                    earlier6.extend((!is_ipv4).then_some(prefix));
                }
            }
        }
        Self(prefixes.into_iter().collect())
    }

    /// Leaves out the prefixes that lie within the lab's own networks.
    pub fn make_room_for_lab(&mut self) {
        self.0.retain(|&prefix| !crate::lab::overlaps(prefix));
    }

    /// The IPv4 prefixes and the IPv6 prefixes.
    pub fn families(&self) -> (&[IpNet], &[IpNet]) {
        self.0.split_at(self.0.partition_point(|prefix| prefix.addr().is_ipv4()))
    }
}

/// A prefix that is announced, or withdrawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update {
    Announce(IpNet),
    Withdraw(IpNet),
}

/// Reads files whose lines are `A PREFIX` or `W PREFIX`.
pub fn read_updates(files: &[PathBuf]) -> anyhow::Result<Vec<Update>> {
    read_lines(files, "A or W and a prefix", |line| match line.split_once(char::is_whitespace)? {
        ("A", prefix) => parse(prefix.trim()).map(Update::Announce),
        ("W", prefix) => parse(prefix.trim()).map(Update::Withdraw),
        _ => None,
    })
}

fn read_lines<T>(
    files: &[PathBuf],
    expected: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> anyhow::Result<Vec<T>> {
    let mut all = Vec::new();
    for file in files {
        let text = read_text(file).with_context(|| format!("cannot read {}", file.display()))?;
        for (number, line) in (1..).zip(text.lines()) {
            let line = line.split('#').next().unwrap_or_default().trim();
            if !line.is_empty() {
                let start = &line[..line.floor_char_boundary(60)];
                let place = || format!("{}:{number}: {start:?} is not {expected}", file.display());
                all.push(parse(line).with_context(place)?);
            }
        }
    }
    Ok(all)
}

fn parse(text: &str) -> Option<IpNet> {
    let (address, length) = text.split_once('/')?;
    Some(IpNet::new(address.parse().ok()?, length.parse().ok()?).ok()?.trunc())
}

fn read_text(file: &Path) -> anyhow::Result<String> {
    let limit = rtrmgr_config::limits::FILE_BYTES as u64 + 1;
    let mut bytes = Vec::new();
    std::fs::File::open(file)?.take(limit).read_to_end(&mut bytes)?;
    if bytes.starts_with(&[0x1f, 0x8b]) {
        let packed = std::mem::take(&mut bytes);
        flate2::read::MultiGzDecoder::new(packed.as_slice()).take(limit).read_to_end(&mut bytes)?;
    }
    Ok(rtrmgr_config::decode(&bytes)?)
}

/// Whether routers forward packets to this address.
pub fn is_ordinary(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => !matches!(address.octets()[0], 0 | 127 | 224..),
        IpAddr::V6(address) => !matches!(address.octets()[0], 0 | 0xfe..),
    }
}

pub fn address_in(prefix: IpNet, random: &mut StdRng) -> IpAddr {
    match prefix {
        IpNet::V4(prefix) => {
            (prefix.network() | (prefix.hostmask() & Ipv4Addr::from(random.random::<u32>()))).into()
        }
        IpNet::V6(prefix) => (prefix.network()
            | (prefix.hostmask() & Ipv6Addr::from(random.random::<u128>())))
        .into(),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn read(bytes: &[u8]) -> anyhow::Result<Table> {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(bytes)?;
        Table::read(&[file.path().to_owned()])
    }

    #[test]
    fn a_table_reads_the_same_plain_packed_or_saved_on_windows() {
        let expected =
            Table(vec!["192.0.2.0/24".parse().unwrap(), "2001:db8::/32".parse().unwrap()]);
        let text = "\u{feff}# a table\r\n2001:DB8::/32\r\n\r\n 192.0.2.0/24 \r\n192.0.2.0/24";
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(text.as_bytes()).unwrap();
        assert_eq!(read(text.as_bytes()).unwrap(), expected);
        assert_eq!(read(&packed.finish().unwrap()).unwrap(), expected);
    }

    #[test]
    fn a_wrong_line_is_named() {
        let error = read(b"192.0.2.0/24\n192.0.2.0/33\n").unwrap_err().to_string();
        assert!(
            error.ends_with(":2: \"192.0.2.0/33\" is not a prefix such as 192.0.2.0/24"),
            "{error}"
        );
    }

    #[test]
    fn the_made_up_table_has_the_real_mix_and_never_changes() {
        let table = Table::made_up(0.01);
        let count = |prefixes: &[IpNet], length| {
            prefixes.iter().filter(|prefix| prefix.prefix_len() == length).count()
        };
        assert_eq!((count(table.families().0, 24), count(table.families().1, 48)), (6574, 1119));
        assert_eq!(table, Table::made_up(0.01));
    }
}
