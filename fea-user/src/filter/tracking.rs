//! Finding the packets of the connections that the kernel must track.
//!
//! If any packet of a connection can reach a stateful rule, the kernel needs all of them, in both
//! directions. So each chain with such a rule is run again, with only the conditions that are the
//! same for every packet of a connection: once for the packet itself, and once for its reply.

use fea_ebpf::filter::key::reverse_path;
use fea_ebpf::header::{TCP, UDP};

use super::condition::{Condition, Field, Subject};
use super::section::{Action, Entry, Section};
use super::translation::Tracking;
use crate::kernel::Version;

/// TCP, UDP, DCCP, SCTP and UDP-Lite, whose connections differ by their ports.
const WITH_PORTS: [u8; 5] = [TCP, UDP, 33, 132, 136];

pub(super) fn is_stateful(action: &Action) -> bool {
    matches!(action, Action::PassUp(tracking) if *tracking != Tracking::None)
}

pub(super) fn is_nat(action: &Action) -> bool {
    matches!(action, Action::PassUp(Tracking::Nat { .. }))
}

/// Whether a condition holds only for protocols with ports.
fn implies_ports(condition: &Condition, version: Version) -> bool {
    let has_ports =
        |(low, high): (u32, u32)| low == high && WITH_PORTS.contains(&low.to_be_bytes()[0]);
    let is_on_protocol = [Field::PROTOCOL, Field::next_header(version)]
        .iter()
        .any(|field| field.operands() == condition.operands);
    let has_only_ports = match &condition.subject {
        Subject::Operand => has_ports((condition.low, condition.high)),
        Subject::Members(members) => {
            members.default == 0 && members.regions.iter().all(|region| has_ports(region.ranges[0]))
        }
        Subject::Set(_) | Subject::Unknown => false,
    };
    is_on_protocol && !condition.is_inverted && has_only_ports
}

/// The fields that tell an entry's connections apart.
fn connection_fields(entry: &Entry, version: Version) -> Vec<Field> {
    let mut fields = vec![Field::PROTOCOL, Field::next_header(version)];
    fields.extend(Field::addresses(version));
    if entry.conditions.iter().any(|condition| implies_ports(condition, version)) {
        fields.extend(Field::ports(version));
    }
    fields
}

fn about(entry: &Entry, fields: &[Field]) -> Vec<Condition> {
    entry.conditions.iter().filter(|condition| condition.is_about(fields)).cloned().collect()
}

/// Sends to the kernel each packet that goes the same way as one that a stateful rule needs.
pub(super) fn same_direction(section: &Section, version: Version) -> Section {
    let weaken = |entry: &Entry| {
        let mut fields = connection_fields(entry, version);
        fields.extend([Field::INGRESS, Field::EGRESS, Field::DESTINATION_TYPE]);
        let conditions = about(entry, &fields);
        (conditions.len() == entry.conditions.len(), vec![conditions])
    };
    copy(section, "the kernel tracks its connection for", weaken)
}

/// Sends to the kernel each packet whose reply a stateful rule may need.
///
/// The reply leaves by the interface that leads back to the source. It may come in by any.
pub(super) fn other_direction(section: &Section, version: Version) -> Section {
    let pairs = [Field::addresses(version), Field::ports(version), [Field::INGRESS, Field::EGRESS]];
    let swapped =
        |all: Vec<Condition>| all.iter().map(|one| one.swapped(&pairs)).collect::<Vec<_>>();
    let mirror = |entry: &Entry| {
        if let Action::PassUp(Tracking::Nat { is_source, new_address }) = &entry.action {
            // A helper may expect related connections, of any protocol and between any ports.
            let untranslated = Field::addresses(version)[usize::from(*is_source)];
            let conditions = [about(entry, &[untranslated]), new_address.clone()].concat();
            return (false, vec![swapped(conditions)]);
        }
        let own = swapped(about(entry, &connection_fields(entry, version)));
        let is_exact = own.len() == entry.conditions.len();
        let mut on_egress = about(entry, &[Field::EGRESS]);
        on_egress.retain(|condition| !condition.is_about(&[]));
        if on_egress.is_empty() {
            return (is_exact, vec![own]);
        }
        let comes_another_way = Field::STRICT_REVERSE_PATH.is(reverse_path::FOUND).inverted();
        let may_leave_so = [swapped(on_egress), vec![comes_another_way]];
        (false, may_leave_so.map(|more| [own.clone(), more].concat()).into())
    };

    let mut section = section.clone();
    // A translated reply is not the mirror image of what the chain has seen, so nothing rules it out.
    if section.has(is_nat) {
        section.0.retain(|entry| is_stateful(&entry.action));
    }
    for entry in section.0.iter_mut().filter(|entry| entry.action == Action::Doubt) {
        entry.action = Action::Continue;
    }
    copy(&section, "the kernel tracks its replies for", mirror)
}

/// Copies the stateful entries, and those that keep whole connections from them.
///
/// `weaken` gives the alternative conditions for an entry's copy, and says whether they are exact.
fn copy(
    section: &Section,
    explanation: &str,
    weaken: impl Fn(&Entry) -> (bool, Vec<Vec<Condition>>),
) -> Section {
    let Some(last) = section.0.iter().rposition(|entry| is_stateful(&entry.action)) else {
        return Section::default();
    };
    let (end, mut copy, mut new_index) = (last + 1, Section::default(), Vec::new());
    // Some packets of a connection may have skipped to these entries, so no later skip may pass them.
    let mut landings = vec![end];

    for (index, entry) in section.0[..end].iter().enumerate() {
        new_index.push(copy.0.len());
        landings.retain(|&landing| landing > index);
        let target = match entry.action {
            Action::SkipTo(target) => Some(target),
            Action::Drop => Some(end),
            _ => None,
        };
        match (target, weaken(entry)) {
            (Some(target), (true, mut alternatives)) => {
                let action = Action::SkipTo(landings.iter().copied().fold(target, usize::min));
                copy.push(Entry::new(alternatives.remove(0), action, entry.origin.clone()));
            }
            (Some(target), _) if !landings.contains(&target) => landings.push(target),
            (None, (_, alternatives)) if is_stateful(&entry.action) => {
                for conditions in alternatives {
                    copy.push(Entry::pass_up(
                        conditions,
                        format!("{explanation} {}", entry.origin),
                    ));
                }
            }
            _ if entry.action == Action::Doubt => copy.push(entry.clone()),
            _ => {}
        }
    }

    new_index.push(copy.0.len());
    for entry in &mut copy.0 {
        if let Action::SkipTo(target) = &mut entry.action {
            *target = new_index[*target];
        }
    }
    copy
}
