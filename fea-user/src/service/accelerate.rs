//! Deciding where the fast path runs and what it may do there.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Instant;

use fea_ebpf::port::Flags;

use super::{Phase, Service};
use crate::kernel::state::{IfName, Link};
use crate::kernel::{ByVersion, IfIndex, TableId, Version};
use crate::xdp::candidate::{Candidate, must_detach_for_mtu};
use crate::xdp::losses::{Cause, Losses};
use crate::xdp::ports::Attachment;
use crate::xdp::tracer::Tracer;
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
    /// What the last decisions about each port rested on.
    candidates: BTreeMap<IfIndex, Candidate>,
    /// The tracer, or why it cannot be loaded. It is loaded when there first is a candidate.
    pub tracer: Option<Result<Tracer, String>>,
    pub losses: Losses,
    /// The ports that have kept refusing frames. XDP sends them none until they change.
    refusing: BTreeMap<IfIndex, Cause>,
    /// The ports whose MTU is being changed, and which must not have the program meanwhile.
    pub changing_mtu: BTreeSet<IfName>,
}

impl Acceleration {
    pub(super) fn forget_failures(&mut self) {
        (self.unavailable, self.cannot_pin) = (None, false);
        self.refusals.clear();
        self.refusing.clear();
        self.tracer.take_if(|tracer| tracer.is_err());
    }

    pub(super) fn read_losses(&mut self) {
        if let Some(Ok(tracer)) = &self.tracer {
            match tracer.losses() {
                Ok(reading) => self.losses.record(reading, Instant::now()),
                Err(error) => tracing::warn!(%error, "cannot read the counts of lost frames"),
            }
        }
    }

    /// Has the tracer look at each candidate.
    fn trace(&mut self, candidates: &mut [Candidate]) {
        let load = || {
            let loaded = Tracer::load().map_err(|error| format!("{error:#}"));
            loaded.inspect_err(|error| tracing::warn!("{NO_TRACER}: {error}"))
        };
        for one in candidates {
            if let Ok(tracer) = self.tracer.get_or_insert_with(load) {
                one.traced = tracer.inspect(one.link.index);
            }
        }
    }

    /// Whether the tracer now sees something else of a port than the last decisions rested on.
    fn is_trace_outdated(&mut self) -> bool {
        let Some(Ok(tracer)) = &mut self.tracer else { return false };
        self.candidates.iter().any(|(&index, one)| tracer.inspect(index) != one.traced)
    }

    /// Gives each port that has changed another chance to take frames.
    fn remember(&mut self, candidates: &[Candidate]) {
        for one in candidates.iter().filter(|one| self.candidates.get(&one.link.index) != Some(one))
        {
            self.refusing.remove(&one.link.index);
            self.losses.excuse(one.link.index);
        }
        self.candidates = candidates.iter().map(|one| (one.link.index, one.clone())).collect();
        self.refusing.retain(|index, _| self.candidates.contains_key(index));
        self.losses.retain(|index| self.candidates.contains_key(&index));
    }
}

impl Service {
    /// The interface as a candidate, or why it is none.
    fn candidate(&self, name: &str) -> Result<Candidate, &'static str> {
        let mode = self.settings.applied.mode_of(name);
        let link = self.links.named(name).ok_or("there is no such device")?;
        let conditions = self.conditions.links.get(&link.index).cloned();
        let uppers = self.links.iter().filter(|upper| upper.kind.parent() == Some(link.index));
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
                has_ipv4_address: self
                    .links
                    .addresses(link.index)
                    .iter()
                    .any(|own| own.local.is_ipv4()),
                uppers: uppers.cloned().collect(),
                traced: None,
            }),
        }
    }

    /// How the program should run on a candidate, or why it should not.
    fn wanted(&self, one: &Candidate, all: &[Candidate]) -> Result<Attachment, String> {
        if self.acceleration.changing_mtu.contains(&one.link.name) {
            return Err("its MTU is being changed".into());
        }
        let mut others = all.iter().filter(|other| other.link.index != one.link.index);
        one.attachment(others.any(Candidate::may_take_redirects))
    }

    /// Takes the program off those of these interfaces whose driver might refuse a new MTU.
    pub(super) fn make_way_for_mtu(&mut self, interfaces: &BTreeSet<IfName>) {
        for link in interfaces.iter().filter_map(|name| self.links.named(name)) {
            let driver = self.conditions.links.get(&link.index).map(|one| one.driver.as_str());
            if driver.is_some_and(|driver| !must_detach_for_mtu(driver)) {
                continue;
            }
            self.acceleration.changing_mtu.insert(link.name.clone());
            if let Some(fast_path) = &mut self.fast_path {
                fast_path.ports.detach(link.index);
            }
            if let Some(pins) = &self.inherited_pins {
                pins.detach(link.index);
            }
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
            .or_else(|| self.due.lost_events.then(|| LOST_EVENTS.to_owned()))
            .or_else(|| {
                (table != TableId::MAIN).then(|| "our routes are not in the main table".to_owned())
            })
            .or_else(|| {
                (missing > 0)
                    .then(|| "the maps have no room for all routes; raise max-routes".to_owned())
            })
            .or_else(|| (!filled || ending).then(|| FILLING.to_owned()))
    }

    /// The flags that are the same on every port.
    fn common_flags(&self) -> Flags {
        let standing_down = &self.acceleration.standing_down;
        let flags = [
            (Flags::STAND_DOWN4, standing_down[Version::V4].is_some()),
            (Flags::STAND_DOWN6, standing_down[Version::V6].is_some()),
            (Flags::HASH_PORTS4, self.conditions.hash_ports[Version::V4]),
            (Flags::HASH_PORTS6, self.conditions.hash_ports[Version::V6]),
            (Flags::REASSEMBLE4, self.conditions.reassembles[Version::V4]),
            (Flags::REASSEMBLE6, self.conditions.reassembles[Version::V6]),
            (Flags::TRIE_ONLY, self.settings.applied.trie_only),
        ];
        flags.into_iter().filter(|flag| flag.1).map(|flag| flag.0).collect()
    }

    fn status_of(&self, one: &Candidate, attachment: Attachment) -> PortStatus {
        let mut notes = one.notes(attachment);
        notes.extend(self.acceleration.refusing.get(&one.link.index).map(|cause| {
            format!(
                "it has kept refusing frames ({cause}), so the kernel forwards what leaves by it"
            )
        }));
        let is_retained = self.settings.families.0.iter().any(|family| family.retain_on_shutdown);
        if is_retained && attachment == Attachment::Native && one.restart_resets_link() {
            notes.push("its driver resets the link when the FEA restarts".into());
        }
        PortStatus { attachment: Some(attachment), note: notes.join("; ") }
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
        self.acceleration.trace(&mut candidates);
        self.acceleration.remember(&candidates);
        let wanted: Vec<_> = candidates.iter().map(|one| self.wanted(one, &candidates)).collect();
        if candidates.is_empty() {
            self.unload();
            self.acceleration.tracer = None;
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
            let status = match self.run_on(one, wanted.as_ref().ok().copied()).and(wanted) {
                Ok(attachment) => self.status_of(one, attachment),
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
        let (index, common) = (one.link.index, self.common_flags());
        let Acceleration { unavailable, refusals, refusing, .. } = &mut self.acceleration;
        let Some(FastPath { ports, program, .. }) = &mut self.fast_path else {
            return unavailable.clone().filter(|_| wanted.is_some()).map_or(Ok(()), Err);
        };
        let port = |attachment| {
            let mut port = one.port(attachment, refusing.contains_key(&index));
            port.flags |= common;
            port
        };

        ports.admit(index).ok_or("there are too many interfaces")?;
        if ports.attachment(index) != wanted {
            ports.detach(index);
        }
        // Many drivers send redirected frames only once they have the program.
        ports.write(port(ports.attachment(index)));

        refusals.retain(|&other, (link, mode, _)| {
            other != index || (*link == one.link && Some(*mode) == wanted)
        });
        if let Some((_, _, reason)) = refusals.get(&index) {
            return Err(reason.clone());
        }
        let Some(wanted) = wanted else { return Ok(()) };
        ports.attach(program, index, wanted).map_err(|error| {
            if matches!(error.kind(), io::ErrorKind::ResourceBusy | io::ErrorKind::AlreadyExists) {
                return OCCUPIED.to_owned();
            }
            let reason = format!("the driver refuses the program: {error}");
            refusals.insert(index, (one.link.clone(), wanted, reason.clone()));
            reason
        })?;
        ports.write(port(Some(wanted)));
        Ok(())
    }

    /// The periodic part of the work.
    pub(super) fn tend_fast_path(&mut self) {
        self.acceleration.read_losses();
        let refusing = self.acceleration.losses.take_refusing();
        let has_new_refusals = !refusing.is_empty();
        for (index, cause) in refusing {
            if self.acceleration.refusing.insert(index, cause).is_none()
                && let Some(link) = self.links.get(index)
            {
                tracing::warn!(%cause, "{} keeps refusing frames, so XDP sends it no more", link.name);
            }
        }

        // Nothing announces that another program has left an interface, or what the tracer sees.
        let is_occupied = self.acceleration.ports.values().any(|status| status.note == OCCUPIED);
        if has_new_refusals || is_occupied || self.acceleration.is_trace_outdated() {
            self.update_ports();
        }
        // While a survey is overdue its thread is stuck, and more jobs would only pile up.
        if !self.due.surveying {
            self.wake_all_hops();
        }
    }
}

const FILLING: &str = "the maps are being filled";
const LOST_EVENTS: &str =
    "some of the kernel's notifications were lost, and its state is being read again";
const OCCUPIED: &str = "somebody else's XDP program is attached";
pub(super) const NO_TRACER: &str = "lost frames and other namespaces' upper devices go unnoticed";

impl PortStatus {
    pub(super) fn mode(&self) -> Mode {
        match self.attachment {
            Some(Attachment::Native) => Mode::Native,
            Some(Attachment::Generic) => Mode::Generic,
            None => Mode::Off,
        }
    }
}
