//! The Adj-RIB-Out: what one peer has been sent, and what it has yet to be sent. Changes coalesce
//! by prefix and become messages only when the peer has room for them, so a slow peer costs one
//! entry for each prefix at most.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Instant;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use ipnet::IpNet;
use prefix_trie::PrefixMap;
use xrl_interfaces::Family;

use super::export::Exportable;
use super::loc_rib::Unresolved;
use super::path::Peering;
use crate::attributes::Attributes;
use crate::config::Version;
use crate::wire;

/// The prefixes that one peer's turn looks at.
const SLICE: usize = 4096;

/// How far the export of the whole table has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Dump<N> {
    After(Option<N>),
    Done,
}

/// The Adj-RIB-Out of each peer that is up.
pub(super) type AdjRibsOut<F> = BTreeMap<IpAddr, AdjRibOut<F>>;

pub(super) struct AdjRibOut<F: Family> {
    peering: Rc<Peering>,
    /// A digest of the attributes that the peer has for each prefix.
    sent: PrefixMap<F::Net, u64>,
    /// The key of those digests. With a new key none matches, so every route is sent again.
    digest_key: RandomState,
    changed: BTreeSet<F::Net>,
    dump: Dump<F::Net>,
    owes_end_of_rib: bool,
    /// When the minimum route advertisement interval ends.
    quiet_until: Option<Instant>,
}

impl<F: Family> AdjRibOut<F> {
    pub(super) fn new(peering: Rc<Peering>) -> Self {
        Self {
            peering,
            sent: PrefixMap::new(),
            digest_key: RandomState::default(),
            changed: BTreeSet::new(),
            dump: Dump::After(None),
            owes_end_of_rib: true,
            quiet_until: None,
        }
    }

    pub(super) fn peering(&self) -> &Peering {
        &self.peering
    }

    pub(super) fn set_peering(&mut self, peering: Rc<Peering>) {
        if self.peering != peering {
            self.export_again();
        }
        self.peering = peering;
    }

    /// Exports every prefix again, and sends those whose result differs.
    pub(super) fn export_again(&mut self) {
        self.dump = Dump::After(None);
    }

    /// Sends every route again, as a ROUTE-REFRESH asks.
    pub(super) fn refresh(&mut self) {
        self.digest_key = RandomState::default();
        self.export_again();
    }

    /// Queues a changed prefix. `may_export` says whether the peer could get its new route.
    pub(super) fn queue(&mut self, net: F::Net, may_export: bool) {
        let dump_will_reach_it = matches!(self.dump, Dump::After(last) if Some(net) > last);
        if (may_export && !dump_will_reach_it) || self.has_sent(net) {
            self.changed.insert(net);
        }
    }

    pub(super) fn has_sent(&self, net: F::Net) -> bool {
        self.sent.contains_key(&net)
    }

    pub(super) fn sent_count(&self) -> usize {
        self.sent.len()
    }

    pub(super) fn queued_count(&self) -> usize {
        self.changed.len()
    }

    /// When there is next something to send. End-of-RIB waits until the table `is_settled`.
    pub(super) fn deadline(&self, is_settled: bool, now: Instant) -> Option<Instant> {
        if self.dump != Dump::Done {
            Some(now)
        } else if self.changed.is_empty() {
            (self.owes_end_of_rib && is_settled).then_some(now)
        } else {
            Some(self.quiet_until.unwrap_or(now))
        }
    }

    /// Writes the next UPDATEs to `out`, and returns how many.
    pub(super) fn advertise(
        &mut self,
        routes: Exportable<'_, F>,
        is_settled: bool,
        now: Instant,
        out: &mut Vec<u8>,
    ) -> u64 {
        let mut due = BTreeSet::new();
        if self.quiet_until.is_none_or(|until| until <= now) {
            due.extend(std::iter::from_fn(|| self.changed.pop_first()).take(SLICE));
        }
        let ends_round = !due.is_empty() && self.changed.is_empty();
        if let Dump::After(last) = self.dump {
            let next = routes.prefixes_after(last, SLICE);
            self.dump = next.last().map_or(Dump::Done, |&net| Dump::After(Some(net)));
            due.extend(next);
        }

        let mut count = self.write_updates(routes, due, out);
        if ends_round && count > 0 {
            self.quiet_until = Some(now + self.peering.interval);
        }

        let has_sent_all = self.dump == Dump::Done && self.changed.is_empty() && is_settled;
        if has_sent_all && std::mem::take(&mut self.owes_end_of_rib) {
            wire::end_of_rib(out, Version::of_family::<F>());
            count += 1;
        }
        count
    }

    fn write_updates(
        &mut self,
        routes: Exportable<'_, F>,
        due: BTreeSet<F::Net>,
        out: &mut Vec<u8>,
    ) -> u64 {
        let mut announced = HashMap::<Attributes, Vec<IpNet>>::default();
        let mut withdrawn = Vec::new();
        for net in due {
            match routes.advertisement(&self.peering, net) {
                Ok(Some(attributes)) => {
                    let digest = self.digest_key.hash_one(&attributes);
                    if self.sent.insert(net, digest) != Some(digest) {
                        announced.entry(attributes).or_default().push(net.into());
                    }
                }
                Ok(None) => withdrawn.extend(self.sent.remove(&net).map(|_| net.into())),
                Err(Unresolved) => {}
            }
        }

        let (peering, mut count) = (&self.peering, 0);
        for (attributes, networks) in announced {
            let is_ours = Some(attributes.next_hop) == peering.next_hop;
            let via = (&attributes, peering.link_local.filter(|_| is_ours));
            if let Some(messages) = wire::announce(out, via, &networks, peering.format) {
                count += messages;
                continue;
            }
            tracing::debug!(peer = %peering.address, ?networks, "the attributes are too long to send");
            for net in networks.iter().copied().filter_map(F::net) {
                self.sent.remove(&net);
            }
            withdrawn.extend(networks);
        }
        count + wire::withdraw(out, Version::of_family::<F>(), &withdrawn)
    }
}
