//! The clauses of `from` and `to`.

use std::net::IpAddr;
use std::rc::Rc;
use std::str::FromStr;

use crate::community::Communities;
use crate::filter::{Outcome, Policy};
use crate::networks::Networks;
use crate::path_patterns::PathPatterns;
use crate::{Block, Clause, RoaTable, RouteAttributes, Validity, Values};

#[derive(Clone, Copy)]
pub(crate) enum Comparison {
    /// Written `:`. For numbers it is equality; for communities, having them all.
    Is,
    Equal,
    Unequal,
    Below,
    AtMost,
    Above,
    AtLeast,
}

impl FromStr for Comparison {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(match text {
            ":" => Self::Is,
            "==" => Self::Equal,
            "!=" => Self::Unequal,
            "<" => Self::Below,
            "<=" => Self::AtMost,
            ">" => Self::Above,
            ">=" => Self::AtLeast,
            _ => return Err(format!("{text:?} is no comparison")),
        })
    }
}

/// A comparison with a value, or with a range written `low..high`.
pub(crate) struct Range<T> {
    comparison: Comparison,
    low: T,
    high: T,
}

impl<T: FromStr + Ord + Copy> Range<T> {
    fn parse(Clause { operator, value }: &Clause, what: &str) -> Result<Self, String> {
        let (low, high) = value.split_once("..").unwrap_or((value, value));
        match (low.parse(), high.parse()) {
            (Ok(low), Ok(high)) if low <= high => {
                Ok(Self { comparison: operator.parse()?, low, high })
            }
            _ => Err(format!("{value:?} is neither {what} nor a range of them")),
        }
    }

    fn admits(&self, value: T) -> bool {
        match self.comparison {
            Comparison::Is | Comparison::Equal => (self.low..=self.high).contains(&value),
            Comparison::Unequal => !(self.low..=self.high).contains(&value),
            Comparison::Below => value < self.low,
            Comparison::AtMost => value <= self.high,
            Comparison::Above => value > self.high,
            Comparison::AtLeast => value >= self.low,
        }
    }
}

pub(crate) enum Condition {
    Protocol(String),
    Network(Rc<Networks>),
    /// Tests the prefix length of IPv4 routes if the flag is true, and else of IPv6 routes.
    PrefixLength(bool, Range<u32>),
    /// Tests the numeric attribute of this name, which the route's protocol declares.
    Number(Box<str>, Range<u32>),
    NextHop(Range<IpAddr>),
    ReceivedFrom(Range<IpAddr>),
    SentTo(Range<IpAddr>),
    AsPath(Rc<PathPatterns>),
    Communities(Comparison, Communities),
    AnyCommunity(Rc<Communities>),
    Rpki(RoaTable, Validity),
    /// The route is a default route of the router itself, from whichever protocol.
    OwnDefault,
    /// Another policy does not reject the route.
    Policy(Rc<Policy>),
}

impl Range<IpAddr> {
    /// An address of the other family is neither inside nor outside the range.
    pub(crate) fn admits_address(&self, address: IpAddr) -> bool {
        address.is_ipv4() == self.low.is_ipv4() && self.admits(address)
    }
}

fn compare_communities(comparison: Comparison, listed: &Communities, path: &Values<'_>) -> bool {
    let has_all = listed.are_all_on(path);
    let has_no_other = listed.covers(path).all(|covered| covered);
    match comparison {
        Comparison::Is | Comparison::AtLeast => has_all,
        Comparison::Equal => has_all && has_no_other,
        Comparison::Unequal => !(has_all && has_no_other),
        Comparison::Below => has_no_other && !has_all,
        Comparison::AtMost => has_no_other,
        Comparison::Above => has_all && !has_no_other,
    }
}

impl Condition {
    /// Reads a clause that names no list or policy.
    pub(crate) fn parse(block: Block, field: &str, clause: &Clause) -> Result<Self, String> {
        let numbers = || Range::parse(clause, "a number");
        let addresses = || Range::parse(clause, "an address");
        Ok(match field {
            "protocol" => Self::Protocol(clause.value.clone()),
            "network4" | "network6" => {
                let mut networks = Networks::default();
                networks.add(&clause.value, &clause.operator)?;
                Self::Network(networks.into())
            }
            "prefix-length4" => Self::PrefixLength(true, numbers()?),
            "prefix-length6" => Self::PrefixLength(false, numbers()?),
            "nexthop4" | "nexthop6" => Self::NextHop(addresses()?),
            "neighbor" if block == Block::To => Self::SentTo(addresses()?),
            "neighbor" => Self::ReceivedFrom(addresses()?),
            "as-path" => Self::AsPath(PathPatterns::new([&*clause.value])?.into()),
            "community" => Self::Communities(clause.operator.parse()?, clause.value.parse()?),
            _ => Self::Number(field.into(), numbers()?),
        })
    }

    pub(crate) fn holds<R: RouteAttributes>(&self, route: &R) -> bool {
        let path = route.path_attributes();
        match self {
            Self::Protocol(name) => route.protocol() == name,
            Self::Network(networks) => networks.matches(route.network()),
            Self::PrefixLength(ipv4, range) => {
                let network = route.network();
                network.addr().is_ipv4() == *ipv4 && range.admits(network.prefix_len().into())
            }
            Self::Number(name, range) => route.number(name).is_some_and(|one| range.admits(one)),
            Self::NextHop(range) => range.admits_address(route.next_hop()),
            Self::ReceivedFrom(range) => {
                route.received_from().is_some_and(|peer| range.admits_address(peer))
            }
            Self::SentTo(range) => route.sent_to().is_some_and(|peer| range.admits_address(peer)),
            Self::AsPath(patterns) => path.is_some_and(|path| patterns.matches(&path.as_path)),
            Self::AnyCommunity(listed) => {
                path.is_some_and(|path| listed.covers(path).any(|covered| covered))
            }
            Self::Communities(comparison, listed) => {
                path.is_some_and(|path| compare_communities(*comparison, listed, path))
            }
            Self::Rpki(table, wanted) => {
                path.is_some_and(|path| table.validate(route.network(), &path.as_path) == *wanted)
            }
            Self::OwnDefault => route.network().prefix_len() == 0 && route.protocol() != crate::BGP,
            Self::Policy(policy) => policy.run(&mut route.clone(), &mut false) != Outcome::Reject,
        }
    }
}
