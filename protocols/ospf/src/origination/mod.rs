//! The LSAs that this router announces (section 12.4).
//!
//! The submodules say which LSAs are wanted. This module brings the database into line with that,
//! which also deals with our own old LSAs, with refreshing, and with the end of the sequence space.

mod externals;
mod link_state_ids;
pub(crate) mod links;
mod summaries;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use kit::{Timer, Version};

use crate::database::{Key, LS_REFRESH_TIME, Source};
use crate::domain::Domain;
use crate::routing::Routing;
use crate::wire::{Body, Lsa, Options, SequenceNumber};
use externals::Externals;
use link_state_ids::LinkStateIds;

/// Instances of one LSA are originated at most this often. It is just above the second within which
/// other routers refuse a further instance.
const MIN_LS_INTERVAL: Duration = Duration::from_millis(1100);
/// The LSAs that are originated before other work has a turn.
const LSAS_PER_TURN: usize = 2048;

/// What an LSA is to say.
#[derive(Clone, PartialEq, Eq)]
struct Contents {
    /// The options of a version 2 header.
    options: u8,
    body: Box<[u8]>,
}

impl Contents {
    fn new(body: &Body, options: Options, version: Version) -> Self {
        Self {
            options: [options.bits().to_be_bytes()[3], 0][version],
            body: body.encode(version).into(),
        }
    }
}

type Wanted = BTreeMap<Key, Contents>;

#[derive(Default)]
pub(crate) struct Origination {
    links: Wanted,
    summaries: Wanted,
    summary_ids: LinkStateIds,
    pub externals: Externals,
    /// The LSAs in which the database may differ from what is wanted.
    pending: BTreeSet<Key>,
    /// Those that have to wait for the minimum interval.
    postponed: BTreeSet<(Instant, Key)>,
}

/// Replaces one group of LSAs, and adds those that differ to `pending`.
fn replace(old: &mut Wanted, new: Wanted, pending: &mut BTreeSet<Key>) {
    pending.extend(old.keys().filter(|key| !new.contains_key(key)));
    pending.extend(
        new.iter().filter(|&(key, contents)| old.get(key) != Some(contents)).map(|(key, _)| key),
    );
    *old = new;
}

impl Origination {
    /// Describes the router's links anew. A stub router gives them all the highest cost.
    pub(crate) fn update_links(&mut self, domain: &Domain, is_stub_router: bool) {
        replace(&mut self.links, links::wanted(domain, is_stub_router), &mut self.pending);
        self.externals.follow(domain);
    }

    pub(crate) fn update_summaries(&mut self, domain: &Domain, routing: &Routing) {
        let wanted = summaries::wanted(domain, &routing.internal, &mut self.summary_ids);
        replace(&mut self.summaries, wanted, &mut self.pending);
    }

    pub(crate) fn review_externals(&mut self, networks: impl IntoIterator<Item = IpNet>) {
        self.externals.pending.extend(networks);
    }

    /// Has every LSA that is wanted, or is in the database in our name, looked at again.
    pub(crate) fn review_all(&mut self, domain: &Domain) {
        let stored = domain
            .database
            .iter()
            .map(|(key, _)| key)
            .filter(|key| key.lsa.router == domain.router_id());
        self.pending.extend(
            self.links
                .keys()
                .chain(self.summaries.keys())
                .chain(self.externals.wanted.keys())
                .chain(stored),
        );
    }

    pub(crate) fn advance(&mut self, domain: &mut Domain, routing: &Routing, now: Instant) {
        self.externals.update(LSAS_PER_TURN, domain, routing, &mut self.pending);
        self.pending.extend(domain.own_to_review.drain(..));
        while let Some(&(at, key)) = self.postponed.first()
            && at <= now
        {
            self.postponed.pop_first();
            self.pending.insert(key);
        }
        // A restarting router leaves its old LSAs as they are, and reviews them all afterwards.
        if domain.is_restarting {
            self.pending.clear();
        }
        for _ in 0..LSAS_PER_TURN {
            let Some(key) = self.pending.pop_first() else { break };
            self.reconcile(key, domain, now);
        }
    }

    fn reconcile(&mut self, key: Key, domain: &mut Domain, now: Instant) {
        let wanted = [&self.links, &self.summaries, &self.externals.wanted]
            .into_iter()
            .find_map(|group| group.get(&key));
        let mut sequence = SequenceNumber::INITIAL;
        if let Some(stored) = domain.database.get(&key) {
            let (header, is_ours) = (stored.header(now), stored.source == Source::Originated);
            let is_fresh = wanted.is_none() || (is_ours && header.age < LS_REFRESH_TIME);
            if is_fresh && stored.contents() == wanted.map(|wanted| (wanted.options, &*wanted.body))
            {
                return;
            }
            if is_ours && now < stored.installed + MIN_LS_INTERVAL {
                self.postponed.insert((stored.installed + MIN_LS_INTERVAL, key));
                return;
            }
            // At the end of the sequence space the LSA has to be gone before it starts again (12.1.6).
            if wanted.is_none() || header.sequence == SequenceNumber::MAX {
                return domain.flush(key, now);
            }
            sequence = SequenceNumber(header.sequence.0 + 1);
        }
        if let Some(Contents { options, body }) = wanted {
            domain.install(
                key,
                &Lsa::new(domain.version, key.lsa, sequence, *options, body),
                Source::Originated,
                None,
                now,
            );
        }
    }

    pub(crate) fn next_timer(&self, now: Instant) -> Timer {
        let has_work = !(self.pending.is_empty() && self.externals.pending.is_empty());
        has_work
            .then_some(now)
            .or(self.postponed.first().map(|&(at, _)| at))
            .map(Timer::at)
            .unwrap_or_default()
    }
}
