//! Attaching the program to ports, and keeping each interface's entry as its decisions have it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use fea_ebpf::bond::MAX_MEMBERS;
use fea_ebpf::interface::{Flags, INTERFACES, Interface, Slot};

use super::Inputs;
use super::candidate::{Candidate, Role};
use super::port::{Port, must_detach_for_mtu};
use super::settings::XdpSettings;
use super::stack::Stack;
use super::status::{PortStatus, Statuses};
use super::stripping::StrippingSwitches;
use super::uppers::{Bond, Vlan};
use super::watch::Watch;
use crate::kernel::IfIndex;
use crate::kernel::link::{Link, Links};
use crate::xdp::Attachment;
use crate::xdp::fast_path::FastPath;

const OCCUPIED: &str = "somebody else's XDP program is attached";

/// The candidates, and for each port how the program should run on it or why it should not.
pub(super) struct Decisions {
    stack: Stack,
    attachments: BTreeMap<IfIndex, Result<Attachment, String>>,
}

impl Decisions {
    pub(super) fn has_candidates(&self) -> bool {
        !self.stack.candidates.is_empty()
    }

    pub(super) fn need_program(&self) -> bool {
        self.attachments.values().any(Result::is_ok)
    }
}

/// What one pass over the candidates works with.
struct Pass<'a> {
    fast_path: &'a mut FastPath,
    decisions: &'a Decisions,
    links: &'a Links,
    /// The flags that are the same on every interface.
    common: Flags,
    /// The interfaces that the filters do not know yet.
    unfiltered: &'a BTreeSet<IfIndex>,
    is_retained: bool,
}

impl Pass<'_> {
    fn slot(&self, index: IfIndex) -> Slot {
        self.fast_path.interfaces.slot(index).unwrap_or(Slot::NONE)
    }

    fn write(&self, interface: Interface) {
        let mut flags = interface.flags | self.common;
        if self.unfiltered.contains(&IfIndex(interface.ifindex)) {
            flags = (flags | Flags::STAND_DOWN4 | Flags::STAND_DOWN6) - Flags::UP;
        }
        self.fast_path.interfaces.write(Interface { flags, ..interface });
    }

    fn write_bond(&self, bond: &Bond<'_>) -> PortStatus {
        let index = bond.0.link.index;
        let sending = bond.sending_members(self.links);
        let slots: Vec<_> = sending.iter().map(|&member| self.slot(member)).collect();
        self.fast_path.interfaces.write_members(self.slot(index), bond.hash_policy(), &slots);
        self.write(bond.interface());

        let mut notes = bond.notes();
        if sending.len() > MAX_MEMBERS {
            notes.push(format!("it has more than {MAX_MEMBERS} active members, so the kernel forwards what leaves by it"));
        }
        match self
            .links
            .members(index)
            .find_map(|member| self.fast_path.ports.attachment(member.index))
        {
            Some(attachment) => PortStatus::on(attachment, &notes),
            None => PortStatus::off("none of its members runs the program"),
        }
    }

    /// `lowest` is the status of its port or bond.
    fn write_vlan(&mut self, vlan: &Vlan<'_>, lowest: Option<&PortStatus>) -> PortStatus {
        self.write(vlan.interface(self.slot(vlan.lowest().link.index)));
        let (key, priorities) = vlan.key();
        if let Err(error) = self.fast_path.interfaces.list(vlan.own.link.index, key, priorities) {
            return PortStatus::off(format!("the maps do not take it: {error}"));
        }
        match lowest.and_then(|status| status.attachment) {
            Some(attachment) => PortStatus::on(attachment, &vlan.notes()),
            None => PortStatus::off(format!("{} runs no program", vlan.lowest().link.name)),
        }
    }

    /// The slot of the bond that routes a member's frames, if it does.
    fn bond_of(&self, port: Port<'_>) -> Slot {
        let Role::Member(index) = port.0.role else { return Slot::NONE };
        let bond = self.decisions.stack.candidates.get(&index).map(Bond);
        let receives = bond.is_some_and(|bond| bond.receives_from(&port.0.link));
        if receives && port.check_ingress().is_ok() { self.slot(index) } else { Slot::NONE }
    }
}

pub(crate) struct PortManager {
    pub statuses: Statuses,
    pub watch: Watch,
    /// The drivers that refused the program. Asking again may reset the link, so it waits for a change.
    attach_errors: BTreeMap<IfIndex, (Link, Attachment, String)>,
    stripping: StrippingSwitches,
    /// How many candidates have found no slot.
    without_room: usize,
}

impl PortManager {
    pub(super) fn new() -> Self {
        let (statuses, watch, attach_errors) = Default::default();
        Self {
            statuses,
            watch,
            attach_errors,
            stripping: StrippingSwitches::load(),
            without_room: 0,
        }
    }

    pub(super) fn forget_failures(&mut self) {
        self.attach_errors.clear();
        self.watch.forget_failures();
    }

    pub(super) fn decide(&mut self, settings: &XdpSettings, inputs: Inputs<'_>) -> Decisions {
        let Inputs { cache, interfaces, .. } = inputs;
        let named = interfaces.tree().keys().map(String::as_str);
        let mut stack = Stack::new(named, settings, interfaces.config(), cache);
        self.watch.trace(&mut stack.candidates);

        let ports = || stack.candidates.values().filter(|one| one.is_port()).map(Port);
        let egresses = ports().filter(|port| port.may_take_redirects()).count();
        let attachment = |port: Port<'_>| {
            let Candidate { link, conditions, .. } = port.0;
            if interfaces.is_resizing(&link.name) && must_detach_for_mtu(&conditions.driver) {
                return Err("its MTU is being changed".into());
            }
            port.attachment(egresses > usize::from(port.may_take_redirects()))
        };
        let attachments = ports().map(|port| (port.0.link.index, attachment(port))).collect();
        Decisions { stack, attachments }
    }

    /// Records the decisions when there is no program, and `reason` says why.
    pub(super) fn apply_without_program(&mut self, decisions: &Decisions, reason: &str) {
        let mut statuses = Statuses::excluded(&decisions.stack.excluded);
        for (index, one) in &decisions.stack.candidates {
            let own = decisions.attachments.get(index).and_then(|wanted| wanted.as_ref().err());
            let other = if decisions.need_program() { reason } else { "no port runs the program" };
            statuses
                .insert(one.link.name.clone(), PortStatus::off(own.map_or(other, String::as_str)));
        }
        self.statuses.replace(statuses);
        self.release_ports();
    }

    /// Leaves the ports as they were found, once none has the program.
    pub(super) fn release_ports(&mut self) {
        self.stripping.restore_unless(|_| false);
    }

    /// Carries the decisions out. `common` has the flags that are the same on every interface.
    /// The kernel forwards for the interfaces that are `unfiltered`. The caller then resolves every hop.
    pub(super) fn apply(
        &mut self,
        decisions: &Decisions,
        fast_path: &mut FastPath,
        common: Flags,
        unfiltered: &BTreeSet<IfIndex>,
        inputs: Inputs<'_>,
    ) {
        let stack = &decisions.stack;
        fast_path.groups.clear_rewrites();
        fast_path.interfaces.retain(|index| stack.candidates.contains_key(&index));
        fast_path.ports.retain(|index| decisions.attachments.contains_key(&index));

        let mut statuses = Statuses::excluded(&stack.excluded);
        let (admitted, without_room): (Vec<_>, Vec<_>) = stack
            .bottom_up()
            .into_iter()
            .partition(|one| fast_path.interfaces.admit(one.link.index, one.is_port()).is_some());
        self.report_without_room(&without_room, &mut statuses);

        let is_retained = inputs.is_retained.0.contains(&true);
        let mut pass = Pass {
            fast_path,
            decisions,
            links: inputs.cache.links(),
            common,
            unfiltered,
            is_retained,
        };
        for one in admitted {
            let status = match one.role {
                Role::Port | Role::Member(_) => {
                    self.run_on(&mut pass, Port(one)).unwrap_or_else(PortStatus::off)
                }
                Role::Bond => pass.write_bond(&Bond(one)),
                Role::Vlan(_) => {
                    let vlan = Vlan { own: one, below: stack.below(one).collect() };
                    pass.write_vlan(&vlan, statuses.get(&vlan.lowest().link.name))
                }
            };
            statuses.insert(one.link.name.clone(), status);
        }
        self.statuses.replace(statuses);
        self.stripping.restore_unless(|index| pass.fast_path.ports.attachment(index).is_some());
    }

    fn report_without_room(&mut self, without_room: &[&Candidate], statuses: &mut Statuses) {
        let reason = format!("the fast path holds only {INTERFACES} interfaces");
        if std::mem::replace(&mut self.without_room, without_room.len()) == 0
            && let Some(first) = without_room.first()
        {
            tracing::warn!("{reason}, so the kernel forwards for {} and any more", first.link.name);
        }
        for one in without_room {
            statuses.insert(one.link.name.clone(), PortStatus::off(&reason));
        }
    }

    pub(super) fn lacks_room(&self) -> bool {
        self.without_room > 0
    }

    /// Writes a port, and attaches or detaches the program. Fails with the reason why it is off.
    fn run_on(&mut self, pass: &mut Pass<'_>, port: Port<'_>) -> Result<PortStatus, String> {
        let index = port.0.link.index;
        let wanted = pass.decisions.attachments.get(&index).cloned().unwrap_or(Err(String::new()));
        let refusal = self.watch.refusal(index);
        let write = |pass: &Pass<'_>| {
            let mut interface = port.interface(pass.fast_path.ports.attachment(index));
            if refusal.is_some() {
                interface.flags -= Flags::UP;
            }
            pass.write(Interface { next: pass.bond_of(port), ..interface });
        };

        if pass.fast_path.ports.attachment(index) != wanted.as_ref().ok().copied() {
            pass.fast_path.detach(index);
        }
        // Many drivers send redirected frames only once they have the program.
        write(pass);
        let earlier_error = self.attach_errors.remove(&index);
        let attachment = wanted?;

        let attached = match earlier_error
            .filter(|(link, tried, _)| (link, *tried) == (&port.0.link, attachment))
        {
            Some((.., reason)) => Err(reason),
            None => self.attach(pass.fast_path, port, attachment),
        };
        if let Err(reason) = &attached {
            pass.fast_path.detach(index);
            if reason != OCCUPIED {
                self.attach_errors.insert(index, (port.0.link.clone(), attachment, reason.clone()));
            }
        }
        write(pass);
        attached?;

        let mut notes = port.notes(attachment);
        notes.extend(refusal.map(|cause| {
            format!(
                "it has kept refusing frames ({cause}), so the kernel forwards what leaves by it"
            )
        }));
        if pass.is_retained && attachment == Attachment::Native && port.restart_resets_link() {
            notes.push("its driver resets the link when the FEA restarts".into());
        }
        Ok(PortStatus::on(attachment, &notes))
    }

    fn attach(
        &mut self,
        FastPath { ports, program, interfaces, .. }: &mut FastPath,
        port: Port<'_>,
        attachment: Attachment,
    ) -> Result<(), String> {
        let (link, kinds) = (&port.0.link, port.stripping_to_switch_off(attachment));
        interfaces
            .list_port(link.index)
            .map_err(|error| format!("the maps do not take it: {error}"))?;

        // Without VLANs nothing is lost by trying the attachment first, and a port that refuses the
        // program is then left alone.
        let carries_vlans = !port.0.uppers.vlans.is_empty();
        if carries_vlans {
            let switched = self.stripping.switch_off(link, kinds);
            switched
                .map_err(|error| format!("it carries VLANs, and must strip their tags: {error}"))?;
        }
        ports.attach(program, link.index, attachment, port.variant(attachment)).map_err(
            |error| {
                if is_occupied(&error) {
                    OCCUPIED.into()
                } else {
                    format!("the driver refuses the program: {error:#}")
                }
            },
        )?;
        if !carries_vlans && let Err(error) = self.stripping.switch_off(link, kinds) {
            tracing::debug!(%error, "cannot switch VLAN stripping off on {}", link.name);
        }
        Ok(())
    }

    /// Looks at what nothing announces. Returns whether the decisions must be made again.
    pub(super) fn poll(&mut self) -> bool {
        self.watch.poll() || self.statuses.iter().any(|(_, status)| status.note == OCCUPIED)
    }
}

fn is_occupied(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref().map(io::Error::kind);
    matches!(kind, Some(io::ErrorKind::ResourceBusy | io::ErrorKind::AlreadyExists))
}
