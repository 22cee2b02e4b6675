//! What each peer has yet to be told. Changes coalesce by prefix and become messages only when the
//! peer has room for them, so a slow peer costs one entry for each prefix at most.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Instant;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use ipnet::IpNet;
use prefix_trie::PrefixMap;
use xrl_interfaces::Family;

use super::path::Peering;
use super::{Table, Undecided};
use crate::attributes::Attributes;
use crate::config::Version;
use crate::wire;

/// Prefixes that one peer's turn looks at.
const SLICE: usize = 4096;

/// How far a look at every prefix has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Walk<N> {
    After(Option<N>),
    Done,
}

pub(super) struct Outlet<F: Family> {
    pub peering: Rc<Peering>,
    /// A digest of the attributes that the peer has for each prefix.
    pub sent: PrefixMap<F::Net, u64>,
    /// With a new one no digest matches, so everything is sent again.
    digests: RandomState,
    changed: BTreeSet<F::Net>,
    walk: Walk<F::Net>,
    owes_end_of_rib: bool,
    quiet_until: Option<Instant>,
}

impl<F: Family> Outlet<F> {
    pub(super) fn new(peering: Rc<Peering>) -> Self {
        Self {
            peering,
            sent: PrefixMap::new(),
            digests: RandomState::default(),
            changed: BTreeSet::new(),
            walk: Walk::After(None),
            owes_end_of_rib: true,
            quiet_until: None,
        }
    }

    /// Has every prefix looked at again.
    pub(super) fn review(&mut self) {
        self.walk = Walk::After(None);
    }

    pub(super) fn refresh(&mut self) {
        self.digests = RandomState::default();
        self.review();
    }

    /// `is_of_interest` says whether the peer could get what the prefix has now.
    pub(super) fn note(&mut self, net: F::Net, is_of_interest: bool) {
        let is_ahead = matches!(self.walk, Walk::After(last) if Some(net) > last);
        if (is_of_interest && !is_ahead) || self.sent.contains_key(&net) {
            self.changed.insert(net);
        }
    }

    pub(super) fn backlog(&self) -> usize {
        self.changed.len()
    }
}

impl<F: Family> Table<F> {
    /// When the peer next has something to be told, if that is foreseeable.
    pub(crate) fn due_for(&self, peer: IpAddr, now: Instant) -> Option<Instant> {
        let outlet = self.outlets.get(&peer).filter(|_| !self.is_deferring)?;
        if outlet.walk != Walk::Done {
            Some(now)
        } else if outlet.changed.is_empty() {
            (outlet.owes_end_of_rib && self.is_settled()).then_some(now)
        } else {
            Some(outlet.quiet_until.unwrap_or(now))
        }
    }

    /// Writes the next UPDATEs for a peer, and returns how many.
    pub(crate) fn advertise(&mut self, peer: IpAddr, now: Instant, out: &mut Vec<u8>) -> u64 {
        let Some(mut outlet) = self.outlets.remove(&peer) else { return 0 };
        let mut due = BTreeSet::new();
        if outlet.quiet_until.is_none_or(|until| until <= now) && !outlet.changed.is_empty() {
            due.extend(std::iter::from_fn(|| outlet.changed.pop_first()).take(SLICE));
        }
        let ends_round = !due.is_empty() && outlet.changed.is_empty();
        if let Walk::After(last) = outlet.walk {
            let next = self.prefixes_after(last, SLICE);
            outlet.walk = next.last().map_or(Walk::Done, |&net| Walk::After(Some(net)));
            due.extend(next);
        }
        let mut count = self.tell(&mut outlet, due, out);
        if ends_round && count > 0 {
            outlet.quiet_until = Some(now + outlet.peering.interval);
        }
        let is_told = outlet.walk == Walk::Done && outlet.changed.is_empty() && self.is_settled();
        if is_told && std::mem::take(&mut outlet.owes_end_of_rib) {
            wire::end_of_rib(out, Version::of_family::<F>());
            count += 1;
        }
        self.outlets.insert(peer, outlet);
        count
    }

    fn tell(&self, outlet: &mut Outlet<F>, due: BTreeSet<F::Net>, out: &mut Vec<u8>) -> u64 {
        let (mut lots, mut gone) = (HashMap::<Attributes, Vec<IpNet>>::default(), Vec::new());
        for net in due {
            match self.advertisement(&outlet.peering, net) {
                Ok(Some(attributes)) => {
                    let digest = outlet.digests.hash_one(&attributes);
                    if outlet.sent.insert(net, digest) != Some(digest) {
                        lots.entry(attributes).or_default().push(net.into());
                    }
                }
                Ok(None) => gone.extend(outlet.sent.remove(&net).map(|_| net.into())),
                Err(Undecided) => {}
            }
        }
        let (peering, mut count) = (&outlet.peering, 0);
        for (attributes, networks) in lots {
            let is_ours = Some(attributes.next_hop) == peering.next_hop;
            let via = (&attributes, peering.link_local.filter(|_| is_ours));
            if let Some(messages) = wire::announce(out, via, &networks, peering.dialect) {
                count += messages;
                continue;
            }
            tracing::debug!(peer = %peering.address, ?networks, "the attributes are too long to send");
            for net in networks.iter().copied().filter_map(F::net) {
                outlet.sent.remove(&net);
            }
            gone.extend(networks);
        }
        count + wire::withdraw(out, Version::of_family::<F>(), &gone)
    }

    pub(super) fn advertisement(
        &self,
        to: &Peering,
        net: F::Net,
    ) -> Result<Option<Attributes>, Undecided> {
        let own = self.foreign.get(&net).and_then(|route| to.redistribute(net.into(), route));
        if own.is_some() {
            return Ok(own);
        }
        Ok(self.chosen(net)?.first().and_then(|best| to.pass_on(net.into(), best)))
    }
}
