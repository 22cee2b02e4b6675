//! The Adj-RIB-Out of an update group: what has been advertised, and what has yet to be. Changes
//! coalesce by prefix, and become messages only when a member has room for them.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::Instant;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use kit::Version;
use xrl_interfaces::Family;

use super::advertised::{Advertised, Audience, Digest};
use super::round::{Recipients, Round, RoundBuilder};
use super::treatment::{Accepted, Exportable, Exported, Treatment};

/// The prefixes that one round looks at, of the changed ones and of the whole table each.
const SLICE: usize = 4096;

/// How far the export of the whole table has come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Dump<N> {
    After(Option<N>),
    #[default]
    Done,
}

#[derive(Clone, Default)]
pub(super) struct AdjRibOut<F: Family> {
    pub advertised: Advertised<F>,
    /// Routes that none of the members gets may be missing from `advertised`.
    pub is_partial: bool,
    digest_key: RandomState,
    changed: BTreeSet<F::Net>,
    dump: Dump<F::Net>,
    /// The dump also sends the routes that have not changed.
    sends_all: bool,
    /// When the minimum route advertisement interval ends.
    quiet_until: Option<Instant>,
}

/// What a round knows of the routes that share their attributes and their audience.
#[derive(Clone, Copy)]
struct Prepared {
    /// The position of the encoded attributes in the round.
    position: usize,
    digest: Digest,
    audience: Audience,
}

impl<F: Family> AdjRibOut<F> {
    pub(super) fn new(digest_key: RandomState) -> Self {
        Self { digest_key, dump: Dump::After(None), ..Self::default() }
    }

    /// Exports every prefix again, and sends those whose result differs.
    pub(super) fn export_again(&mut self) {
        self.dump = Dump::After(None);
    }

    /// Sends every route again.
    pub(super) fn send_again(&mut self) {
        self.sends_all = true;
        self.export_again();
    }

    /// Queues a changed prefix. `may_export` says whether a member could get its new route.
    pub(super) fn queue(&mut self, net: F::Net, may_export: bool) {
        let dump_will_reach_it = matches!(self.dump, Dump::After(last) if Some(net) > last);
        if (may_export && !dump_will_reach_it) || self.advertised.contains(net) {
            self.changed.insert(net);
        }
    }

    pub(super) fn queued_count(&self) -> usize {
        self.changed.len()
    }

    /// When there is next something to export, or `None` if it is up to date.
    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        if self.dump == Dump::Done {
            (!self.changed.is_empty()).then(|| self.quiet_until.unwrap_or(now))
        } else {
            Some(now)
        }
    }

    pub(super) fn is_up_to_date(&self) -> bool {
        self.dump == Dump::Done && self.changed.is_empty()
    }

    /// Takes in the routes of another group with the same treatment. Both must be up to date.
    pub(super) fn absorb(&mut self, mut other: Self) {
        if other.advertised.len() > self.advertised.len() {
            std::mem::swap(self, &mut other);
        }
        if self.is_partial {
            self.advertised.extend(&other.advertised);
            self.is_partial = other.is_partial;
        }
        self.quiet_until = self.quiet_until.max(other.quiet_until);
    }

    /// Exports the next prefixes. Routes that the group's `only_member` does not get are left out.
    pub(super) fn export_slice(
        &mut self,
        (treatment, only_member): (&Treatment, Option<IpAddr>),
        routes: Exportable<'_, F>,
        now: Instant,
    ) -> Round {
        let mut due = Vec::new();
        if self.quiet_until.is_none_or(|until| until <= now) {
            due.extend(std::iter::from_fn(|| self.changed.pop_first()).take(SLICE));
        }
        let has_emptied_queue = !due.is_empty() && self.changed.is_empty();
        if let Dump::After(last) = self.dump {
            let is_pointless = treatment.is_silent() && self.advertised.is_empty();
            let next = if is_pointless { Vec::new() } else { routes.prefixes_after(last, SLICE) };
            self.dump = next.last().map_or(Dump::Done, |&net| Dump::After(Some(net)));
            due.extend(next);
            due.sort();
            due.dedup();
        }

        let round = self.export((treatment, only_member), routes, due);
        self.sends_all &= self.dump != Dump::Done;
        if has_emptied_queue && !round.is_empty() {
            self.quiet_until = Some(now + treatment.interval());
        }
        round
    }

    fn export(
        &mut self,
        (treatment, only_member): (&Treatment, Option<IpAddr>),
        routes: Exportable<'_, F>,
        due: Vec<F::Net>,
    ) -> Round {
        let mut round = RoundBuilder::default();
        let mut known = HashMap::<Exported, Option<Prepared>>::default();
        // Neighbouring prefixes mostly have one result, which is then finished and looked up once.
        let mut last: Option<(Accepted<'_>, Option<Prepared>)> = None;

        for net in due {
            let Ok(accepted) = treatment.route(routes, net) else { continue };
            let new = accepted.and_then(|accepted| {
                if let Some((_, prepared)) = last.as_ref().filter(|one| one.0.is_like(&accepted)) {
                    return *prepared;
                }
                let prepared = treatment.finish(&accepted).and_then(|exported| {
                    if only_member.is_some_and(|peer| !exported.audience.includes(peer)) {
                        self.is_partial = true;
                        return None;
                    }
                    *known
                        .entry(exported)
                        .or_insert_with_key(|one| self.prepare(treatment, one, &mut round))
                });
                last.insert((accepted, prepared)).1
            });
            self.record(net, new, &mut round);
        }
        round.finish(Version::of_family::<F>())
    }

    fn prepare(
        &self,
        treatment: &Treatment,
        exported: &Exported,
        round: &mut RoundBuilder,
    ) -> Option<Prepared> {
        Some(Prepared {
            position: round.add_attributes(treatment.encode(exported)?, exported.is_via_us),
            digest: self.digest_key.hash_one((&exported.attributes, exported.is_via_us)).into(),
            audience: exported.audience,
        })
    }

    /// Stores a prefix's new route, and tells the members for which that is a change.
    fn record(&mut self, net: F::Net, new: Option<Prepared>, round: &mut RoundBuilder) {
        let old = self.advertised.replace(net, new.map(|new| (new.digest, new.audience)));
        if let Some((_, audience)) = old {
            let recipients = Recipients { audience, except: new.map(|new| new.audience) };
            round.withdraw(recipients, net.into());
        }
        if let Some(new) = new {
            let unchanged = old.filter(|old| old.0 == new.digest && !self.sends_all);
            let recipients =
                Recipients { audience: new.audience, except: unchanged.map(|old| old.1) };
            round.announce(recipients, new.position, net.into());
        }
    }
}
