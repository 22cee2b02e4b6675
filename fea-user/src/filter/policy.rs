//! Sending to the kernel the packets that a policy routing rule can match.

use fea_ebpf::filter::key::shape;
use fea_ebpf::header::{TCP, UDP};

use super::Inputs;
use super::condition::{Condition, Field};
use super::section::{Entry, Section};
use super::xtables::traffic_class;
use crate::kernel::Version;
use crate::kernel::rules::PolicyRule;

/// The bits of the type of service that every kernel compares.
const TOS_MASK: u8 = 0x1c;

/// The conditions on addresses, which hold for the lookup of a reverse path too.
fn address_conditions(rule: &PolicyRule, version: Version) -> Vec<Condition> {
    let sides = Field::addresses(version).into_iter().zip([rule.source, rule.destination]);
    let within = |(field, net): (Field, Option<ipnet::IpNet>)| {
        net.map(|net| field.between(net.network(), net.broadcast()))
    };
    sides.filter_map(within).flatten().collect()
}

/// Whether the rule can match a packet that XDP would forward. Such a packet has no mark.
fn can_match(rule: &PolicyRule, inputs: &Inputs) -> bool {
    !rule.needs_mark || inputs.bypasses_netfilter
}

/// The lookup of the destination.
pub(super) fn forward_lookups(inputs: &Inputs, version: Version) -> Section {
    let mut section = Section::default();
    for rule in inputs.policy_rules[version].iter().filter(|rule| can_match(rule, inputs)) {
        let origin = format!("the policy routing rule with preference {}", rule.preference);
        for conditions in alternatives(rule, inputs, version) {
            section.push(Entry::pass_up(conditions, origin.as_str()));
        }
    }
    section
}

/// The packets that have any of these sets of conditions may match.
fn alternatives(rule: &PolicyRule, inputs: &Inputs, version: Version) -> Vec<Vec<Condition>> {
    let mut conditions = address_conditions(rule, version);
    conditions.extend(rule.ingress.as_ref().map(|name| is_named(Field::INGRESS, name, inputs)));
    if rule.is_inverted {
        return conditions.into_iter().map(|condition| vec![condition.inverted()]).collect();
    }
    if rule.needs_egress {
        return Vec::new();
    }
    conditions.extend(rule.tos.map(|tos| traffic_class(version, TOS_MASK, tos & TOS_MASK)));
    let Some(protocol) = rule.protocol else { return vec![conditions] };

    // What the kernel takes for a fragment's protocol and ports depends on the fragment.
    let of_fragments =
        [conditions.clone(), vec![Field::SHAPE.is(shape::WHOLE).inverted()]].concat();
    if ![TCP, UDP, 1, 58].contains(&protocol) {
        return vec![conditions];
    }
    conditions.push(Field::PROTOCOL.is(protocol));
    let mut too_short = conditions.clone();
    too_short.push(Field::TRANSPORT_BYTES.within(0..=3));
    for (field, ports) in Field::ports(version).into_iter().zip(&rule.ports) {
        let ports = ports.as_ref().filter(|_| [TCP, UDP].contains(&protocol));
        conditions.extend(
            ports.map(|ports| field.within((*ports.start()).into()..=(*ports.end()).into())),
        );
    }
    vec![conditions, of_fragments, too_short]
}

/// The lookup of the source, for the packets with these `conditions`.
pub(super) fn reverse_lookups(
    inputs: &Inputs,
    version: Version,
    conditions: &[Condition],
) -> Section {
    let mut section = Section::default();
    for rule in inputs.policy_rules[version].iter().filter(|rule| can_match(rule, inputs)) {
        let Some(own) = reverse_conditions(rule, inputs, version) else { continue };
        section.push(Entry::pass_up(
            [&own, conditions].concat(),
            format!(
                "the policy routing rule with preference {}, on the reverse path",
                rule.preference
            ),
        ));
    }
    section
}

/// Returns nothing if the rule matches no such lookup.
fn reverse_conditions(
    rule: &PolicyRule,
    inputs: &Inputs,
    version: Version,
) -> Option<Vec<Condition>> {
    if rule.is_inverted {
        return Some(Vec::new());
    }
    // Only IPv6 may name an outgoing interface in that lookup.
    if rule.needs_egress && version == Version::V4 {
        return None;
    }
    let addresses = address_conditions(rule, version).into_iter();
    let addresses = addresses.map(|condition| condition.swapped(&[Field::addresses(version)]));
    // The lookup's incoming interface is the loopback, or the one that the packet leaves by.
    let ingress = rule.ingress.as_ref().filter(|name| *name != "lo");
    Some(addresses.chain(ingress.map(|name| is_named(Field::EGRESS, name, inputs))).collect())
}

fn is_named(interface: Field, name: &str, inputs: &Inputs) -> Condition {
    interface.among(inputs.interfaces.iter().filter(|one| one.name == name).map(|one| one.index))
}
