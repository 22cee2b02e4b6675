//! The interface tree that other processes see: the configuration as far as the kernel bears it out.

use std::collections::BTreeMap;

use netlink_packet_route::link::LinkFlags;
use xrl_interfaces::mirror::{self, Tree};

use super::config::{Config, Interface, Vif};
use crate::kernel::link::{Link, Links};

pub(crate) fn build(config: &Config, links: &Links) -> Tree {
    let describe = |(name, interface): (&_, _)| {
        let name: &str = AsRef::as_ref(name);
        (name.to_owned(), describe(name, interface, links))
    };
    config.in_charge(links).iter().map(describe).collect()
}

fn describe(name: &str, interface: &Interface, links: &Links) -> mirror::Interface {
    let link = links.named(name);
    let enabled = !interface.disabled && (interface.is_sink() || link.is_some_and(Link::is_up));
    let absent = Link::default();
    let Link { index, flags, mtu, mac, .. } = link.unwrap_or(&absent);
    let blank = mirror::Vif {
        multicast: flags.contains(LinkFlags::Multicast),
        broadcast: flags.contains(LinkFlags::Broadcast),
        point_to_point: flags.contains(LinkFlags::Pointopoint),
        loopback: flags.contains(LinkFlags::Loopback),
        device_index: index.0,
        index: index.0,
        ..mirror::Vif::default()
    };
    let blank_address = mirror::Address {
        multicast: blank.multicast,
        loopback: blank.loopback,
        ..mirror::Address::default()
    };

    let mut configured = interface.vifs.clone();
    if configured.is_empty() {
        configured.insert(name.to_owned(), Vif::default());
    }
    let vif = |(vif_name, vif): (&String, &Vif)| {
        let addresses = vif.addresses.iter().map(|(&addr, settings)| {
            let prefix_len = settings.prefix_len.unwrap_or_default().into();
            (addr, mirror::Address { prefix_len, ..blank_address.clone() })
        });
        let (enabled, addresses) = (enabled && !vif.disabled, addresses.collect());
        (vif_name.clone(), mirror::Vif { enabled, addresses, ..blank.clone() })
    };
    let mut vifs: BTreeMap<_, _> = configured.iter().map(vif).collect();

    // An address is in use if the kernel has it, whoever put it there.
    for address in links.addresses(*index) {
        let owner = vifs.values().position(|vif| vif.addresses.contains_key(&address.local));
        let owner = owner.or_else(|| vifs.keys().position(|vif| vif == name)).unwrap_or_default();
        if let Some(vif) = vifs.values_mut().nth(owner) {
            let found = mirror::Address {
                enabled: true,
                prefix_len: address.prefix_len.into(),
                broadcast: address.broadcast.map(Into::into),
                endpoint: address.peer,
                ..blank_address.clone()
            };
            vif.addresses.insert(address.local, found);
        }
    }
    mirror::Interface {
        enabled,
        discard: interface.discard,
        unreachable: interface.unreachable,
        management: interface.management,
        no_carrier: !interface.is_sink() && !link.is_some_and(Link::has_carrier),
        mtu: *mtu,
        mac: mac.unwrap_or_default(),
        index: index.0,
        baudrate: 0,
        parent: interface.parent.to_string(),
        kind: if interface.is_vlan { "VLAN" } else { "" }.to_owned(),
        vid: interface.vid.map(|vid| vid.to_string()).unwrap_or_default(),
        vifs,
    }
}
