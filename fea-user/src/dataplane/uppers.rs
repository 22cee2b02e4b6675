//! The entries of bonds and VLANs, which take in what holds for the interfaces below them. No I/O.

use fea_ebpf::bond::HashPolicy;
use fea_ebpf::interface::{Flags, Interface, Slot, SlotKey};
use fea_ebpf::vlan::{PriorityMap, Tag};
use netlink_packet_route::link::{BondXmitHashPolicy, VlanProtocol};

use super::candidate::Candidate;
use crate::kernel::IfIndex;
use crate::kernel::link::{Link, LinkKind, Links};

const VLAN_HLEN: u32 = 4;
const STAND_DOWN: Flags = Flags::STAND_DOWN4.union(Flags::STAND_DOWN6);

/// A VLAN, with the candidates from its parent down to its port or bond.
pub(super) struct Vlan<'a> {
    pub own: &'a Candidate,
    pub below: Vec<&'a Candidate>,
}

/// What the program needs of one VLAN device's settings.
#[derive(Default)]
struct Tagging {
    tag: Tag,
    /// Nothing if the map gives a priority that the program has no room for.
    ingress_priorities: Option<PriorityMap>,
    egress_priorities: PriorityMap,
}

impl Tagging {
    fn of(link: &Link) -> Self {
        let LinkKind::Vlan { id, options, .. } = link.kind else {
            let tag = link.virtual_router().map_or(Tag::NONE, |(_, tag)| tag);
            return Self {
                tag,
                ingress_priorities: Some(PriorityMap::default()),
                ..Self::default()
            };
        };
        let map = |qos: [u32; 8]| {
            (0..).zip(qos).try_fold(PriorityMap::default(), |map, (from, to)| map.with(from, to))
        };
        Self {
            tag: Tag::new(id, options.protocol == VlanProtocol::Ieee8021Ad),
            ingress_priorities: map(options.ingress_qos),
            egress_priorities: map(options.egress_qos).unwrap_or_default(),
        }
    }
}

impl Vlan<'_> {
    /// The port or bond at the bottom.
    pub(super) fn lowest(&self) -> &Candidate {
        self.below.last().unwrap_or(&self.own)
    }

    /// The key by which its frames find it, and the priorities that it gives them.
    pub(super) fn key(&self) -> (SlotKey, PriorityMap) {
        let Tagging { tag, ingress_priorities, .. } = Tagging::of(&self.own.link);
        let ifindex = self.below.first().map_or(0, |parent| parent.link.index.0);
        (SlotKey { ifindex, tag }, ingress_priorities.unwrap_or_default())
    }

    /// Applies a `check` to each interface below, and names the first that fails it.
    fn check_below(&self, check: impl Fn(&Candidate) -> Result<(), String>) -> Result<(), String> {
        let named = |lower: &&Candidate| {
            check(lower).map_err(|reason| format!("on {}, {reason}", lower.link.name))
        };
        self.below.iter().try_for_each(named)
    }

    fn check_ingress(&self) -> Result<(), String> {
        if Tagging::of(&self.own.link).ingress_priorities.is_none() {
            return Err(format!(
                "its ingress-qos-map gives a priority above {}",
                PriorityMap::HIGHEST
            ));
        }
        self.own.check_ingress().and(self.check_below(Candidate::check_frames))
    }

    pub(super) fn notes(&self) -> Vec<String> {
        let egress = self.own.check_egress().and(self.check_below(Candidate::check_egress));
        self.own.notes(self.check_ingress(), egress)
    }

    /// The VLAN as the program should find it, given the slot of its port or bond.
    pub(super) fn interface(&self, lowest: Slot) -> Interface {
        let mut interface = Interface { next: lowest, ..self.own.interface() };
        let stack = || self.below.iter().rev().chain([&self.own]);

        // The kernel drops what arrives on a VLAN that is down.
        let receives = self.check_ingress().is_ok() && stack().all(|one| one.link.is_up());
        interface.flags.set(STAND_DOWN, !receives);
        // Routes lead to a virtual router's parent, so the little that leaves by it is the kernel's.
        let sends = self.own.link.virtual_router().is_none() && stack().all(|one| one.can_send());
        interface.flags.set(Flags::UP, sends);

        for (position, vlan) in stack().skip(1).enumerate().take(interface.tags.len()) {
            let Tagging { tag, egress_priorities, .. } = Tagging::of(&vlan.link);
            (interface.tags[position], interface.egress_priorities[position]) =
                (tag, egress_priorities);
        }

        // The kernel refuses to redirect a frame that exceeds the port's MTU by more than one tag.
        let inner_tag = if self.below.len() > 1 { VLAN_HLEN } else { 0 };
        let limit = self.lowest().link.mtu.saturating_sub(inner_tag).try_into().unwrap_or(u16::MAX);
        Interface { mtu4: interface.mtu4.min(limit), mtu6: interface.mtu6.min(limit), ..interface }
    }
}

pub(super) struct Bond<'a>(pub &'a Candidate);

impl Bond<'_> {
    pub(super) fn interface(&self) -> Interface {
        let interface = self.0.interface();
        Interface { flags: interface.flags | Flags::BOND, ..interface }
    }

    pub(super) fn notes(&self) -> Vec<String> {
        self.0.notes(self.0.check_ingress(), self.0.check_egress())
    }

    /// The policies that look into tunnels are followed by the outer headers.
    pub(super) fn hash_policy(&self) -> HashPolicy {
        let LinkKind::Bond(options) = self.0.link.kind else { return HashPolicy::LAYER2 };
        match options.xmit_hash_policy {
            BondXmitHashPolicy::Layer23 | BondXmitHashPolicy::Encap23 => HashPolicy::LAYER2_3,
            BondXmitHashPolicy::Layer34 | BondXmitHashPolicy::Encap34 => HashPolicy::LAYER3_4,
            BondXmitHashPolicy::VlanSrcMac => HashPolicy::VLAN_SRCMAC,
            _ => HashPolicy::LAYER2,
        }
    }

    /// The members that the kernel sends by, in the order in which its hash numbers them.
    pub(super) fn sending_members(&self, links: &Links) -> Vec<IfIndex> {
        let sending = links.members(self.0.link.index).filter(|link| link.is_sending_member());
        let mut sending: Vec<_> = sending.collect();
        // A member that has joined since the order was read comes last.
        let order = &self.0.conditions.members;
        sending.sort_by_key(|link| {
            order.iter().position(|name| *name == link.name).unwrap_or(usize::MAX)
        });
        sending.into_iter().map(|link| link.index).collect()
    }

    /// Whether the kernel routes the frames that arrive on a member for the bond's MAC address.
    pub(super) fn receives_from(&self, member: &Link) -> bool {
        let is_active = member.member.is_some_and(|state| state.is_active);
        is_active && self.0.link.is_up() && member.mac == self.0.link.mac
    }
}
