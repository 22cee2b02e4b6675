//! Deciding how the program may run on a port, by what its driver can do. No I/O.

use fea_ebpf::interface::{Flags, Interface};
use itertools::Itertools;

use super::candidate::{Candidate, Role, flags_where};
use crate::kernel::drivers::{Driver, Quirks, Transmits};
use crate::kernel::features::Features;
use crate::kernel::link_conditions::LinkConditions;
use crate::kernel::vlan_offload::{INSERTION, TagKinds};
use crate::xdp::{Attachment, Mode, Variant};

#[cfg(test)]
mod tests;

const NO_NATIVE_XDP: &str = "the driver has no native XDP";
const NO_REDIRECTS: &str = "it takes no redirected frames";
/// No driver needs several buffers for the frames of Ethernet's usual MTU.
const ETH_DATA_LEN: u32 = 1500;

/// A candidate that the program would be attached to.
#[derive(Clone, Copy)]
pub(super) struct Port<'a>(pub &'a Candidate);

impl Port<'_> {
    fn driver(self) -> Driver {
        Driver::named(&self.0.conditions.driver).unwrap_or(Driver::UNKNOWN)
    }

    pub(super) fn is_veth(self) -> bool {
        self.driver().transmits == Transmits::WithPeer
    }

    /// How the program should run here, or why it should not. `has_egress` says whether any other
    /// port [may take redirects](Self::may_take_redirects).
    pub(super) fn attachment(self, has_egress: bool) -> Result<Attachment, String> {
        let attachment = if self.0.mode == Mode::Generic {
            Attachment::Generic
        } else {
            self.check_native()?;
            Attachment::Native
        };
        if self.variant(attachment) == Variant::Shared {
            self.check_tags_are_visible()?;
        }

        // The program costs a veth its segmentation offload, which needs something in return.
        let routes_between_vlans = !self.0.uppers.vlans.is_empty() && self.may_take_redirects();
        if self.0.mode == Mode::Auto && self.is_veth() && !has_egress && !routes_between_vlans {
            let reason = "no other interface takes redirected frames";
            return Err(format!("{reason}; a veth does when its peer has GRO on"));
        }
        Ok(attachment)
    }

    fn check_native(self) -> Result<(), String> {
        let LinkConditions { features, driver: name, .. } = &self.0.conditions;
        let driver = self.driver();

        let can_redirect = match features {
            Some(features) => features.can_redirect(),
            None if self.0.mode == Mode::Auto && Driver::named(name).is_none() => {
                return Err(format!(
                    "this kernel cannot tell what the driver {name:?} can do; \
                     set the mode if it has native XDP"
                ));
            }
            None => !driver.has(Quirks::RECENT_XDP),
        };
        if !can_redirect || driver.has(Quirks::NO_REDIRECT) {
            return Err(NO_NATIVE_XDP.into());
        }

        let takes_long_frames = features.is_some_and(Features::receives_fragments);
        match driver.unchecked_mtu {
            Some(limit) if self.0.link.mtu > limit && !takes_long_frames => {
                Err(format!("the driver runs XDP only with an MTU up to {limit}"))
            }
            _ => Ok(()),
        }
    }

    /// The program asks the driver for stripped tags wherever the driver answers.
    pub(super) fn variant(self, attachment: Attachment) -> Variant {
        let gives_tags = self.0.conditions.features.is_some_and(Features::gives_vlan_tags);
        if gives_tags && attachment == Attachment::Native {
            Variant::Bound
        } else {
            Variant::Shared
        }
    }

    /// The tags that the port must be told to leave in its frames for this attachment.
    pub(super) fn stripping_to_switch_off(self, attachment: Attachment) -> TagKinds {
        // What a veth receives depends on its peer's offloads, and not on its own.
        if self.variant(attachment) == Variant::Bound || self.is_veth() {
            return TagKinds::empty();
        }
        self.0.conditions.stripping.active - self.0.conditions.stripping.fixed
    }

    /// A frame whose tag the program cannot see would be routed as the port's own.
    fn check_tags_are_visible(self) -> Result<(), String> {
        let own_vlans = self.0.uppers.vlans;
        if !self.is_veth() {
            if own_vlans.intersects(self.0.conditions.stripping.fixed) {
                return Err("it carries VLANs, and always strips their tags before XDP runs".into());
            }
            return Ok(());
        }

        let hidden = self.0.traced.map_or(own_vlans, |peer| {
            let in_use = TagKinds::all().iter().zip(peer.peer_vlans).filter(|one| one.1 != 0);
            let peer_vlans: TagKinds = in_use.map(|one| one.0).collect();
            (own_vlans | peer_vlans) & INSERTION.among(peer.peer_features)
        });
        if hidden.is_empty() {
            return Ok(());
        }
        let offloads = INSERTION.names(hidden).join(" and ");
        Err(format!("its peer hides VLAN tags from XDP; switch {offloads} off there"))
    }

    /// Whether the port sends redirected frames, or will once it runs the program.
    pub(super) fn may_take_redirects(self) -> bool {
        self.check_redirects(Some(Attachment::Native)).is_ok() && self.0.check_egress().is_ok()
    }

    /// Says why frames cannot be redirected here in native mode, if they cannot.
    fn check_redirects(self, attachment: Option<Attachment>) -> Result<(), String> {
        let Candidate { conditions, traced, mode, .. } = self.0;
        let reported = conditions.features.map(Features::takes_redirects);
        let peer_polls = traced.map(|device| device.peer_polls != 0);
        let takes_them = match self.driver().transmits {
            Transmits::Never => false,
            Transmits::Always => reported.unwrap_or(true),
            Transmits::WithProgram => {
                attachment == Some(Attachment::Native) && reported.unwrap_or(true)
            }
            Transmits::WithPeer => reported.or(peer_polls).unwrap_or(*mode == Mode::Native),
        };
        if !takes_them {
            return Err(NO_REDIRECTS.into());
        }

        // In mode native the operator may keep all interrupts on low CPUs, and a mistake is counted.
        let is_vouched_for = *mode == Mode::Native && traced.is_some();
        match conditions.first_cpu_without_queue {
            Some(cpu) if !is_vouched_for => {
                Err(format!("{NO_REDIRECTS} from CPU {cpu} and above, for which it has no queues"))
            }
            _ => Ok(()),
        }
    }

    /// Says why the port's own frames, or those that it hands to its bond, must go to the kernel.
    pub(super) fn check_ingress(self) -> Result<(), String> {
        match self.0.role {
            Role::Member(_) if self.0.uppers.count > 0 || self.0.has_unseen_uppers(1) => {
                Err("a device besides its bond stands on it".into())
            }
            Role::Member(_) => self.0.check_frames(),
            _ => self.0.check_ingress(),
        }
    }

    fn sends_multi_buffer(self) -> bool {
        let reported = self.0.conditions.features.map(Features::sends_fragments);
        reported.unwrap_or(self.driver().has(Quirks::SENDS_MULTI_BUFFER))
    }

    /// The port as the program should find it, without the flags that are the same everywhere and
    /// without its bond.
    pub(super) fn interface(self, attachment: Option<Attachment>) -> Interface {
        let (interface, driver) = (self.0.interface(), self.driver());
        let checksums_are_vouched_for = self.0.mode == Mode::Native && self.is_veth();
        let flags = flags_where([
            (
                Flags::UNFINISHED_CHECKSUMS,
                driver.has(Quirks::UNFINISHED_CHECKSUMS) && !checksums_are_vouched_for,
            ),
            (Flags::GENERIC, attachment == Some(Attachment::Generic)),
            (
                Flags::TAGS_IN_METADATA,
                attachment.map(|one| self.variant(one)) == Some(Variant::Bound),
            ),
            (Flags::TAKES_REDIRECTS, self.check_redirects(attachment).is_ok()),
            (Flags::NEEDS_PADDING, driver.has(Quirks::NO_PADDING)),
            (Flags::RECEIVES_MULTI_BUFFER, self.0.link.mtu > ETH_DATA_LEN),
            (Flags::SENDS_MULTI_BUFFER, self.sends_multi_buffer()),
            (
                Flags::UNCOUNTED,
                driver.has(Quirks::UNCOUNTED) && attachment != Some(Attachment::Generic),
            ),
            (Flags::MEMBER, matches!(self.0.role, Role::Member(_))),
        ]);
        Interface { flags: interface.flags | flags, ..interface }
    }

    /// What a port that runs the program leaves to the kernel, and why.
    pub(super) fn notes(self, attachment: Attachment) -> Vec<String> {
        let redirects = match attachment {
            Attachment::Native => self.check_redirects(Some(attachment)),
            Attachment::Generic => Ok(()),
        };
        let is_jumbo = self.0.link.mtu > ETH_DATA_LEN && redirects.is_ok();
        let mut notes = self.0.notes(self.check_ingress(), redirects.and(self.0.check_egress()));
        if is_jumbo && !self.sends_multi_buffer() {
            notes.push("the kernel forwards the frames in several buffers that leave by it".into());
        }
        notes
    }

    /// Whether the driver resets the link when a restarted FEA puts its program in place.
    pub(super) fn restart_resets_link(self) -> bool {
        self.driver().has(Quirks::RESETS_ON_REPLACE)
    }
}

/// Whether the program must be off a port while its MTU changes, since the driver may refuse that.
pub(super) fn must_detach_for_mtu(driver: &str) -> bool {
    !Driver::named(driver).is_some_and(|driver| driver.has(Quirks::ANY_MTU))
}
