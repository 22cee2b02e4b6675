//! An update group: peers that share one run of the export policy, and one encoding of its result.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Instant;

use kit::Version;
use xrl_interfaces::Family;

use super::Outgoing;
use super::adj_rib_out::AdjRibOut;
use super::member::{Lag, Member};
use super::round::Round;
use super::treatment::{Exportable, Treatment};
use crate::table::path::{Path, Peering};

/// The prefixes by which a member may be behind, however small the table is.
const LEAST_LAG_LIMIT: usize = 16_384;
/// The memory that the messages for one member may hold on to.
const MAX_LAG_BYTES: usize = 64 << 20;
/// A group that has advertised fewer routes than this is likely to reject the next one too.
const FEW_ROUTES: usize = 4096;

/// Every round since the group had no routes, with which a newcomer can catch up.
struct History {
    rounds: Vec<Rc<Round>>,
    lag: Lag,
    until: Instant,
}

pub(super) struct UpdateGroup<F: Family> {
    pub treatment: Rc<Treatment>,
    pub adj_rib_out: AdjRibOut<F>,
    pub members: BTreeMap<IpAddr, Member>,
    history: Option<History>,
}

impl<F: Family> UpdateGroup<F> {
    pub(super) fn new(treatment: Rc<Treatment>, adj_rib_out: AdjRibOut<F>) -> Self {
        Self { treatment, adj_rib_out, members: BTreeMap::new(), history: None }
    }

    pub(super) fn has(&self, treatment: &Rc<Treatment>) -> bool {
        Rc::ptr_eq(&self.treatment, treatment)
    }

    fn only_member(&self) -> Option<IpAddr> {
        if self.members.len() == 1 { self.members.keys().next().copied() } else { None }
    }

    /// Whether a peer that has no routes yet can join.
    pub(super) fn is_open(&self) -> bool {
        self.history.is_some() || self.adj_rib_out.advertised.is_empty()
    }

    /// Adds a peer to a group that [is open](Self::is_open), and keeps it open until that time.
    pub(super) fn admit(&mut self, mut member: Member, open_until: Option<Instant>) {
        let history = self.history.take().filter(|_| !self.adj_rib_out.advertised.is_empty());
        let (rounds, lag) = history.map(|old| (old.rounds, old.lag)).unwrap_or_default();
        for round in &rounds {
            member.offer(round);
        }
        self.history = open_until.map(|until| History { rounds, lag, until });

        self.members.insert(member.peering().address, member);
        if std::mem::take(&mut self.adj_rib_out.is_partial) {
            self.adj_rib_out.export_again();
        }
    }

    pub(super) fn expire_history(&mut self, now: Instant) {
        self.history.take_if(|history| history.until <= now);
    }

    /// A member is slow when it would be less work to send it the whole table than its backlog.
    fn lag_limit(&self) -> Lag {
        Lag {
            prefixes: self.adj_rib_out.advertised.len().max(LEAST_LAG_LIMIT),
            bytes: MAX_LAG_BYTES,
        }
    }

    /// Whether some members are slow and others are not.
    pub(super) fn has_slow_member(&self) -> bool {
        let limit = self.lag_limit();
        let slow = self.members.values().filter(|member| member.backlog.exceeds(limit)).count();
        slow > 0 && slow < self.members.len()
    }

    /// A member that cannot stay.
    pub(super) fn next_to_leave(&self) -> Option<Rc<Peering>> {
        let (limit, has_slow_member) = (self.lag_limit(), self.has_slow_member());
        let must_leave = |member: &&Member| {
            member.needs_all_routes
                || !self.treatment.fits(member.peering())
                || (has_slow_member && member.backlog.exceeds(limit))
        };
        self.members.values().find(must_leave).map(|member| Rc::clone(member.peering()))
    }

    /// Makes a group with this treatment of one member, and of all that have the same needs.
    pub(super) fn split_off(&mut self, peer: IpAddr, treatment: Rc<Treatment>) -> Self {
        let limit = self.lag_limit();
        let needs = |member: &Member| (member.needs_all_routes, member.backlog.exceeds(limit));
        let own_needs = self.members.get(&peer).map(needs);
        let is_alike = |&address: &IpAddr, member: &mut Member| {
            address == peer
                || (Some(needs(member)) == own_needs && treatment.fits(member.peering()))
        };
        let mut members: BTreeMap<_, _> = self.members.extract_if(.., is_alike).collect();

        let mut adj_rib_out = if self.members.is_empty() {
            std::mem::take(&mut self.adj_rib_out)
        } else {
            self.adj_rib_out.clone()
        };
        if !self.has(&treatment) {
            adj_rib_out.export_again();
        }
        for member in members.values_mut() {
            if std::mem::take(&mut member.needs_all_routes) {
                adj_rib_out.send_again();
            }
        }
        Self { members, ..Self::new(treatment, adj_rib_out) }
    }

    /// Whether it is up to date, and no member is close to being slow.
    pub(super) fn can_merge(&self) -> bool {
        let Lag { prefixes, bytes } = self.lag_limit();
        let half = Lag { prefixes: prefixes / 2, bytes: bytes / 2 };
        self.adj_rib_out.is_up_to_date()
            && self.members.values().all(|member| !member.backlog.exceeds(half))
    }

    /// Takes all members of a group with the same treatment. Both [can merge](Self::can_merge).
    pub(super) fn absorb(&mut self, other: &mut Self) {
        // A history stands for one Adj-RIB-Out, which a partial one need not equal.
        let histories = [&mut *self, &mut *other]
            .map(|group| group.history.take().filter(|_| !group.adj_rib_out.is_partial));
        self.history = histories.into_iter().flatten().max_by_key(|history| history.until);
        self.adj_rib_out.absorb(std::mem::take(&mut other.adj_rib_out));
        self.members.append(&mut other.members);
    }

    /// Queues a prefix whose best path may have changed, unless no member can be affected.
    pub(super) fn queue(&mut self, net: F::Net, best: Option<&Path>) {
        let may_export = match best {
            Some(_) if self.treatment.is_silent() => false,
            Some(best) if self.only_member() == Some(best.source.address) => {
                self.adj_rib_out.is_partial = true;
                false
            }
            // Running the policy at once costs less than the queue, if it rejects the route.
            Some(best) if self.adj_rib_out.advertised.len() < FEW_ROUTES => {
                self.treatment.filter(net.into(), best).is_some()
            }
            best => best.is_some(),
        };
        self.adj_rib_out.queue(net, may_export);
    }

    pub(super) fn deadline(&self, peer: IpAddr, is_settled: bool, now: Instant) -> Option<Instant> {
        let member = self.members.get(&peer)?;
        if member.backlog.is_empty() {
            let can_end_rib = member.owes_end_of_rib && is_settled;
            self.adj_rib_out.deadline(now).or(can_end_rib.then_some(now))
        } else {
            Some(now)
        }
    }

    /// Whether a member has taken all rounds, and there is more to export.
    pub(super) fn is_due_for(&self, peer: IpAddr, now: Instant) -> bool {
        self.adj_rib_out.deadline(now).is_some_and(|at| at <= now)
            && self.members.get(&peer).is_some_and(|member| member.backlog.is_empty())
    }

    /// Exports the next prefixes, and gives the messages to every member.
    pub(super) fn export_slice(&mut self, routes: Exportable<'_, F>, now: Instant) {
        let rules = (&*self.treatment, self.only_member());
        let round = Rc::new(self.adj_rib_out.export_slice(rules, routes, now));
        if round.is_empty() {
            return;
        }
        self.members.values_mut().for_each(|member| member.offer(&round));

        if let Some(history) = &mut self.history {
            history.lag.prefixes += round.prefixes(None);
            history.lag.bytes += round.size();
            history.rounds.push(round);
        }
        let limit = self.lag_limit();
        self.history.take_if(|history| history.lag.exceeds(limit));
    }

    /// Writes the next of a member's messages. End-of-RIB waits until the table `is_settled`.
    pub(super) fn deliver(&mut self, peer: IpAddr, is_settled: bool, out: &mut Outgoing<'_>) {
        let Some(member) = self.members.get_mut(&peer) else { return };
        if is_settled
            && self.adj_rib_out.is_up_to_date()
            && std::mem::take(&mut member.owes_end_of_rib)
        {
            member.push(Rc::new(Round::end_of_rib(Version::of_family::<F>())), Lag::default());
        }
        member.backlog.write(out);
    }
}
