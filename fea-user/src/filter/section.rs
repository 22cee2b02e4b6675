//! A run of compiled rules, such as one base chain with all that it jumps to.

use std::sync::Arc;

use super::condition::{Condition, Subject};
use super::translation::Tracking;

/// A rule, or a base chain for its policy. No other in the namespace has had these handles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RuleId {
    pub table: u64,
    pub handle: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Action {
    Continue,
    /// Go on at this later entry, or behind the section if that is its length.
    SkipTo(usize),
    /// Do what routing has decided.
    Accept,
    Drop,
    /// Leave the packet to the kernel.
    PassUp(Tracking),
    /// Leave the packet to the kernel, since a later entry needs something that it lacks.
    Doubt,
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub conditions: Vec<Condition>,
    pub action: Action,
    /// The rule that a packet which matches is counted for.
    pub counter: Option<RuleId>,
    /// What it stands for, in the words that `show forwarding` prints.
    pub origin: Arc<str>,
}

impl Entry {
    pub(super) fn new(
        conditions: Vec<Condition>,
        action: Action,
        origin: impl Into<Arc<str>>,
    ) -> Self {
        Self { conditions, action, counter: None, origin: origin.into() }
    }

    pub(super) fn pass_up(conditions: Vec<Condition>, origin: impl Into<Arc<str>>) -> Self {
        Self::new(conditions, Action::PassUp(Tracking::None), origin)
    }

    /// Whether a packet can get here and match, and whether that would change anything.
    fn matters(&self) -> bool {
        let is_impossible = |condition: &Condition| {
            condition.subject == Subject::Unknown || condition.constant_value() == Some(false)
        };
        (self.action != Action::Continue || self.counter.is_some())
            && !self.conditions.iter().any(is_impossible)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Section(pub Vec<Entry>);

impl Section {
    pub(super) fn push(&mut self, entry: Entry) {
        self.0.push(entry);
    }

    pub(super) fn append(&mut self, other: Self) {
        let start = self.0.len();
        self.0.extend(other.0.into_iter().map(|entry| match entry.action {
            Action::SkipTo(target) => Entry { action: Action::SkipTo(start + target), ..entry },
            _ => entry,
        }));
    }

    pub(super) fn has(&self, is_wanted: impl Fn(&Action) -> bool) -> bool {
        self.0.iter().any(|entry| is_wanted(&entry.action))
    }

    /// A copy that only sends packets to the kernel. It neither drops nor counts.
    pub(super) fn passing_up_only(&self) -> Self {
        let harmless = |entry: &Entry| match entry.action {
            Action::Drop => Action::SkipTo(self.0.len()),
            ref other => other.clone(),
        };
        let copy =
            |entry: &Entry| Entry { action: harmless(entry), counter: None, ..entry.clone() };
        Self(self.0.iter().map(copy).collect())
    }

    /// Leaves out the entries and the conditions that cannot matter.
    pub(super) fn pruned(self) -> Self {
        let mut kept = 0;
        let mut count = |entry: &Entry| {
            kept += usize::from(entry.matters());
            kept
        };
        let new_index: Vec<_> = [0].into_iter().chain(self.0.iter().map(&mut count)).collect();

        let mut entries: Vec<_> = self.0.into_iter().filter(Entry::matters).collect();
        for index in (0..entries.len()).rev() {
            entries[index].conditions.retain(|condition| condition.constant_value().is_none());
            if let Action::SkipTo(old) = entries[index].action {
                let is_last_word = |next: &Entry| {
                    next.action == Action::Accept
                        && next.conditions.is_empty()
                        && next.counter.is_none()
                };
                entries[index].action = match entries.get(new_index[old]) {
                    Some(next) if is_last_word(next) => Action::Accept,
                    _ => Action::SkipTo(new_index[old]),
                };
            }
        }
        Self(entries)
    }
}
