//! Deciding what the fast path may do on any one interface. No I/O.

use fea_ebpf::MacBits;
use fea_ebpf::interface::{Flags, Interface};
use fea_ebpf::tracing::{DeviceState, MAX_UPPERS};

use crate::kernel::link::{IfName, Link, LinkKind};
use crate::kernel::link_conditions::{LinkConditions, ReversePath};
use crate::kernel::vlan_offload::TagKinds;
use crate::kernel::{IfIndex, Version};
use crate::xdp::Mode;

/// An interface's place among the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Role {
    /// The program is attached to it.
    #[default]
    Port,
    /// It is a port whose frames belong to this bond.
    Member(IfIndex),
    Bond,
    /// It is a VLAN on this parent, or a virtual router, which the program finds in the same way.
    Vlan(IfIndex),
}

/// What stands on a device in this namespace.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Uppers {
    pub count: u64,
    /// One that may take frames for the device's own MAC address.
    pub claimant: Option<IfName>,
    pub has_macvlan: bool,
    /// The kinds of its VLANs' tags. Those of its bond count too.
    pub vlans: TagKinds,
    pub has_vlan_zero: bool,
}

impl Uppers {
    pub(super) fn add(&mut self, upper: &Link) {
        self.count += 1;
        match upper.kind {
            LinkKind::Upper { .. } => _ = self.claimant.get_or_insert_with(|| upper.name.clone()),
            LinkKind::Macvlan { .. } => self.has_macvlan = true,
            LinkKind::Vlan { id, options, .. } => {
                self.vlans |= options.protocol.into();
                self.has_vlan_zero |= id == 0;
            }
            _ => {}
        }
    }
}

/// An interface that the fast path could use, with all that the decisions about it rest on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Candidate {
    pub link: Link,
    pub role: Role,
    pub mode: Mode,
    pub conditions: LinkConditions,
    pub has_ipv4_address: bool,
    pub uppers: Uppers,
    /// What the tracer sees of it, if there is a tracer. Lost frames are then counted too.
    pub traced: Option<DeviceState>,
}

/// The flags whose condition holds.
pub(super) fn flags_where(conditions: impl IntoIterator<Item = (Flags, bool)>) -> Flags {
    conditions.into_iter().filter(|flag| flag.1).map(|flag| flag.0).collect()
}

impl Candidate {
    pub(super) fn is_port(&self) -> bool {
        matches!(self.role, Role::Port | Role::Member(_))
    }

    /// Whether more devices stand on it than this namespace has. The tracer counts up to `limit`.
    pub(super) fn has_unseen_uppers(&self, limit: u64) -> bool {
        let seen = self.uppers.count + u64::from(self.link.controller.is_some());
        self.traced.is_some_and(|device| device.uppers > seen.min(limit))
    }

    /// Says what must see every frame that arrives here, tagged or not, if anything must.
    pub(super) fn check_frames(&self) -> Result<(), String> {
        if self.conditions.traffic_control.ingress {
            return Err("it has a tc ingress filter".into());
        }
        Ok(())
    }

    /// Says what must see this interface's own frames before IP does, if anything must. A VLAN on it
    /// has taken its frames before that.
    pub(super) fn check_ingress(&self) -> Result<(), String> {
        if self.link.controller.is_some() {
            return Err("it belongs to a bridge or VRF".into());
        }
        if let Some(claimant) = &self.uppers.claimant {
            return Err(format!("{claimant} may claim its frames"));
        }

        // All of a device's macvlans share one handler, and so may hide one that claims frames.
        let has_handler = self.traced.is_some_and(|device| device.has_rx_handler != 0);
        if has_handler && (!self.uppers.has_macvlan || self.has_unseen_uppers(MAX_UPPERS - 1)) {
            return Err("a device on it, perhaps in another namespace, may claim its frames".into());
        }
        self.check_frames()
    }

    pub(super) fn check_egress(&self) -> Result<(), String> {
        if self.conditions.traffic_control.egress {
            return Err("it has a tc egress filter or a shaping qdisc".into());
        }
        Ok(())
    }

    pub(super) fn can_send(&self) -> bool {
        self.link.is_up() && self.link.has_carrier() && self.check_egress().is_ok()
    }

    /// The interface as the program should find it, as far as that is the same for every role.
    pub(super) fn interface(&self) -> Interface {
        let (LinkConditions { forwarding, reverse_path, mtu6, .. }, link) =
            (&self.conditions, &self.link);

        // The kernel's loose check passes nothing that arrives on an interface without an address.
        let is_strict = *reverse_path == ReversePath::Strict
            || (*reverse_path == ReversePath::Loose && !self.has_ipv4_address);
        let may_have_vlan_zero = self.uppers.has_vlan_zero || self.has_unseen_uppers(MAX_UPPERS);
        let flags = flags_where([
            (Flags::FORWARD4, forwarding[Version::V4]),
            (Flags::FORWARD6, forwarding[Version::V6]),
            (Flags::STAND_DOWN4 | Flags::STAND_DOWN6, self.check_ingress().is_err()),
            (Flags::SOURCE_NEEDS_ROUTE, *reverse_path != ReversePath::Off),
            (Flags::SOURCE_NEEDS_THIS_PORT, is_strict),
            (Flags::PRIORITY_TAGS, !may_have_vlan_zero),
            (Flags::UP, self.can_send()),
        ]);

        let narrow = |mtu: u32| u16::try_from(mtu).unwrap_or(u16::MAX);
        Interface {
            ifindex: link.index.0,
            mtu4: narrow(link.mtu),
            mtu6: narrow(link.mtu.min(*mtu6)),
            mac: MacBits::from_octets(link.mac.unwrap_or_default().0),
            flags,
            ..Interface::default()
        }
    }

    /// Says in sentences what is left to the kernel, given the checks of both directions.
    pub(super) fn notes(
        &self,
        ingress: Result<(), String>,
        egress: Result<(), String>,
    ) -> Vec<String> {
        if !self.conditions.forwarding.0.contains(&true) {
            return vec!["forwarding is off; set \"fea unicast-forwarding4\" or 6".into()];
        }
        let note = |(check, side): (Result<(), String>, _)| {
            Some(format!("{}, so the kernel forwards what {side} it", check.err()?))
        };
        [(ingress, "arrives on"), (egress, "leaves by")].into_iter().filter_map(note).collect()
    }
}
