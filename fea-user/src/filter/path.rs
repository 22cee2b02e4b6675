//! All that a forwarded packet of one family meets, in the kernel's order.

use fea_ebpf::filter::key::{route, shape};
use itertools::Itertools;

use super::chains::{Inliner, Placements};
use super::condition::{Condition, Field};
use super::load::Place;
use super::section::{Action, Entry, Section};
use super::tracking::{self, is_nat, is_stateful};
use super::{Inputs, Interface, policy};
use crate::kernel::Version;
use crate::kernel::nftables::expression::Verdict;
use crate::kernel::nftables::{Base, Chain, Hook, Ruleset, Table};

/// All nat chains of a hook run at one priority, whatever their own.
const DESTINATION_NAT: Position = (Hook::Prerouting, -100);
const SOURCE_NAT: Position = (Hook::Postrouting, 100);

/// A hook, and a priority on it.
type Position = (Hook, i32);

/// The compiled rules of one family. They are empty if routing alone decides.
pub(super) fn compile(
    ruleset: &Ruleset,
    inputs: &Inputs,
    version: Version,
    placements: &mut Placements,
) -> anyhow::Result<Section> {
    let mut chains = base_chains(ruleset, inputs, version, placements)?;
    let has =
        |is_wanted: fn(&Action) -> bool| chains.iter().any(|chain| chain.section.has(is_wanted));
    let (has_state, has_nat) = (has(is_stateful), has(is_nat));

    // A packet that the rules drop is no part of its connection, unless it has been translated.
    let (mut translated, mut tracked) = (Section::default(), Section::default());
    for BaseChain { section, is_nat, .. } in &mut chains {
        let same_direction = tracking::same_direction(section, version);
        let replies = tracking::other_direction(section, version);
        if *is_nat {
            *section = same_direction;
            translated.append(replies);
        } else {
            tracked.append(same_direction);
            tracked.append(replies);
        }
    }
    if has_nat {
        translated.append(perhaps_translated(version));
    }

    let between = |first: Position, end: Position| {
        in_order(chains.iter().filter(|chain| (first..end).contains(&chain.position)))
    };
    let routing = (Hook::Forward, i32::MIN);
    let mut path = between((Hook::Ingress, i32::MIN), DESTINATION_NAT);
    path.append(translated);
    path.append(between(DESTINATION_NAT, routing));
    path.append(policy::forward_lookups(inputs, version));
    if version == Version::V4 {
        let checking =
            inputs.interfaces.iter().filter(|one| one.checks_source).map(|one| one.index);
        path.append(policy::reverse_lookups(inputs, version, &[Field::INGRESS.among(checking)]));
    }
    let is_routed_away = Field::ROUTE.is(route::FORWARD).inverted();
    path.push(Entry::new(vec![is_routed_away], Action::Accept, ""));
    path.append(between(routing, (Hook::Other, 0)));
    path.append(tracked);
    path.push(Entry::new(Vec::new(), Action::Accept, ""));

    let path = path.pruned();
    if path.0.iter().all(|entry| entry.action == Action::Accept && entry.counter.is_none()) {
        return Ok(Section::default());
    }
    let mut whole = preamble(inputs, version, has_state, needs_reverse_path(&path));
    whole.append(path);
    Ok(whole.pruned())
}

pub(super) fn needs_reverse_path(section: &Section) -> bool {
    let fields = [Field::STRICT_REVERSE_PATH, Field::LOOSE_REVERSE_PATH];
    let mut operands =
        section.0.iter().flat_map(|entry| &entry.conditions).flat_map(|one| &one.operands);
    operands.any(|&operand| operand.mask != 0 && fields.iter().any(|field| field.covers(operand)))
}

/// Sends to the kernel the packets that no rule can be trusted with.
fn preamble(
    inputs: &Inputs,
    version: Version,
    has_state: bool,
    needs_reverse_path: bool,
) -> Section {
    let mut section = Section::default();
    if version == Version::V6 {
        section.push(Entry::pass_up(
            vec![Field::SHAPE.is(shape::EXTENDED)],
            "it has extension headers",
        ));
    }
    if has_state {
        let is_fragment = Field::SHAPE.is(shape::FRAGMENT);
        section.push(Entry::pass_up(vec![is_fragment], "connection tracking reassembles it"));
    }
    if needs_reverse_path {
        section.append(policy::reverse_lookups(inputs, version, &[]));
    }
    section
}

/// The packets that NAT may change although no rule describes them.
fn perhaps_translated(version: Version) -> Section {
    let (icmp, errors) = match version {
        Version::V4 => (fea_ebpf::header::ICMP, vec![3..=5, 11..=12]),
        Version::V6 => (fea_ebpf::header::ICMPV6, vec![0..=127]),
    };
    let is_error = Field::transport(version, 0, 1).within_any(errors.into_iter());
    Section(vec![
        Entry::pass_up(
            vec![Field::ROUTE.is(route::KERNEL)],
            "it may be a reply to a translated address",
        ),
        Entry::pass_up(
            vec![Field::PROTOCOL.is(icmp), is_error],
            "it may be about a translated connection",
        ),
    ])
}

struct BaseChain {
    position: Position,
    is_nat: bool,
    section: Section,
}

/// The base chains that the family meets, in the order in which the kernel most likely runs them.
fn base_chains(
    ruleset: &Ruleset,
    inputs: &Inputs,
    version: Version,
    placements: &mut Placements,
) -> anyhow::Result<Vec<BaseChain>> {
    let (mut chains, mut rules) = (Vec::new(), 0);
    for (index, table) in ruleset.tables.iter().enumerate() {
        for (chain, base) in active_chains(table, version) {
            let place = Place {
                version,
                family: table.name.family,
                hook: base.hook,
                interfaces: &inputs.interfaces,
            };
            let (mut section, own) = devices(table, chain, base, &inputs.interfaces);
            if base.hook != Hook::BridgeOutput {
                let inliner = Inliner {
                    place,
                    table: (index, table),
                    base,
                    placements,
                    rules: &mut rules,
                    section: Section::default(),
                };
                section.append(inliner.inline_base(chain, own.as_slice())?);
            }
            let position = match base.hook {
                Hook::Prerouting if base.is_nat => DESTINATION_NAT,
                Hook::Postrouting if base.is_nat => SOURCE_NAT,
                hook => (hook, base.priority),
            };
            chains.push(BaseChain { position, is_nat: base.is_nat, section });
        }
    }
    // Of two hooks with one priority, the later runs first.
    chains.reverse();
    chains.sort_by_key(|chain| chain.position);
    Ok(chains)
}

/// A table's base chains that may do something to forwarded packets, the oldest first.
fn active_chains(table: &Table, version: Version) -> impl Iterator<Item = (&Chain, &Base)> {
    let is_active = |&(chain, base): &(&Chain, &Base)| {
        !table.is_dormant
            && table.name.family.covers(version)
            && base.hook != Hook::Other
            && (base.policy == Verdict::Drop || !chain.rules.is_empty())
    };
    let bases = table.chains.values().filter_map(|chain| Some((chain, chain.base.as_ref()?)));
    bases.filter(is_active).sorted_by_key(|(chain, _)| chain.handle)
}

/// For a chain on devices, sends to the kernel what is routed on an interface above one of them.
/// Returns that, and the condition under which the chain sees any other packet.
fn devices(
    table: &Table,
    chain: &Chain,
    base: &Base,
    interfaces: &[Interface],
) -> (Section, Option<Condition>) {
    let field = match base.hook {
        Hook::Ingress => Field::INGRESS,
        Hook::Egress | Hook::BridgeOutput => Field::EGRESS,
        _ => return (Section::default(), None),
    };
    let is_hooked = |name: &str| {
        let is_named = |hooked: &String| {
            hooked == name || hooked.strip_suffix('*').is_some_and(|start| name.starts_with(start))
        };
        base.devices.iter().any(is_named)
    };
    let is_above = |one: &&Interface| match base.hook {
        Hook::BridgeOutput => one.has_members,
        _ => one.lower_devices.iter().any(|name| is_hooked(name)),
    };

    let above = field.among(interfaces.iter().filter(is_above).map(|one| one.index));
    let origin = format!("chain {} of table {} sees it on a lower device", chain.name, table.name);
    let own =
        field.among(interfaces.iter().filter(|one| is_hooked(&one.name)).map(|one| one.index));
    (Section(vec![Entry::pass_up(vec![above], origin)]), Some(own))
}

/// Joins chains. Nothing tells for certain which of two with one priority runs first, so neither
/// drops a packet that the other would send to the kernel.
fn in_order<'a>(chains: impl Iterator<Item = &'a BaseChain>) -> Section {
    let mut path = Section::default();
    for (_, tied) in &chains.chunk_by(|chain| chain.position) {
        let tied: Vec<_> = tied.map(|chain| &chain.section).collect();
        for later in
            tied[1..].iter().filter(|one| one.has(|action| matches!(action, Action::PassUp(_))))
        {
            path.append(later.passing_up_only());
        }
        for section in tied {
            path.append(section.clone());
        }
    }
    path
}
