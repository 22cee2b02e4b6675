//! Attaching the program to ports, and keeping each port's entry as its decisions have it.

use std::collections::BTreeMap;
use std::io;
use std::time::Instant;

use fea_ebpf::port::Flags;

use super::candidate::Candidate;
use super::losses::{Cause, Losses};
use super::settings::XdpSettings;
use crate::cache::KernelCache;
use crate::interfaces::Interfaces;
use crate::kernel::IfIndex;
use crate::kernel::link::{IfName, Link};
use crate::xdp::fast_path::FastPath;
use crate::xdp::tracer::Tracer;
use crate::xdp::{Attachment, Mode};

const OCCUPIED: &str = "somebody else's XDP program is attached";
const NO_TRACER: &str = "lost frames and other namespaces' upper devices go unnoticed";

/// What the fast path does on one interface.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct PortStatus {
    pub attachment: Option<Attachment>,
    /// Why it is off, and what it leaves to the kernel.
    pub note: String,
}

impl PortStatus {
    fn off(note: impl Into<String>) -> Self {
        Self { attachment: None, note: note.into() }
    }

    pub(crate) fn mode(&self) -> Mode {
        match self.attachment {
            Some(Attachment::Native) => Mode::Native,
            Some(Attachment::Generic) => Mode::Generic,
            None => Mode::Off,
        }
    }
}

/// How the program should run on each interface, or why it should not.
#[derive(Default)]
pub(super) struct Decisions {
    candidates: Vec<(Candidate, Result<Attachment, String>)>,
    /// The interfaces that are no candidates.
    excluded: BTreeMap<IfName, PortStatus>,
}

impl Decisions {
    pub(super) fn has_candidates(&self) -> bool {
        !self.candidates.is_empty()
    }

    pub(super) fn need_program(&self) -> bool {
        self.candidates.iter().any(|(_, wanted)| wanted.is_ok())
    }
}

#[derive(Default)]
pub(crate) struct PortManager {
    statuses: BTreeMap<IfName, PortStatus>,
    /// What the last decisions about each port rested on.
    candidates: BTreeMap<IfIndex, Candidate>,
    /// The drivers that refused the program. Asking again may reset the link, so it waits for a change.
    attach_errors: BTreeMap<IfIndex, (Link, Attachment, String)>,
    /// The tracer, or why it cannot be loaded. It is loaded when there first is a candidate.
    tracer: Option<Result<Tracer, String>>,
    losses: Losses,
    /// The ports that have kept refusing frames. XDP sends them none until they change.
    refusing: BTreeMap<IfIndex, Cause>,
}

/// The interface as a candidate, or why it is none.
fn candidate(
    name: &str,
    mode: Mode,
    cache: &KernelCache,
    interfaces: &Interfaces,
) -> Result<Candidate, &'static str> {
    let links = cache.links();
    let link = links.named(name).ok_or("there is no such device")?;
    let is_for_management =
        interfaces.config().interfaces.get(name).is_some_and(|one| one.management);
    match link {
        _ if mode == Mode::Off => Err("switched off"),
        _ if is_for_management => Err("it is for management"),
        Link { mac: None, .. } => Err("it is not Ethernet"),
        Link { controller: Some(_), .. } => Err("it belongs to a bridge or bond"),
        _ => Ok(Candidate {
            link: link.clone(),
            mode,
            conditions: cache
                .conditions()
                .links
                .get(&link.index)
                .cloned()
                .ok_or("not examined yet")?,
            has_ipv4_address: links.has_ipv4_address(link.index),
            uppers: links
                .iter()
                .filter(|upper| upper.kind.parent() == Some(link.index))
                .cloned()
                .collect(),
            traced: None,
        }),
    }
}

impl PortManager {
    pub(crate) fn statuses(&self) -> &BTreeMap<IfName, PortStatus> {
        &self.statuses
    }

    /// Says why lost frames are not counted, if they are not.
    pub(crate) fn warning(&self) -> Option<String> {
        Some(format!("{NO_TRACER}: {}", self.tracer.as_ref()?.as_ref().err()?))
    }

    /// The lost frames, up to this moment.
    pub(crate) fn read_losses(&mut self) -> &mut Losses {
        if let Some(Ok(tracer)) = &self.tracer {
            match tracer.losses() {
                Ok(reading) => self.losses.record(reading, Instant::now()),
                Err(error) => tracing::warn!(%error, "cannot read the counts of lost frames"),
            }
        }
        &mut self.losses
    }

    pub(super) fn forget_failures(&mut self) {
        self.attach_errors.clear();
        self.refusing.clear();
        self.tracer.take_if(|tracer| tracer.is_err());
    }

    pub(super) fn decide(
        &mut self,
        settings: &XdpSettings,
        cache: &KernelCache,
        interfaces: &Interfaces,
    ) -> Decisions {
        let (mut decisions, mut candidates) = (Decisions::default(), Vec::new());
        for name in interfaces.tree().keys() {
            match candidate(name, settings.mode_of(name), cache, interfaces) {
                Ok(candidate) => candidates.push(candidate),
                Err(reason) => {
                    drop(decisions.excluded.insert(name.into(), PortStatus::off(reason)));
                }
            }
        }
        self.trace(&mut candidates);
        self.remember(&candidates);

        let egresses = candidates.iter().filter(|one| one.may_take_redirects()).count();
        for one in candidates {
            let wanted = if interfaces.is_resizing(&one.link.name) && one.must_detach_for_mtu() {
                Err("its MTU is being changed".into())
            } else {
                one.attachment(egresses > usize::from(one.may_take_redirects()))
            };
            decisions.candidates.push((one, wanted));
        }
        decisions
    }

    /// Loads the tracer, unless that has been tried.
    pub(super) fn load_tracer(&mut self) -> Option<&mut Tracer> {
        let load = || {
            let loaded = Tracer::load().map_err(|error| format!("{error:#}"));
            loaded.inspect_err(|error| tracing::warn!("{NO_TRACER}: {error}"))
        };
        self.tracer.get_or_insert_with(load).as_mut().ok()
    }

    /// Has the tracer look at each candidate.
    fn trace(&mut self, candidates: &mut [Candidate]) {
        self.tracer.take_if(|_| candidates.is_empty());
        for one in candidates {
            one.traced = self.load_tracer().and_then(|tracer| tracer.inspect(one.link.index));
        }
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

    pub(super) fn is_candidate(&self, index: IfIndex) -> bool {
        self.candidates.contains_key(&index)
    }

    /// Carries the decisions out. `fast_path` is the reason why there is none, if there is none.
    /// `common` has the flags that are the same on every port.
    pub(super) fn apply(
        &mut self,
        decisions: Decisions,
        mut fast_path: Result<&mut FastPath, &str>,
        common: Flags,
        is_retained: bool,
    ) {
        let mut statuses = decisions.excluded;
        for (one, wanted) in decisions.candidates {
            let running = match &mut fast_path {
                Ok(fast_path) => {
                    self.run_on(fast_path, &one, wanted.as_ref().ok().copied(), common).and(wanted)
                }
                Err(reason) => wanted.and(Err((*reason).to_owned())),
            };
            let status = running.map_or_else(PortStatus::off, |attachment| {
                self.status(&one, attachment, is_retained)
            });
            statuses.insert(one.link.name, status);
        }

        for (name, status) in
            statuses.iter().filter(|(name, now)| self.statuses.get(*name) != Some(now))
        {
            let separator = if status.note.is_empty() { "" } else { ": " };
            tracing::info!("XDP on {name} is {}{separator}{}", status.mode(), status.note);
        }
        self.statuses = statuses;
    }

    fn status(&self, one: &Candidate, attachment: Attachment, is_retained: bool) -> PortStatus {
        let mut notes = one.notes(attachment);
        notes.extend(self.refusing.get(&one.link.index).map(|cause| {
            format!(
                "it has kept refusing frames ({cause}), so the kernel forwards what leaves by it"
            )
        }));
        if is_retained && attachment == Attachment::Native && one.restart_resets_link() {
            notes.push("its driver resets the link when the FEA restarts".into());
        }
        PortStatus { attachment: Some(attachment), note: notes.join("; ") }
    }

    /// Writes a candidate's port, and attaches or detaches the program.
    fn run_on(
        &mut self,
        FastPath { ports, program, .. }: &mut FastPath,
        one: &Candidate,
        wanted: Option<Attachment>,
        common: Flags,
    ) -> Result<(), String> {
        let index = one.link.index;
        let port = |attachment| {
            let mut port = one.port(attachment, self.refusing.contains_key(&index));
            port.flags |= common;
            port
        };

        ports.admit(index).ok_or("there are too many interfaces")?;
        if ports.attachment(index) != wanted {
            ports.detach(index);
        }
        // Many drivers send redirected frames only once they have the program.
        ports.write(port(ports.attachment(index)));

        let earlier = self.attach_errors.remove(&index);
        let Some(wanted) = wanted else { return Ok(()) };
        let reason = match earlier.filter(|(link, tried, _)| *link == one.link && *tried == wanted)
        {
            Some((.., reason)) => reason,
            None => match ports.attach(program, index, wanted) {
                Ok(()) => {
                    ports.write(port(Some(wanted)));
                    return Ok(());
                }
                Err(error) if is_occupied(&error) => return Err(OCCUPIED.to_owned()),
                Err(error) => format!("the driver refuses the program: {error}"),
            },
        };
        self.attach_errors.insert(index, (one.link.clone(), wanted, reason.clone()));
        Err(reason)
    }

    /// Looks at what nothing announces. Returns whether the decisions must be made again.
    pub(super) fn poll(&mut self) -> bool {
        let refusing = self.read_losses().take_refusing();
        let has_refusals = !refusing.is_empty();
        for (index, cause) in refusing {
            if let Some(one) = self.candidates.get(&index)
                && self.refusing.insert(index, cause).is_none()
            {
                tracing::warn!(%cause, "{} keeps refusing frames, so XDP sends it no more", one.link.name);
            }
        }

        let is_trace_outdated = match &mut self.tracer {
            Some(Ok(tracer)) => {
                self.candidates.iter().any(|(&index, one)| tracer.inspect(index) != one.traced)
            }
            _ => false,
        };
        has_refusals
            || is_trace_outdated
            || self.statuses.values().any(|status| status.note == OCCUPIED)
    }
}

fn is_occupied(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::ResourceBusy | io::ErrorKind::AlreadyExists)
}
