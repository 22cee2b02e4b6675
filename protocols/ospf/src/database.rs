//! The link-state database, for all flooding scopes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use kit::{Timer, Version};

use crate::ids::InterfaceId;
use crate::wire::{
    AreaId, Body, Function, LinkStateId, LsType, Lsa, LsaHeader, LsaId, MAX_AGE, RouterId,
};

/// The most LSAs that are taken from other routers.
pub(crate) const MAX_LSAS: usize = 500_000;
/// The age at which we originate an LSA again.
pub(crate) const LS_REFRESH_TIME: u16 = 1800;
/// The database is searched for old LSAs at most this often.
const AGING_GRANULARITY: Duration = Duration::from_secs(5);

/// How far an LSA is flooded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Scope {
    Link(InterfaceId),
    Area(AreaId),
    As,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key {
    pub scope: Scope,
    pub lsa: LsaId,
}

/// How an instance came into the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Originated,
    Flooded,
    Requested,
}

pub(crate) struct Entry {
    /// Its age is the one that it had when it was installed.
    lsa: Lsa,
    pub installed: Instant,
    pub source: Source,
}

impl Entry {
    fn age(&self, now: Instant) -> u16 {
        let elapsed = u16::try_from((now - self.installed).as_secs()).unwrap_or(MAX_AGE);
        self.lsa.age.saturating_add(elapsed).min(MAX_AGE)
    }

    /// The LSA at its present age.
    pub(crate) fn lsa(&self, now: Instant) -> Lsa {
        self.lsa.aged(self.age(now))
    }

    pub(crate) fn header(&self, now: Instant) -> LsaHeader {
        LsaHeader { age: self.age(now), ..self.lsa.header() }
    }

    pub(crate) fn is_flushed(&self) -> bool {
        self.lsa.age >= MAX_AGE
    }

    /// The contents, unless the LSA has been flushed.
    pub(crate) fn contents(&self) -> Option<(u8, &[u8])> {
        (!self.is_flushed()).then(|| self.lsa.contents())
    }

    /// The body, unless the LSA has been flushed or has an unknown function.
    pub(crate) fn body(&self) -> Option<Body> {
        self.contents().and_then(|_| self.lsa.body())
    }

    /// When the LSA has to be refreshed if it is ours, or else flushed.
    fn due(&self) -> Option<Instant> {
        let limit = if self.source == Source::Originated { LS_REFRESH_TIME } else { MAX_AGE };
        let left = Duration::from_secs(limit.saturating_sub(self.lsa.age).into());
        (!self.is_flushed()).then_some(self.installed + left)
    }
}

/// An LSA whose contents have changed, with what it was before.
pub(crate) struct Change {
    pub key: Key,
    pub old: Option<Entry>,
}

pub(crate) struct Database {
    version: Version,
    entries: BTreeMap<Key, Entry>,
    /// The LSAs at `MaxAge`, which stay until every neighbour has acknowledged them.
    pub flushed: BTreeSet<Key>,
    pub changes: Vec<Change>,
    pub aging: Timer,
}

impl Database {
    pub(crate) fn new(version: Version) -> Self {
        let (entries, flushed, changes, aging) = Default::default();
        Self { version, entries, flushed, changes, aging }
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn get(&self, key: &Key) -> Option<&Entry> {
        self.entries.get(key)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Key, &Entry)> {
        self.entries.iter()
    }

    fn between(
        &self,
        scope: Scope,
        types: [LsType; 2],
        routers: [RouterId; 2],
    ) -> impl Iterator<Item = (&Key, &Entry)> {
        let key = |end: usize, id| Key {
            scope,
            lsa: LsaId { ls_type: types[end], router: routers[end], id: LinkStateId(id) },
        };
        self.entries.range(key(0, 0)..=key(1, u32::MAX))
    }

    pub(crate) fn in_scope(&self, scope: Scope) -> impl Iterator<Item = (&Key, &Entry)> {
        self.between(scope, [0, u16::MAX].map(LsType), [0, u32::MAX].map(RouterId))
    }

    /// The current LSAs of one function, from one router or from all.
    pub(crate) fn bodies(
        &self,
        scope: Scope,
        function: Function,
        from: Option<RouterId>,
    ) -> impl Iterator<Item = (LsaId, Body)> {
        let routers = from.map_or([0, u32::MAX].map(RouterId), |router| [router; 2]);
        let entries = self.between(scope, [function.ls_type(self.version); 2], routers);
        entries.filter_map(|(key, entry)| Some((key.lsa, entry.body()?)))
    }

    /// Installs an instance (section 13.2). Returns whether its contents are new.
    pub(crate) fn install(&mut self, key: Key, lsa: &Lsa, source: Source, now: Instant) -> bool {
        let entry = Entry { lsa: lsa.clone(), installed: now, source };
        if let Some(due) = entry.due() {
            self.aging.no_later_than(due);
            self.flushed.remove(&key);
        } else {
            self.flushed.insert(key);
        }
        let contents = (!entry.is_flushed()).then(|| lsa.contents());
        let old = self.entries.insert(key, entry);
        let has_changed = old.as_ref().and_then(Entry::contents) != contents;
        if has_changed {
            self.changes.push(Change { key, old });
        }
        has_changed
    }

    pub(crate) fn remove(&mut self, key: Key) {
        self.flushed.remove(&key);
        if let Some(old) = self.entries.remove(&key).filter(|old| !old.is_flushed()) {
            self.changes.push(Change { key, old: Some(old) });
        }
    }

    pub(crate) fn remove_scope(&mut self, scope: Scope) {
        for key in self.in_scope(scope).map(|(&key, _)| key).collect::<Vec<_>>() {
            self.remove(key);
        }
    }

    /// The LSAs that have become old enough to be refreshed or flushed.
    pub(crate) fn take_due(&mut self, now: Instant) -> Vec<Key> {
        if !self.aging.fires(now) {
            return Vec::new();
        }
        let mut due = Vec::new();
        for (&key, at) in self.entries.iter().filter_map(|(key, entry)| Some((key, entry.due()?))) {
            self.aging.no_later_than(at.max(now + AGING_GRANULARITY));
            due.extend((at <= now).then_some(key));
        }
        due
    }
}
