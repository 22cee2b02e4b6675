//! Finding the devices that another program has changed against the configuration. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::config::{Config, Interface};
use crate::backoff::Backoff;
use crate::kernel::link::{IfName, Link, Links};
use crate::kernel::virtual_devices::{Virtual, Vlan};

#[derive(Default)]
pub(super) struct Drift {
    /// Of the interfaces that are wrong, or have been repaired of late.
    backoffs: BTreeMap<IfName, Backoff>,
    /// The links or the configuration have changed since all interfaces were compared.
    pub is_outdated: bool,
}

impl Drift {
    /// The interfaces to configure again now. It logs why.
    pub(super) fn due(&mut self, config: &Config, links: &Links, now: Instant) -> BTreeSet<IfName> {
        if std::mem::take(&mut self.is_outdated) {
            let wrong = config
                .interfaces
                .iter()
                .filter(|(name, one)| difference(name, one, links).is_some());
            for (name, _) in wrong {
                self.backoffs.entry(name.clone()).or_default();
            }
        }

        let mut due = BTreeSet::new();
        self.backoffs.retain(|name, backoff| {
            let found = config.interfaces.get(name).and_then(|one| difference(name, one, links));
            if let Some((pause, found)) = backoff.observe(found.is_some(), now).zip(found) {
                tracing::warn!(
                    "interface {name} {found}, so it is configured again; the next repair waits {pause:?}"
                );
                due.insert(name.clone());
            }
            !backoff.is_idle()
        });
        due
    }
}

/// The first way in which a device is not as configured, if we can do something about it.
fn difference(name: &str, interface: &Interface, links: &Links) -> Option<String> {
    let parent = links.named(&interface.parent);
    let Some(link) = links.named(name) else {
        let can_be_made = interface.bond.is_some() || (interface.is_vlan && parent.is_some());
        return can_be_made.then(|| "has been deleted".to_owned());
    };
    if let Some(difference) = virtual_difference(interface, link, links) {
        return Some(difference);
    }

    // The kernel takes a VLAN down with its parent, and lowers its MTU to the parent's.
    let can_change = |up: bool| !up || parent.is_none_or(Link::is_up);
    if let Some(up) = interface.wanted_up().filter(|&up| up != link.is_up() && can_change(up)) {
        return Some(if up { "has been set down" } else { "has been set up" }.to_owned());
    }
    let fits = |mtu: u32| parent.is_none_or(|parent| mtu <= parent.mtu);
    if let Some(mtu) = interface.mtu.filter(|&mtu| mtu != link.mtu && fits(mtu)) {
        return Some(format!("has the MTU {} instead of {mtu}", link.mtu));
    }
    if let Some(mac) = interface.mac.filter(|&mac| link.mac != Some(mac)) {
        return Some(format!("has lost the MAC address {mac}"));
    }

    // A link that is down has lost its IPv6 addresses, and gets them back when it comes up.
    let present = links.addresses(link.index);
    let mut wanted = interface.enabled_addresses().filter(|_| link.is_up());
    let missing = wanted.find(|address| !present.iter().any(|other| other.is_same(address)))?;
    Some(format!("has lost the address {}/{}", missing.local, missing.prefix_len))
}

fn virtual_difference(interface: &Interface, link: &Link, links: &Links) -> Option<String> {
    match (interface.virtual_device(None)?, Virtual::of(link, links)) {
        (Virtual::Vlan(wanted), Some(Virtual::Vlan(now))) => {
            let wanted = Vlan { protocol: wanted.protocol.or(now.protocol), ..wanted };
            (wanted != now).then(|| "has become another VLAN".to_owned())
        }
        (Virtual::Bond(wanted), Some(Virtual::Bond(now))) => {
            let mut released = wanted.members.difference(&now.members);
            let released = released.find(|member| links.named(member).is_some());
            let lost = released.map(|member| format!("has lost its member {member}"));
            let [wanted, now] =
                [wanted.options, now.options].map(|one| (one.mode, one.xmit_hash_policy));
            lost.or_else(|| (wanted != now).then(|| "has another mode or hash policy".to_owned()))
        }
        _ => Some("has become another kind of device".to_owned()),
    }
}
