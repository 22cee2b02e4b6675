//! What the fast path does on each interface, for `show xdp` and the log.

use std::collections::BTreeMap;

use crate::kernel::link::IfName;
use crate::xdp::{Attachment, Mode};

/// With more changes at once, the log has only these and the number of the others.
const MOST_LOGGED: usize = 64;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct PortStatus {
    /// How the program runs on it, or on a port that it stands on.
    pub attachment: Option<Attachment>,
    /// Why it is off, and what it leaves to the kernel.
    pub note: String,
}

impl PortStatus {
    pub(super) fn on(attachment: Attachment, notes: &[String]) -> Self {
        Self { attachment: Some(attachment), note: notes.join("; ") }
    }

    pub(super) fn off(note: impl Into<String>) -> Self {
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

#[derive(Default)]
pub(crate) struct Statuses(BTreeMap<IfName, PortStatus>);

impl Statuses {
    /// Begins with the interfaces that are off for these reasons.
    pub(super) fn excluded(reasons: &BTreeMap<IfName, String>) -> Self {
        Self(reasons.iter().map(|(name, reason)| (name.clone(), PortStatus::off(reason))).collect())
    }

    pub(super) fn insert(&mut self, name: IfName, status: PortStatus) {
        self.0.insert(name, status);
    }

    pub(crate) fn get(&self, name: &str) -> Option<&PortStatus> {
        self.0.get(name)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&IfName, &PortStatus)> {
        self.0.iter()
    }

    /// Takes the `new` statuses, and logs those that have changed.
    pub(super) fn replace(&mut self, new: Self) {
        let mut changed = new.iter().filter(|&(name, status)| self.get(name) != Some(status));
        for (name, status) in changed.by_ref().take(MOST_LOGGED) {
            let separator = if status.note.is_empty() { "" } else { ": " };
            tracing::info!("XDP on {name} is {}{separator}{}", status.mode(), status.note);
        }
        if let more @ 1.. = changed.count() {
            tracing::info!("XDP has changed on {more} more interfaces, which \"show xdp\" lists");
        }
        *self = new;
    }
}
