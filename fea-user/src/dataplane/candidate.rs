//! Deciding what the fast path may do on one port. No I/O.

use fea_ebpf::MacBits;
use fea_ebpf::port::{Flags, Port};
use fea_ebpf::tracing::{DeviceState, MAX_UPPERS};

use crate::kernel::Version;
use crate::kernel::conditions::{LinkConditions, ReversePath};
use crate::kernel::drivers::{Driver, Quirks, Transmits};
use crate::kernel::features::Features;
use crate::kernel::link::{Link, LinkKind};
use crate::xdp::{Attachment, Mode};

#[cfg(test)]
mod tests;

const NO_NATIVE_XDP: &str = "the driver has no native XDP";
const NO_REDIRECTS: &str = "it takes no redirected frames";

/// An interface that the fast path could use, with all that the decisions about it rest on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Candidate {
    pub link: Link,
    pub mode: Mode,
    pub conditions: LinkConditions,
    pub has_ipv4_address: bool,
    /// The devices in this namespace that stand on it.
    pub uppers: Vec<Link>,
    /// What the tracer sees of it, if there is a tracer. Lost frames are then counted too.
    pub traced: Option<DeviceState>,
}

impl Candidate {
    fn driver(&self) -> Driver {
        Driver::named(&self.conditions.driver).unwrap_or(Driver::UNKNOWN)
    }

    fn is_veth(&self) -> bool {
        self.driver().transmits == Transmits::WithPeer
    }

    /// How the program should run here, or why it should not. `has_egress` says whether any other
    /// port [may take redirects](Self::may_take_redirects).
    pub(crate) fn attachment(&self, has_egress: bool) -> Result<Attachment, String> {
        // The driver may strip a tag before the program sees the frame.
        if self.uppers.iter().any(|upper| matches!(upper.kind, LinkKind::Vlan { .. })) {
            return Err("it carries VLANs".into());
        }
        if self.mode == Mode::Generic {
            return Ok(Attachment::Generic);
        }
        self.check_native()?;
        // The program costs a veth its segmentation offload, which needs something in return.
        if self.mode == Mode::Auto && self.is_veth() && !has_egress {
            let reason = "no other interface takes redirected frames";
            return Err(format!("{reason}; a veth does when its peer has GRO on"));
        }
        Ok(Attachment::Native)
    }

    fn check_native(&self) -> Result<(), String> {
        let LinkConditions { features, driver: name, .. } = &self.conditions;
        let driver = self.driver();

        let can_redirect = match features {
            Some(features) => features.can_redirect(),
            None if self.mode == Mode::Auto && Driver::named(name).is_none() => {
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
            Some(limit) if self.link.mtu > limit && !takes_long_frames => {
                Err(format!("the driver runs XDP only with an MTU up to {limit}"))
            }
            _ => Ok(()),
        }
    }

    /// Whether the port sends redirected frames, or will once it runs the program.
    pub(crate) fn may_take_redirects(&self) -> bool {
        self.check_redirects(Some(Attachment::Native)).is_ok() && self.check_egress().is_ok()
    }

    /// Says why frames cannot be redirected here in native mode, if they cannot.
    fn check_redirects(&self, attachment: Option<Attachment>) -> Result<(), String> {
        let reported = self.conditions.features.map(Features::takes_redirects);
        let peer_polls = self.traced.map(|device| device.peer_polls != 0);
        let takes_them = match self.driver().transmits {
            Transmits::Never => false,
            Transmits::Always => reported.unwrap_or(true),
            Transmits::WithProgram => {
                attachment == Some(Attachment::Native) && reported.unwrap_or(true)
            }
            Transmits::WithPeer => reported.or(peer_polls).unwrap_or(self.mode == Mode::Native),
        };
        if !takes_them {
            return Err(NO_REDIRECTS.into());
        }

        // In mode native the operator may keep all interrupts on low CPUs, and a mistake is counted.
        let is_vouched_for = self.mode == Mode::Native && self.traced.is_some();
        match self.conditions.first_cpu_without_queue {
            Some(cpu) if !is_vouched_for => {
                Err(format!("{NO_REDIRECTS} from CPU {cpu} and above, for which it has no queues"))
            }
            _ => Ok(()),
        }
    }

    /// Says what must see the frames that arrive here before IP does, if anything must.
    fn check_ingress(&self) -> Result<(), String> {
        let is_claimant = |upper: &&Link| matches!(upper.kind, LinkKind::Upper { .. });
        if let Some(upper) = self.uppers.iter().find(is_claimant) {
            return Err(format!("{} may claim its frames", upper.name));
        }

        let has_macvlan =
            self.uppers.iter().any(|upper| matches!(upper.kind, LinkKind::Macvlan { .. }));
        let has_unseen_upper = self.traced.is_some_and(|device| {
            device.uppers > (self.uppers.len() as u64).min(MAX_UPPERS - 1)
                || (device.has_rx_handler != 0 && !has_macvlan)
        });
        if has_unseen_upper {
            return Err("a device on it, perhaps in another namespace, may claim its frames".into());
        }

        if self.conditions.traffic_control.ingress {
            return Err("it has a tc ingress filter".into());
        }
        Ok(())
    }

    fn check_egress(&self) -> Result<(), String> {
        if self.conditions.traffic_control.egress {
            return Err("it has a tc egress filter or a shaping qdisc".into());
        }
        Ok(())
    }

    /// The port as the program should find it, without the flags that are the same for all ports.
    /// `is_refusing` says that it has kept refusing frames.
    pub(crate) fn port(&self, attachment: Option<Attachment>, is_refusing: bool) -> Port {
        let LinkConditions { forwarding, reverse_path, mtu6, .. } = self.conditions;
        let (link, driver) = (&self.link, self.driver());

        // The kernel's loose check passes nothing that arrives on a port without an address.
        let is_strict = reverse_path == ReversePath::Strict
            || (reverse_path == ReversePath::Loose && !self.has_ipv4_address);
        let checksums_are_vouched_for = self.mode == Mode::Native && self.is_veth();
        let can_send = link.is_up() && link.has_carrier() && self.check_egress().is_ok();

        let flags = [
            (Flags::FORWARD4, forwarding[Version::V4]),
            (Flags::FORWARD6, forwarding[Version::V6]),
            (Flags::STAND_DOWN4 | Flags::STAND_DOWN6, self.check_ingress().is_err()),
            (Flags::SOURCE_NEEDS_ROUTE, reverse_path != ReversePath::Off),
            (Flags::SOURCE_NEEDS_THIS_PORT, is_strict),
            (
                Flags::UNFINISHED_CHECKSUMS,
                driver.has(Quirks::UNFINISHED_CHECKSUMS) && !checksums_are_vouched_for,
            ),
            (Flags::GENERIC, attachment == Some(Attachment::Generic)),
            (Flags::UP, can_send && !is_refusing),
            (Flags::TAKES_REDIRECTS, self.check_redirects(attachment).is_ok()),
            (Flags::NEEDS_PADDING, driver.has(Quirks::NO_PADDING)),
        ];
        let narrow = |mtu: u32| u16::try_from(mtu).unwrap_or(u16::MAX);
        Port {
            ifindex: link.index.0,
            mtu4: narrow(link.mtu),
            mtu6: narrow(mtu6.min(link.mtu)),
            mac: MacBits::from_octets(link.mac.unwrap_or_default().0),
            flags: flags.into_iter().filter(|flag| flag.1).map(|flag| flag.0).collect(),
        }
    }

    /// What a port that runs the program leaves to the kernel, and why.
    pub(crate) fn notes(&self, attachment: Attachment) -> Vec<String> {
        if !self.conditions.forwarding.0.contains(&true) {
            return vec!["forwarding is off; set \"fea unicast-forwarding4\" or 6".into()];
        }
        let redirects = match attachment {
            Attachment::Native => self.check_redirects(Some(attachment)),
            Attachment::Generic => Ok(()),
        };
        let sides = [
            (self.check_ingress(), "arrives on"),
            (redirects.and(self.check_egress()), "leaves by"),
        ];
        let note = |(check, side): (Result<(), String>, _)| {
            Some(format!("{}, so the kernel forwards what {side} it", check.err()?))
        };
        sides.into_iter().filter_map(note).collect()
    }

    /// Whether the driver resets the link when a restarted FEA puts its program in place.
    pub(crate) fn restart_resets_link(&self) -> bool {
        self.driver().has(Quirks::RESETS_ON_REPLACE)
    }

    pub(crate) fn must_detach_for_mtu(&self) -> bool {
        must_detach_for_mtu(&self.conditions.driver)
    }
}

/// Whether the program must be off a port while its MTU changes, since the driver may refuse that.
pub(crate) fn must_detach_for_mtu(driver: &str) -> bool {
    !Driver::named(driver).is_some_and(|driver| driver.has(Quirks::ANY_MTU))
}
