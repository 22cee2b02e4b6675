//! Lists of prefixes, each of which stands for itself or for those around or within it.

use std::str::FromStr;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;

/// Where a route's prefix must lie, seen from a listed one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Modifier {
    Exact,
    Not,
    Longer,
    OrLonger,
    Shorter,
    OrShorter,
}

impl FromStr for Modifier {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(match text {
            ":" | "==" | "exact" => Self::Exact,
            "!=" | "not" => Self::Not,
            "<" | "longer" => Self::Longer,
            "<=" | "orlonger" => Self::OrLonger,
            ">" | "shorter" => Self::Shorter,
            ">=" | "orshorter" => Self::OrShorter,
            _ => return Err(format!("{text:?} does not compare prefixes")),
        })
    }
}

/// A prefix matches if any entry matches it.
#[derive(Default)]
pub(crate) struct Networks {
    exact: JointPrefixSet<IpNet>,
    longer: JointPrefixSet<IpNet>,
    shorter: JointPrefixSet<IpNet>,
    not: Vec<IpNet>,
}

impl Networks {
    pub(crate) fn add(&mut self, network: &str, modifier: &str) -> Result<(), String> {
        let net: IpNet = network.parse().map_err(|_| format!("{network:?} is not a prefix"))?;
        let (net, modifier) = (net.trunc(), modifier.parse()?);
        if matches!(modifier, Modifier::Exact | Modifier::OrLonger | Modifier::OrShorter) {
            self.exact.insert(net);
        }
        match modifier {
            Modifier::Exact => {}
            Modifier::Not => self.not.push(net),
            Modifier::Longer | Modifier::OrLonger => drop(self.longer.insert(net)),
            Modifier::Shorter | Modifier::OrShorter => drop(self.shorter.insert(net)),
        }
        Ok(())
    }

    pub(crate) fn matches(&self, net: IpNet) -> bool {
        self.exact.contains(&net)
            || self.longer.get_spm(&net).is_some_and(|outer| outer != net)
            || self.shorter.children(&net).any(|inner| inner != net)
            || self
                .not
                .iter()
                .any(|&one| one != net && one.addr().is_ipv4() == net.addr().is_ipv4())
    }
}
