//! Deciding where the fast path runs and what it may do there.

use std::collections::BTreeMap;
use std::io;

use fea_ebpf::MacBits;
use fea_ebpf::port::{Flags, Port};

use super::{Phase, Service};
use crate::kernel::conditions::{Features, LinkConditions, ReversePath};
use crate::kernel::state::{IfName, Link, LinkKind};
use crate::kernel::{ByVersion, IfIndex, TableId, Version};
use crate::xdp::ports::Attachment;
use crate::xdp::{FastPath, Mode, Pins};

/// What the fast path does on one interface.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct PortStatus {
    pub attachment: Option<Attachment>,
    /// Why it is off, and what it leaves to the kernel.
    pub note: String,
}

#[derive(Default)]
pub(super) struct Acceleration {
    pub ports: BTreeMap<IfName, PortStatus>,
    pub standing_down: ByVersion<Option<String>>,
    /// Why the program cannot be loaded. The next change of settings tries again.
    pub unavailable: Option<String>,
    cannot_pin: bool,
    /// Drivers that refused the program. Asking again may reset the link, so it waits for a change.
    refusals: BTreeMap<IfIndex, (Link, Attachment, String)>,
}

impl Acceleration {
    pub(super) fn forget_failures(&mut self) {
        (self.unavailable, self.cannot_pin) = (None, false);
        self.refusals.clear();
    }
}

/// An interface that the fast path could use.
struct Candidate {
    link: Link,
    mode: Mode,
    conditions: LinkConditions,
}

impl Candidate {
    /// The kernel reports what a veth's peer does, unless the operator has vouched for it.
    fn takes_redirects(&self) -> bool {
        let vouched =
            self.mode == Mode::Native && (self.is_veth() || self.conditions.features.is_none());
        vouched || self.conditions.features.is_some_and(Features::takes_redirects)
    }

    fn is_veth(&self) -> bool {
        self.link.kind == LinkKind::Veth
    }
}

impl Service {
    /// The interface as a candidate, or why it is none.
    fn candidate(&self, name: &str) -> Result<Candidate, &'static str> {
        let mode = self.settings.applied.mode_of(name);
        let link = self.links.named(name).ok_or("there is no such device")?;
        let conditions = self.conditions.links.get(&link.index).copied();
        match (mode, link) {
            (Mode::Off, _) => Err("switched off"),
            _ if self.config.interfaces.get(name).is_some_and(|one| one.management) => {
                Err("it is for management")
            }
            (_, Link { mac: None, .. }) => Err("it is not Ethernet"),
            (_, Link { controller: Some(_), .. }) => Err("it belongs to a bridge or bond"),
            _ => Ok(Candidate {
                link: link.clone(),
                mode,
                conditions: conditions.ok_or("not examined yet")?,
            }),
        }
    }

    /// How the program should run on a candidate, or why it should not.
    fn wanted(&self, one: &Candidate, all: &[Candidate]) -> Result<Attachment, &'static str> {
        let carries_vlans = self.links.iter().any(
            |upper| matches!(upper.kind, LinkKind::Vlan { parent, .. } if parent == one.link.index),
        );
        let others = || all.iter().filter(|other| other.link.index != one.link.index);
        match (one.mode, one.conditions.features) {
            // The driver may strip a tag before the program sees the frame.
            _ if carries_vlans => Err("it carries VLANs"),
            (Mode::Generic, _) => Ok(Attachment::Generic),
            (Mode::Auto, None) => {
                Err("the kernel is too old to tell what the driver can do; set the mode")
            }
            (_, Some(features)) if !features.can_redirect() => Err("the driver has no native XDP"),
            // The program costs a veth its segmentation offload, which needs something in return.
            (Mode::Auto, _) if one.is_veth() && !others().any(Candidate::takes_redirects) => Err(
                "no other interface takes redirected frames; a veth does when its peer has GRO on",
            ),
            _ => Ok(Attachment::Native),
        }
    }

    fn reason_to_stand_down(&self, version: Version) -> Option<String> {
        let fast_path = self.fast_path.as_ref()?;
        let (table, filled, missing) = match version {
            Version::V4 => (self.v4.fib.table(), fast_path.v4.filled, fast_path.v4.missing()),
            Version::V6 => (self.v6.fib.table(), fast_path.v6.filled, fast_path.v6.missing()),
        };
        // A family that is not retained is about to lose its routes.
        let ending =
            self.phase == Phase::Stopped && !self.settings.families[version].retain_on_shutdown;
        let firewall = self.conditions.firewall[version]
            .clone()
            .filter(|_| !self.settings.applied.bypass_netfilter);
        firewall
            .or_else(|| self.conditions.detour[version].clone())
            .or_else(|| {
                (table != TableId::MAIN).then(|| "our routes are not in the main table".to_owned())
            })
            .or_else(|| {
                (missing > 0)
                    .then(|| "the maps have no room for all routes; raise max-routes".to_owned())
            })
            .or_else(|| (!filled || ending).then(|| FILLING.to_owned()))
    }

    fn describe(&self, one: &Candidate, attachment: Option<Attachment>) -> Port {
        let LinkConditions { forwarding, reverse_path, mtu6, .. } = one.conditions;
        let standing_down = &self.acceleration.standing_down;
        let flags = [
            (Flags::FORWARD4, forwarding[Version::V4]),
            (Flags::FORWARD6, forwarding[Version::V6]),
            (Flags::STAND_DOWN4, standing_down[Version::V4].is_some()),
            (Flags::STAND_DOWN6, standing_down[Version::V6].is_some()),
            (Flags::HASH_PORTS4, self.conditions.hash_ports[Version::V4]),
            (Flags::HASH_PORTS6, self.conditions.hash_ports[Version::V6]),
            (Flags::SOURCE_NEEDS_ROUTE, reverse_path != ReversePath::Off),
            (Flags::SOURCE_NEEDS_THIS_PORT, reverse_path == ReversePath::Strict),
            (Flags::UNFINISHED_CHECKSUMS, one.mode == Mode::Auto && one.is_veth()),
            (Flags::TRIE_ONLY, self.settings.applied.trie_only),
            (Flags::GENERIC, attachment == Some(Attachment::Generic)),
            (Flags::UP, one.link.is_up() && one.link.has_carrier()),
            (Flags::TAKES_REDIRECTS, one.takes_redirects()),
        ];
        let narrow = |mtu: u32| u16::try_from(mtu).unwrap_or(u16::MAX);
        Port {
            ifindex: one.link.index.0,
            mtu4: narrow(one.link.mtu),
            mtu6: narrow(mtu6.min(one.link.mtu)),
            mac: MacBits::from_octets(one.link.mac.unwrap_or_default().0),
            flags: flags.into_iter().filter(|flag| flag.1).map(|flag| flag.0).collect(),
        }
    }

    /// Brings attachments, ports and adjacencies in line with everything that they depend on.
    pub(super) fn update_ports(&mut self) {
        if !self.phase.has_started() {
            return;
        }
        let mut statuses = BTreeMap::new();
        let mut candidates = Vec::new();
        for name in self.tree.keys() {
            match self.candidate(name) {
                Ok(candidate) => candidates.push(candidate),
                Err(reason) => drop(
                    statuses
                        .insert(name.into(), PortStatus { attachment: None, note: reason.into() }),
                ),
            }
        }
        let wanted: Vec<_> = candidates.iter().map(|one| self.wanted(one, &candidates)).collect();
        if candidates.is_empty() {
            self.unload();
        } else if wanted.iter().any(Result::is_ok) {
            self.load_fast_path();
        }
        self.update_standing();
        if let Some(fast_path) = &mut self.fast_path {
            fast_path.ports.retain(|index| candidates.iter().any(|one| one.link.index == index));
        }
        // No adjacency may still name a slot that another port is about to get.
        self.resolve_all_hops();
        for (one, wanted) in candidates.iter().zip(wanted) {
            let running =
                self.run_on(one, wanted.ok()).and_then(|()| wanted.map_err(str::to_owned));
            let status = match running {
                Ok(attachment) if !one.conditions.forwarding.0.contains(&true) => {
                    PortStatus { attachment: Some(attachment), note: NO_FORWARDING.into() }
                }
                Ok(attachment) if one.takes_redirects() || attachment == Attachment::Generic => {
                    PortStatus { attachment: Some(attachment), note: String::new() }
                }
                Ok(attachment) => {
                    PortStatus { attachment: Some(attachment), note: NO_REDIRECTS.into() }
                }
                Err(note) => PortStatus { attachment: None, note },
            };
            statuses.insert(one.link.name.clone(), status);
        }
        self.resolve_all_hops();
        for (name, status) in
            statuses.iter().filter(|(name, now)| self.acceleration.ports.get(*name) != Some(now))
        {
            let separator = if status.note.is_empty() { "" } else { ": " };
            tracing::info!("XDP on {name} is {}{separator}{}", status.mode(), status.note);
        }
        self.acceleration.ports = statuses;
        self.update_pins();
    }

    fn load_fast_path(&mut self) {
        if self.fast_path.is_some() || self.acceleration.unavailable.is_some() {
            return;
        }
        match FastPath::load() {
            Ok(fast_path) => self.install(fast_path, None),
            Err(error) => {
                tracing::warn!("the kernel forwards everything: {error:#}");
                self.acceleration.unavailable = Some(format!("{error:#}"));
            }
        }
    }

    /// Takes on a program, in the place of the one that an earlier run has pinned if there is one.
    pub(super) fn install(&mut self, mut fast_path: FastPath, pins: Option<Pins>) {
        fast_path.set_local_sources(self.v4.fib.local_prefixes());
        self.v4.fib.refill_xdp(fast_path.v4.prefixes().keys());
        self.v6.fib.refill_xdp(fast_path.v6.prefixes().keys());
        if let Some(pins) = pins {
            fast_path.take_over(pins);
            fast_path.v4.filled &= self.settings.families[Version::V4].retain_on_startup;
            fast_path.v6.filled &= self.settings.families[Version::V6].retain_on_startup;
        }
        self.fast_path = Some(fast_path);
    }

    pub(super) fn unload(&mut self) {
        if let Some(fast_path) = self.fast_path.take() {
            fast_path.remove();
        }
    }

    fn update_pins(&mut self) {
        let Some(fast_path) = &mut self.fast_path else { return };
        if self.acceleration.cannot_pin
            || !self.settings.families.0.iter().any(|one| one.retain_on_shutdown)
        {
            fast_path.unpin();
        } else if let Err(error) = fast_path.pin() {
            tracing::warn!(
                "cannot pin the XDP program, so the kernel forwards while the FEA is gone: {error:#}"
            );
            self.acceleration.cannot_pin = true;
            self.update_ports();
        }
    }

    fn update_standing(&mut self) {
        for version in Version::BOTH {
            let now = self.reason_to_stand_down(version);
            let before =
                std::mem::replace(&mut self.acceleration.standing_down[version], now.clone());
            match (
                before.filter(|reason| reason != FILLING),
                now.filter(|reason| reason != FILLING),
            ) {
                (before, Some(now)) if before.as_ref() != Some(&now) => {
                    tracing::warn!("the {version} fast path stands down: {now}");
                }
                (Some(_), None) => tracing::info!("the {version} fast path resumes"),
                _ => {}
            }
        }
    }

    /// Writes a candidate's port, and attaches or detaches the program.
    fn run_on(&mut self, one: &Candidate, wanted: Option<Attachment>) -> Result<(), String> {
        let (index, port) = (one.link.index, self.describe(one, wanted));
        let Some(FastPath { ports, program, .. }) = &mut self.fast_path else {
            return self
                .acceleration
                .unavailable
                .clone()
                .filter(|_| wanted.is_some())
                .map_or(Ok(()), Err);
        };
        ports.admit(index).ok_or("there are too many interfaces")?;
        if ports.attachment(index) != wanted {
            // The old attachment must not see the new one's flags.
            drop(ports.attach(program, index, None));
        }
        ports.write(port);
        let refusals = &mut self.acceleration.refusals;
        refusals.retain(|&other, (link, mode, _)| {
            other != index || (*link == one.link && Some(*mode) == wanted)
        });
        if let Some((_, _, reason)) = refusals.get(&index) {
            return Err(reason.clone());
        }
        ports.attach(program, index, wanted).map_err(|error| {
            if matches!(error.kind(), io::ErrorKind::ResourceBusy | io::ErrorKind::AlreadyExists) {
                return OCCUPIED.to_owned();
            }
            let reason = format!("the driver refuses the program: {error}");
            refusals.extend(wanted.map(|mode| (index, (one.link.clone(), mode, reason.clone()))));
            reason
        })
    }

    /// The periodic part of the work.
    pub(super) fn tend_fast_path(&mut self) {
        // Nothing announces that another program has left an interface.
        if self.acceleration.ports.values().any(|status| status.note == OCCUPIED) {
            self.update_ports();
        }
        // While a survey is overdue the keeper is stuck, and more jobs would only pile up.
        if !self.due.surveying {
            self.wake_all_hops();
        }
    }
}

const FILLING: &str = "the maps are being filled";
const NO_FORWARDING: &str = "forwarding is off; set \"fea unicast-forwarding4\" or 6";
const OCCUPIED: &str = "somebody else's XDP program is attached";
const NO_REDIRECTS: &str =
    "it takes no redirected frames, so the kernel forwards what leaves by it";

impl PortStatus {
    pub(super) fn mode(&self) -> Mode {
        match self.attachment {
            Some(Attachment::Native) => Mode::Native,
            Some(Attachment::Generic) => Mode::Generic,
            None => Mode::Off,
        }
    }
}
