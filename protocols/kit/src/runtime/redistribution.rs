//! The state of a subscription to other protocols' winning routes.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use ipnet::IpNet;

use crate::routes::RedistributedRoute;
use crate::{Event, Version};

/// The protocols that XORP names differently in the RIB and in policies: the RIB's name, and the
/// policies' for IPv4 and for IPv6. Every other protocol has one name in both.
const ALIASES: [(&str, [&str; 2]); 5] = [
    ("ebgp", [policy_eval::BGP; 2]),
    ("ibgp", [policy_eval::BGP; 2]),
    ("kernel-table", ["kernel"; 2]),
    ("ospf", ["ospf4", "ospf6"]),
    ("rip", ["rip", "ripng"]),
];

/// The name by which policies know one of the RIB's protocols.
fn policy_name(rib_name: &str, version: Version) -> &str {
    ALIASES.iter().find(|alias| alias.0 == rib_name).map_or(rib_name, |alias| alias.1[version])
}

/// The RIB's names for the protocols that policies know by these names.
fn rib_names(policy_names: &BTreeSet<String>) -> BTreeSet<String> {
    let is_wanted = |names: &[&str; 2]| names.iter().any(|&name| policy_names.contains(name));
    let aliases =
        ALIASES.iter().filter(|alias| is_wanted(&alias.1)).map(|alias| alias.0.to_owned());
    aliases.chain(policy_names.iter().cloned()).collect()
}

#[derive(Default)]
pub(super) struct Redistribution {
    /// The protocols that the core has asked for, by their names in policies.
    wanted: BTreeSet<String>,
    /// The prefixes that the core has routes for, each with whether the latest dump has sent it.
    delivered: [BTreeMap<IpNet, bool>; 2],
    /// Whether the batches that arrive belong to the current subscription.
    is_current: [bool; 2],
    /// The name that the last route had, for the next route to share.
    last_name: Option<Rc<str>>,
}

impl Redistribution {
    /// Returns the RIB's names for the protocols to subscribe to, if they have changed.
    pub(super) fn set_wanted(
        &mut self,
        wanted: BTreeSet<String>,
        events: &mut Vec<Event>,
    ) -> Option<BTreeSet<String>> {
        if wanted == self.wanted {
            return None;
        }
        self.wanted = wanted;
        self.is_current = [false; 2];
        for version in Version::BOTH {
            self.delivered[version].values_mut().for_each(|is_confirmed| *is_confirmed = false);
            if self.wanted.is_empty() {
                self.end_dump(version, events);
            } else {
                events.push(Event::RedistributionDump { version, is_running: true });
            }
        }
        Some(rib_names(&self.wanted))
    }

    /// Returns whether to use a batch. One from an earlier subscription may still be on its way.
    pub(super) fn accepts_batch(&mut self, version: Version, begins_dump: bool) -> bool {
        if begins_dump && !self.wanted.is_empty() {
            self.delivered[version].values_mut().for_each(|is_confirmed| *is_confirmed = false);
            self.is_current[version] = true;
        }
        self.is_current[version]
    }

    /// The name in policies of one of the RIB's protocols, shared between routes.
    pub(super) fn name(&mut self, rib_name: &str, version: Version) -> Rc<str> {
        let name = policy_name(rib_name, version);
        self.last_name.take_if(|last| **last != *name);
        Rc::clone(self.last_name.get_or_insert_with(|| name.into()))
    }

    pub(super) fn set_route(
        &mut self,
        network: IpNet,
        route: Option<RedistributedRoute>,
        events: &mut Vec<Event>,
    ) {
        let delivered = &mut self.delivered[Version::of(network.addr())];
        match route {
            Some(_) => delivered.insert(network, true),
            None => delivered.remove(&network),
        };
        events.push(Event::Redistributed { network, route });
    }

    /// Withdraws the routes of an earlier subscription that the dump has not sent again.
    pub(super) fn end_dump(&mut self, version: Version, events: &mut Vec<Event>) {
        let gone = self.delivered[version].extract_if(.., |_, is_confirmed| !*is_confirmed);
        events.extend(gone.map(|(network, _)| Event::Redistributed { network, route: None }));
        events.push(Event::RedistributionDump { version, is_running: false });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(names: &[&str]) -> BTreeSet<String> {
        names.iter().map(|&name| name.to_owned()).collect()
    }

    #[test]
    fn a_new_protocol_needs_no_alias_and_xorps_keep_theirs() {
        assert_eq!(rib_names(&names(&["isis", "ripng"])), names(&["isis", "rip", "ripng"]));
        assert_eq!(["isis", "rip"].map(|name| policy_name(name, Version::V6)), ["isis", "ripng"]);
    }

    #[test]
    fn a_route_that_a_new_dump_lacks_is_withdrawn_when_the_dump_ends() {
        let (mut state, mut events) = (Redistribution::default(), Vec::new());
        let [kept, gone] = ["10.0.0.0/8", "192.0.2.0/24"].map(|net| net.parse::<IpNet>().unwrap());
        let route = RedistributedRoute {
            protocol: "static".into(),
            next_hop: kept.addr(),
            metric: 1,
            tag: 0,
        };
        state.set_wanted(names(&["static", "kernel"]), &mut events);
        assert!(state.accepts_batch(Version::V4, true));
        for network in [kept, gone] {
            state.set_route(network, Some(route.clone()), &mut events);
        }

        state.set_wanted(names(&["static"]), &mut events);
        assert!(!state.accepts_batch(Version::V4, false) && state.accepts_batch(Version::V4, true));
        state.set_route(kept, Some(route), &mut events);
        events.clear();
        state.end_dump(Version::V4, &mut events);
        assert!(matches!(events[..], [
            Event::Redistributed { network, route: None },
            Event::RedistributionDump { is_running: false, .. },
        ] if network == gone));
    }
}
