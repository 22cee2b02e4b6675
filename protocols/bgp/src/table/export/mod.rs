//! Sending the table to the peers, in update groups.
//!
//! ```text
//! changed prefixes ─► Treatment ─► AdjRibOut ─► Round ─┬─► Member's Backlog ─► its socket
//!                     (policy)     (difference)        └─► Member's Backlog ─► its socket
//! ```
//!
//! A group goes at the pace of its fastest member. A peer that falls too far behind, asks for the
//! routes again or gets other rules takes a copy of the Adj-RIB-Out into a group of its own. Groups
//! with one treatment merge when both are up to date.

mod adj_rib_out;
mod advertised;
mod group;
mod member;
mod round;
mod treatment;

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Instant;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use xrl_interfaces::Family;

use super::path::{Path, Peering};
use crate::attributes::Attributes;
use adj_rib_out::AdjRibOut;
use group::UpdateGroup;
use member::Member;
pub(super) use treatment::Exportable;
use treatment::Treatment;

/// What an update group has done for one peer.
#[derive(Clone, Copy, Default)]
pub(crate) struct ExportCounts {
    /// The group's number, which lasts until a group is added or removed.
    pub group: usize,
    pub advertised: usize,
    pub queued: usize,
}

/// The output of one turn for one peer.
pub(crate) struct Outgoing<'a> {
    pub bytes: Vec<u8>,
    pub updates: u64,
    /// How many more slices of the table this turn may export, for all peers together.
    pub slices_left: &'a mut usize,
}

#[derive(Default)]
pub(super) struct UpdateGroups<F: Family> {
    groups: Vec<UpdateGroup<F>>,
    /// The position of each peer's group.
    positions: HashMap<IpAddr, usize>,
    /// Some member may have to leave its group.
    has_departures: bool,
    /// The key of all groups' digests.
    digest_key: RandomState,
}

impl<F: Family> UpdateGroups<F> {
    fn group_of(&self, peer: IpAddr) -> Option<&UpdateGroup<F>> {
        self.groups.get(*self.positions.get(&peer)?)
    }

    fn member_mut(&mut self, peer: IpAddr) -> Option<&mut Member> {
        self.groups.get_mut(*self.positions.get(&peer)?)?.members.get_mut(&peer)
    }

    /// Adds a peer, or gives one other rules. Until `others_until`, peers that are not up yet may
    /// come to share its first messages.
    pub(super) fn connect(&mut self, peering: Rc<Peering>, others_until: Option<Instant>) {
        if let Some(member) = self.member_mut(peering.address) {
            let changes_reflection = member.peering().client != peering.client;
            member.set_peering(peering);
            self.has_departures = true;
            if changes_reflection {
                self.groups.iter_mut().for_each(|group| group.adj_rib_out.export_again());
            }
            return;
        }

        let treatment = self.treatment_for(&peering);
        let is_open = |group: &UpdateGroup<F>| group.has(&treatment) && group.is_open();
        let position = self.groups.iter().position(is_open).unwrap_or_else(|| {
            let adj_rib_out = AdjRibOut::new(self.digest_key.clone());
            self.groups.push(UpdateGroup::new(treatment, adj_rib_out));
            self.groups.len() - 1
        });
        self.positions.insert(peering.address, position);
        self.groups[position].admit(Member::new(peering), others_until);
    }

    /// Groups that treat their members alike share one [`Treatment`], and find each other by it.
    fn treatment_for(&self, peering: &Peering) -> Rc<Treatment> {
        let known = self.groups.iter().map(|group| &group.treatment).find(|one| one.fits(peering));
        known.map_or_else(|| Rc::new(Treatment::of(peering)), Rc::clone)
    }

    pub(super) fn disconnect(&mut self, peer: IpAddr) {
        let Some(position) = self.positions.remove(&peer) else { return };
        self.groups[position].members.remove(&peer);
        if self.groups[position].members.is_empty() {
            self.renumber();
        }
    }

    fn renumber(&mut self) {
        self.groups.retain(|group| !group.members.is_empty());
        for (position, group) in self.groups.iter().enumerate() {
            self.positions.extend(group.members.keys().map(|&peer| (peer, position)));
        }
    }

    /// Sends a peer every route again, as a ROUTE-REFRESH asks.
    pub(super) fn refresh(&mut self, peer: IpAddr) {
        if let Some(member) = self.member_mut(peer) {
            member.needs_all_routes = true;
            self.has_departures = true;
        }
    }

    /// Queues a prefix whose best path may have changed.
    pub(super) fn queue(&mut self, net: F::Net, best: Option<&Path>) {
        self.groups.iter_mut().for_each(|group| group.queue(net, best));
    }

    /// Queues a prefix whose route from another protocol has changed.
    pub(super) fn queue_redistributed(&mut self, net: F::Net) {
        for group in &mut self.groups {
            group.adj_rib_out.queue(net, !group.treatment.is_silent());
        }
    }

    /// Moves the members that cannot stay in their groups. Those that leave one group for one reason
    /// stay together, so a commit that changes the policy of many peers costs one export.
    pub(super) fn split(&mut self) {
        if !std::mem::take(&mut self.has_departures) {
            return;
        }
        for position in 0..self.groups.len() {
            while let Some(peering) = self.groups[position].next_to_leave() {
                let treatment = self.treatment_for(&peering);
                let group = self.groups[position].split_off(peering.address, treatment);
                self.groups.push(group);
            }
        }
        self.renumber();
    }

    /// Merges the groups that have one treatment and are up to date. Their Adj-RIBs-Out are sure to
    /// agree only if the table `is_settled`.
    pub(super) fn merge(&mut self, is_settled: bool, now: Instant) {
        let (mut firsts, mut has_merged) = (HashMap::default(), false);
        for position in 0..self.groups.len() {
            let group = &mut self.groups[position];
            group.expire_history(now);
            if !is_settled || Rc::strong_count(&group.treatment) == 1 || !group.can_merge() {
                continue;
            }
            let first = *firsts.entry(Rc::as_ptr(&group.treatment)).or_insert(position);
            if let Ok([first, other]) = self.groups.get_disjoint_mut([first, position]) {
                first.absorb(other);
                has_merged = true;
            }
        }
        if has_merged {
            self.renumber();
        }
    }

    /// When there is next something to send to a peer. End-of-RIB waits until the table `is_settled`.
    pub(super) fn deadline(&self, peer: IpAddr, is_settled: bool, now: Instant) -> Option<Instant> {
        let group = self.group_of(peer)?;
        if self.has_departures { Some(now) } else { group.deadline(peer, is_settled, now) }
    }

    /// Writes the next UPDATEs for a peer that has room for them.
    pub(super) fn advertise(
        &mut self,
        peer: IpAddr,
        (routes, is_settled): (Exportable<'_, F>, bool),
        now: Instant,
        out: &mut Outgoing<'_>,
    ) {
        self.split();
        let Some(&position) = self.positions.get(&peer) else { return };
        let group = &mut self.groups[position];
        if *out.slices_left > 0 && group.is_due_for(peer, now) {
            *out.slices_left -= 1;
            group.export_slice(routes, now);
            self.has_departures |= group.has_slow_member();
        }
        group.deliver(peer, is_settled, out);
    }

    pub(super) fn counts(&self, peer: IpAddr) -> Option<ExportCounts> {
        let group = self.group_of(peer)?;
        Some(ExportCounts {
            group: self.positions.get(&peer)? + 1,
            advertised: group.adj_rib_out.advertised.count_for(peer),
            queued: group.adj_rib_out.queued_count() + group.members.get(&peer)?.backlog.prefixes(),
        })
    }

    /// The attributes with which a peer is sent a prefix, if it has been advertised to it.
    pub(super) fn advertisement(
        &self,
        peer: IpAddr,
        routes: Exportable<'_, F>,
        net: F::Net,
    ) -> Option<Attributes> {
        let group = self.group_of(peer)?;
        group.adj_rib_out.advertised.get(net).filter(|(_, audience)| audience.includes(peer))?;

        let route = group.treatment.route(routes, net).ok()??;
        let mut exported = group.treatment.finish(&route)?;
        if exported.is_via_us {
            exported.attributes.next_hop = group.members.get(&peer)?.peering().next_hop?;
        }
        exported.audience.includes(peer).then_some(exported.attributes)
    }
}
