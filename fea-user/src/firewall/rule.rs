//! The firewall's rules, and the edits that a transaction makes to them. No I/O.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use xrl::Error;

use crate::interfaces::config::check_name;
use crate::kernel::Version;
use crate::kernel::link::IfName;

/// For both families together. The kernel takes them in one datagram.
pub(crate) const MAX_RULES: usize = 10_000;
pub(super) const ALL_PORTS: RangeInclusive<u16> = 0..=u16::MAX;

/// A family's rules are tried in the order of their numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RuleId {
    pub version: Version,
    pub number: u32,
}

/// As the configuration names it: `rule4 10`.
impl fmt::Display for RuleId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rule{} {}", if self.version == Version::V4 { 4 } else { 6 }, self.number)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// The packet is counted, and goes on to the next rule.
    None,
    Pass,
    Drop,
    /// The packet is dropped, and its sender gets an ICMP error.
    Reject,
}

impl Action {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Pass => "pass",
            Self::Drop => "drop",
            Self::Reject => "reject",
        }
    }

    fn named(name: &str) -> Result<Self, Error> {
        let all = [Self::None, Self::Pass, Self::Drop, Self::Reject];
        all.into_iter().find(|action| action.name() == name).ok_or_else(|| {
            Error::failed(format_args!("{name:?} is not an action; use none, pass, drop or reject"))
        })
    }
}

/// A rule as `fea_firewall/0.1` gives it, before any check.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub number: u32,
    pub interface: &'a str,
    pub vif: &'a str,
    pub protocol: u32,
    /// A network, the first port and the last port.
    pub source: (IpNet, u32, u32),
    pub destination: (IpNet, u32, u32),
    pub action: &'a str,
}

/// What a packet's source or destination must be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Endpoint {
    pub network: IpNet,
    pub ports: RangeInclusive<u16>,
}

impl Endpoint {
    fn new(side: &str, (network, begin, end): (IpNet, u32, u32)) -> Result<Self, Error> {
        let port = |port| {
            u16::try_from(port)
                .map_err(|_| Error::failed(format_args!("the {side} port {port} is above 65535")))
        };
        let ports = port(begin)?..=port(end)?;
        if ports.is_empty() {
            return Err(Error::failed(format_args!(
                "the {side}'s port-begin {begin} is above its port-end {end}"
            )));
        }
        Ok(Self { network: network.trunc(), ports })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rule {
    pub id: RuleId,
    pub interface: Option<IfName>,
    pub vif: Option<IfName>,
    /// Nothing for any protocol.
    pub protocol: Option<u8>,
    pub source: Endpoint,
    pub destination: Endpoint,
    pub action: Action,
}

impl Rule {
    pub(crate) fn new(entry: Entry<'_>) -> Result<Self, Error> {
        let name = |name: &str| (!name.is_empty()).then(|| check_name(name)).transpose();
        let protocol = u8::try_from(entry.protocol).map_err(|_| {
            Error::failed(format_args!("the protocol {} is above 255", entry.protocol))
        })?;
        let rule = Self {
            id: RuleId { version: Version::of(entry.source.0.addr()), number: entry.number },
            interface: name(entry.interface)?,
            vif: name(entry.vif)?,
            protocol: (protocol != 0).then_some(protocol),
            source: Endpoint::new("source", entry.source)?,
            destination: Endpoint::new("destination", entry.destination)?,
            action: Action::named(entry.action)?,
        };

        // Ignoring the ports would make the rule match far more than its author meant.
        let has_ports = rule.source.ports != ALL_PORTS || rule.destination.ports != ALL_PORTS;
        if has_ports && !matches!(protocol.into(), libc::IPPROTO_TCP | libc::IPPROTO_UDP) {
            return Err(Error::failed("a rule with ports needs protocol 6 (TCP) or 17 (UDP)"));
        }
        Ok(rule)
    }

    /// The device that a packet must come in by. A vif has no device of its own, so its name counts
    /// only without an interface's.
    pub(super) fn device(&self) -> Option<&IfName> {
        self.interface.as_ref().or(self.vif.as_ref())
    }
}

pub(crate) enum Edit {
    /// Adds a rule, in the place of any that has its family and number.
    Set(Rule),
    Delete(RuleId),
    DeleteAll(Version),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Rules(BTreeMap<RuleId, Rule>);

impl Rules {
    pub(super) fn iter(&self) -> impl Iterator<Item = &Rule> {
        self.0.values()
    }

    pub(super) fn apply(&mut self, edits: impl IntoIterator<Item = Edit>) -> Result<(), Error> {
        for edit in edits {
            match edit {
                Edit::Set(rule) => drop(self.0.insert(rule.id, rule)),
                Edit::Delete(id) if self.0.remove(&id).is_some() => {}
                Edit::Delete(id) => return Err(Error::failed(format_args!("there is no {id}"))),
                Edit::DeleteAll(version) => self.0.retain(|id, _| id.version != version),
            }
        }
        if self.0.len() > MAX_RULES {
            return Err(Error::failed(format_args!(
                "the firewall holds at most {MAX_RULES} rules; for more, use a set in nftables"
            )));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(number: u32, network: &str) -> Entry<'static> {
        let any = (network.parse().unwrap(), 0, 65535);
        Entry {
            number,
            interface: "",
            vif: "",
            protocol: 0,
            source: any,
            destination: any,
            action: "drop",
        }
    }

    #[test]
    fn a_rule_that_cannot_mean_what_it_says_is_refused_with_the_reason() {
        let good = entry(1, "0.0.0.0/0");
        let ports = |begin, end| (good.source.0, begin, end);
        let cases = [
            (Entry { action: "any", ..good }, "is not an action"),
            (Entry { protocol: 256, ..good }, "above 255"),
            (Entry { interface: "a/b", ..good }, "cannot name an interface"),
            (Entry { vif: "sixteen-bytes-xx", ..good }, "cannot name an interface"),
            (Entry { protocol: 6, source: ports(0, 65536), ..good }, "source port 65536"),
            (Entry { protocol: 6, destination: ports(9, 8), ..good }, "port-begin 9 is above"),
            (Entry { destination: ports(22, 22), ..good }, "needs protocol 6"),
            (Entry { protocol: 1, source: ports(1, 65535), ..good }, "needs protocol 6"),
        ];
        for (entry, reason) in cases {
            let refusal = Rule::new(entry).unwrap_err().note;
            assert!(refusal.contains(reason), "{refusal}");
        }
    }

    #[test]
    fn each_family_has_its_own_numbers_and_its_rules_in_their_order() {
        let set = |number, network| Edit::Set(Rule::new(entry(number, network)).unwrap());
        let ids = |rules: &Rules| rules.iter().map(|rule| rule.id.to_string()).collect::<Vec<_>>();
        let mut rules = Rules::default();
        rules
            .apply([
                set(10, "::/0"),
                set(10, "0.0.0.0/0"),
                set(9, "0.0.0.0/0"),
                set(9, "10.0.0.0/8"),
            ])
            .unwrap();
        assert_eq!(ids(&rules), ["rule4 9", "rule4 10", "rule6 10"]);

        rules.apply([Edit::DeleteAll(Version::V4)]).unwrap();
        assert_eq!(ids(&rules), ["rule6 10"]);
        let gone = Edit::Delete(RuleId { version: Version::V4, number: 10 });
        assert_eq!(rules.apply([gone]).unwrap_err().note, "there is no rule4 10");
    }
}
