//! The clauses of `from` and `to`.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::str::FromStr;

use regex_lite::Regex;

use crate::community::Communities;
use crate::filter::{Outcome, Policy};
use crate::networks::Networks;
use crate::{AsNumber, Block, Clause, Route, Values};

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

/// Regular expressions over an AS path, which is written as numbers with spaces between them.
pub(crate) struct PathPatterns {
    patterns: Vec<Regex>,
    /// The last path and whether it matched, since routes come in runs with one path.
    last: RefCell<Option<(Vec<AsNumber>, bool)>>,
}

impl PathPatterns {
    pub(crate) fn new<'a>(patterns: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let compile = |pattern: &str| {
            Regex::new(&pattern.replace('_', "(?:^| |$)"))
                .map_err(|error| format!("{pattern:?} is no regular expression: {error}"))
        };
        let patterns = patterns.into_iter().map(compile).collect::<Result<_, _>>()?;
        Ok(Self { patterns, last: RefCell::default() })
    }

    /// Splits at commas, except those of a count such as `{1,3}`.
    pub(crate) fn listed(text: &str) -> Result<Self, String> {
        let mut is_in_count = false;
        let is_separator = |c| {
            is_in_count = c == '{' || (is_in_count && c != '}');
            c == ',' && !is_in_count
        };
        Self::new(text.split(is_separator).map(str::trim).filter(|one| !one.is_empty()))
    }

    fn matches(&self, path: &[AsNumber]) -> bool {
        let last = &mut *self.last.borrow_mut();
        if let Some((_, matched)) = last.as_ref().filter(|last| last.0 == path) {
            return *matched;
        }
        let text = path.iter().map(AsNumber::to_string).collect::<Vec<_>>().join(" ");
        last.insert((path.to_vec(), self.patterns.iter().any(|one| one.is_match(&text)))).1
    }
}

/// Reads something of a route, if it has that.
type Reader<T> = fn(&Route<'_>) -> Option<T>;

pub(crate) enum Condition {
    Protocol(String),
    Network(Rc<Networks>),
    Number(Reader<u32>, Range<u32>),
    Address(Reader<IpAddr>, Range<IpAddr>),
    AsPath(Rc<PathPatterns>),
    Communities(Comparison, Communities),
    AnyCommunity(Rc<Communities>),
    /// Another policy does not reject the route.
    Policy(Rc<Policy>),
}

fn length(route: &Route<'_>, ipv4: bool) -> Option<u32> {
    (route.network.addr().is_ipv4() == ipv4).then(|| route.network.prefix_len().into())
}

impl Condition {
    /// Reads a clause that names no list or policy.
    pub(crate) fn parse(block: Block, field: &str, clause: &Clause) -> Result<Self, String> {
        let number = |read| Ok(Self::Number(read, Range::parse(clause, "a number")?));
        let address = |read| Ok(Self::Address(read, Range::parse(clause, "an address")?));
        match field {
            "protocol" => Ok(Self::Protocol(clause.value.clone())),
            "network4" | "network6" => {
                let mut networks = Networks::default();
                networks.add(&clause.value, &clause.operator)?;
                Ok(Self::Network(networks.into()))
            }
            "prefix-length4" => number(|route| length(route, true)),
            "prefix-length6" => number(|route| length(route, false)),
            "tag" => number(|route| Some(route.values.tag)),
            "metric" => number(|route| route.metric),
            "origin" => number(|route| Some(route.values.origin as u32)),
            "med" => number(|route| route.values.med),
            "localpref" => number(|route| route.values.local_pref.or(Some(Values::LOCAL_PREF))),
            "nexthop4" | "nexthop6" => address(|route| Some(route.values.next_hop)),
            "neighbor" if block == Block::To => address(|route| route.to),
            "neighbor" => address(|route| route.from),
            "as-path" => Ok(Self::AsPath(PathPatterns::new([&*clause.value])?.into())),
            "community" => Ok(Self::Communities(clause.operator.parse()?, clause.value.parse()?)),
            _ => Err("there is no such condition".to_owned()),
        }
    }

    pub(crate) fn holds(&self, route: &Route<'_>) -> bool {
        match self {
            Self::Protocol(name) => route.protocol == name,
            Self::Network(networks) => networks.matches(route.network),
            Self::Number(read, range) => read(route).is_some_and(|value| range.admits(value)),
            Self::Address(read, range) => read(route)
                .is_some_and(|addr| addr.is_ipv4() == range.low.is_ipv4() && range.admits(addr)),
            Self::AsPath(patterns) => patterns.matches(&route.values.as_path),
            Self::AnyCommunity(listed) => listed.covers(&route.values).any(|covered| covered),
            Self::Communities(comparison, listed) => {
                let has_all = listed.are_all_on(&route.values);
                let has_no_other = listed.covers(&route.values).all(|covered| covered);
                match comparison {
                    Comparison::Is | Comparison::AtLeast => has_all,
                    Comparison::Equal => has_all && has_no_other,
                    Comparison::Unequal => !(has_all && has_no_other),
                    Comparison::Below => has_no_other && !has_all,
                    Comparison::AtMost => has_no_other,
                    Comparison::Above => has_all && !has_no_other,
                }
            }
            Self::Policy(policy) => policy.run(&mut route.clone(), &mut false) != Outcome::Reject,
        }
    }
}
