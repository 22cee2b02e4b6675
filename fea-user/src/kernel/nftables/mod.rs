//! The kernel's nftables ruleset, as netlink describes it.

pub(crate) mod expression;
pub(crate) mod mirror;
pub(crate) mod set;
pub(crate) mod xtables;

use std::collections::BTreeMap;
use std::fmt;

use expression::{Expression, Verdict};
use fea_ebpf::outcome::Counter;
use set::Set;

use super::Version;
use super::socket::{NetlinkError, Socket, Unparsed, attribute, attributes, text};

/// nftables' number among netfilter's subsystems, as the high byte of a message's type.
const SUBSYSTEM: u16 = 10 << 8;
const NFT_MSG_GETRULE: u16 = SUBSYSTEM + 7;
/// The attribute that names the table, in every kind of message.
const TABLE: u16 = 1;

/// The attributes of a message, or those that are nested in an attribute.
#[derive(Clone, Copy, Default)]
struct Attributes<'a>(&'a [u8]);

impl<'a> Attributes<'a> {
    /// Splits a message into the table that it is about and its attributes.
    fn of_message(payload: &'a [u8]) -> Option<(TableName, Self)> {
        let (&[family, ..], rest) = payload.split_first_chunk::<4>()?;
        Some((TableName { family: Family(family), name: Self(rest).text(TABLE)? }, Self(rest)))
    }

    fn bytes(self, kind: u16) -> Option<&'a [u8]> {
        attribute(self.0, kind)
    }

    fn nested(self, kind: u16) -> Option<Self> {
        self.bytes(kind).map(Self)
    }

    /// The items of the list in an attribute, or none without it.
    fn list(self, kind: u16) -> impl Iterator<Item = Self> {
        attributes(self.bytes(kind).unwrap_or_default()).map(|(_, item)| Self(item))
    }

    fn text(self, kind: u16) -> Option<String> {
        self.bytes(kind).map(text)
    }

    fn u32(self, kind: u16) -> Option<u32> {
        self.bytes(kind)?.try_into().ok().map(u32::from_be_bytes)
    }

    fn u64(self, kind: u16) -> Option<u64> {
        self.bytes(kind)?.try_into().ok().map(u64::from_be_bytes)
    }

    /// The constant in an attribute that holds `NFTA_DATA_VALUE`.
    fn value(self, kind: u16) -> Option<&'a [u8]> {
        self.nested(kind)?.bytes(1)
    }

    /// The packets and bytes in the attributes of a counter.
    fn counter(self) -> Option<Counter> {
        Some([self.u64(2)?, self.u64(1)?])
    }
}

/// One of netfilter's `NFPROTO_` numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Family(pub u8);

impl Family {
    pub(crate) const INET: Self = Self(1);
    pub(crate) const IP: Self = Self(2);
    pub(crate) const ARP: Self = Self(3);
    pub(crate) const NETDEV: Self = Self(5);
    pub(crate) const BRIDGE: Self = Self(7);
    pub(crate) const IP6: Self = Self(10);

    pub(crate) fn of(version: Version) -> Self {
        if version == Version::V4 { Self::IP } else { Self::IP6 }
    }

    /// Whether a table of this family sees packets of this IP version.
    pub(crate) fn covers(self, version: Version) -> bool {
        match self {
            Self::IP | Self::IP6 => self == Self::of(version),
            _ => self != Self::ARP,
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::INET => "inet",
            Self::IP => "ip",
            Self::ARP => "arp",
            Self::NETDEV => "netdev",
            Self::BRIDGE => "bridge",
            Self::IP6 => "ip6",
            _ => "unknown",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TableName {
    pub family: Family,
    pub name: String,
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.family, self.name)
    }
}

#[derive(Default)]
pub(crate) struct Ruleset {
    /// The tables, in the order in which they were made.
    pub tables: Vec<Table>,
}

impl Ruleset {
    fn table_mut(&mut self, name: &TableName) -> Option<&mut Table> {
        self.tables.iter_mut().find(|table| table.name == *name)
    }
}

pub(crate) struct Table {
    pub name: TableName,
    /// No other table of this namespace has had it.
    pub handle: u64,
    pub is_dormant: bool,
    /// It goes, unannounced, when the socket that has made it is closed.
    pub is_owned: bool,
    pub chains: BTreeMap<String, Chain>,
    pub sets: BTreeMap<String, Set>,
}

impl Table {
    fn parse(payload: &[u8]) -> Option<Self> {
        let (name, fields) = Attributes::of_message(payload)?;
        let flags = fields.u32(2)?;
        Some(Self {
            name,
            handle: fields.u64(4)?,
            is_dormant: flags & 1 != 0,
            is_owned: flags & 2 != 0,
            chains: BTreeMap::new(),
            sets: BTreeMap::new(),
        })
    }
}

/// The hooks, in the order in which a forwarded packet meets them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hook {
    Ingress,
    Prerouting,
    Forward,
    Postrouting,
    Egress,
    /// A bridge's output or postrouting, which what is routed onto a bridge meets.
    BridgeOutput,
    /// No routed packet meets it.
    Other,
}

impl Hook {
    fn new(family: Family, number: u32) -> Self {
        match (family, number) {
            (Family::NETDEV, 0) | (Family::INET, 5) => Self::Ingress,
            (Family::NETDEV, _) => Self::Egress,
            (Family::BRIDGE, 3..) => Self::BridgeOutput,
            (Family::ARP | Family::BRIDGE, _) | (_, 1 | 3) => Self::Other,
            (_, 0) => Self::Prerouting,
            (_, 2) => Self::Forward,
            _ => Self::Postrouting,
        }
    }
}

/// What makes a chain a base chain.
pub(crate) struct Base {
    pub hook: Hook,
    pub priority: i32,
    /// The chain's type is `nat`, so it sees only the first packet of each connection.
    pub is_nat: bool,
    pub policy: Verdict,
    /// The devices of an ingress or egress hook. A name that ends in `*` is a prefix.
    pub devices: Vec<String>,
}

pub(crate) struct Chain {
    pub name: String,
    pub handle: u64,
    pub base: Option<Base>,
    pub rules: Vec<Rule>,
}

impl Chain {
    fn parse(payload: &[u8]) -> Option<(TableName, Self)> {
        const NFTA_DEVICE_PREFIX: u16 = 2;
        let (table, fields) = Attributes::of_message(payload)?;
        let device = |(kind, name)| text(name) + if kind == NFTA_DEVICE_PREFIX { "*" } else { "" };
        let base = match fields.nested(4) {
            None => None,
            Some(hook) => Some(Base {
                hook: Hook::new(table.family, hook.u32(1)?),
                priority: hook.u32(2)?.cast_signed(),
                is_nat: fields.text(7)? == "nat",
                policy: if fields.u32(5)? == 0 { Verdict::Drop } else { Verdict::Accept },
                devices: attributes(hook.bytes(4).unwrap_or_default())
                    .map(device)
                    .chain(hook.text(3))
                    .collect(),
            }),
        };
        Some((table, Self { name: fields.text(3)?, handle: fields.u64(2)?, base, rules: vec![] }))
    }
}

pub(crate) struct Rule {
    /// No other rule or chain of its table has had it.
    pub handle: u64,
    pub expressions: Vec<Expression>,
    pub comment: Option<String>,
}

impl Rule {
    /// Returns the rule with the names of its table and its chain.
    pub(crate) fn parse(payload: &[u8]) -> Option<(TableName, String, Self)> {
        let (table, fields) = Attributes::of_message(payload)?;
        // The user data has items of a type, a length and a value. nft writes the comment first.
        let comment = match fields.bytes(7) {
            Some([0, _, comment @ ..]) => Some(text(comment)),
            _ => None,
        };
        let expressions = fields.list(4).map(Expression::parse).collect();
        Some((table, fields.text(2)?, Self { handle: fields.u64(3)?, expressions, comment }))
    }

    /// What the rule's first `counter` has counted.
    pub(crate) fn counter(&self) -> Option<Counter> {
        self.expressions.iter().find_map(|expression| match expression {
            Expression::Counter(counter) => *counter,
            _ => None,
        })
    }
}

/// Lists all objects of one kind. It fails if one cannot be parsed.
fn dump<T>(
    socket: &mut Socket,
    kind: u16,
    parse: impl Fn(&[u8]) -> Option<T>,
) -> Result<Vec<T>, NetlinkError> {
    match socket.dump(&Unparsed(kind, vec![0; 4]), |raw| Some(parse(raw.payload))) {
        // The kernel has netfilter without nftables.
        Err(NetlinkError { errno: libc::EINVAL | libc::EOPNOTSUPP, .. }) => Ok(Vec::new()),
        all => all?.into_iter().collect::<Option<_>>().ok_or_else(malformed),
    }
}

fn malformed() -> NetlinkError {
    std::io::Error::from_raw_os_error(libc::EBADMSG).into()
}

/// Lists every rule, with the names of its table and its chain.
pub(crate) fn read_rules(
    socket: &mut Socket,
) -> Result<Vec<(TableName, String, Rule)>, NetlinkError> {
    dump(socket, NFT_MSG_GETRULE, Rule::parse)
}
