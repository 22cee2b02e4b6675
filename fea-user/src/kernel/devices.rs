//! Bringing network devices into a wanted state.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Context, anyhow};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{
    AddressAttribute, AddressMessage, AddressProtocol, AddressScope,
};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVlan};
use xrl::Mac;

use super::link::{Address, AddressOrigin, IfName, Link, LinkKind, Links};
use super::socket::Socket;
use super::{IfIndex, Version, XORP};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Vlan {
    pub parent: IfName,
    pub id: u16,
}

/// All that we may change about a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Device {
    pub up: bool,
    pub mtu: u32,
    pub mac: Option<Mac>,
    /// Without the automatic ones.
    pub addresses: Vec<Address>,
}

impl Device {
    pub(crate) fn of(link: &Link, links: &Links) -> Self {
        let addresses =
            links.addresses(link.index).iter().filter(|one| one.origin != AddressOrigin::Automatic);
        Self {
            up: link.is_up(),
            mtu: link.mtu,
            mac: link.mac,
            addresses: addresses.copied().collect(),
        }
    }
}

pub(crate) fn vlan_of(link: &Link, links: &Links) -> Option<Vlan> {
    let LinkKind::Vlan { id, parent } = link.kind else { return None };
    Some(Vlan { parent: links.get(parent)?.name.clone(), id })
}

/// Makes each named device that VLAN, or deletes it.
pub(crate) fn set_vlans(
    socket: &mut Socket,
    wanted: &BTreeMap<IfName, Option<Vlan>>,
) -> anyhow::Result<()> {
    for (name, vlan) in wanted {
        set_vlan(socket, name, vlan.as_ref()).with_context(|| format!("interface {name}"))?;
    }
    Ok(())
}

fn set_vlan(socket: &mut Socket, name: &str, wanted: Option<&Vlan>) -> anyhow::Result<()> {
    let links = Links::read(socket)?;
    if let Some(link) = links.named(name) {
        match vlan_of(link, &links) {
            Some(vlan) if Some(&vlan) == wanted => return Ok(()),
            Some(_) => socket
                .request(&Message::DelLink(about(link.index).build()), 0)
                .context("cannot delete it")?,
            None if wanted.is_some() => return Err(anyhow!("the device exists and is not a VLAN")),
            None => {}
        }
    }
    // It is made when its parent appears.
    let Some((vlan, parent)) = wanted.and_then(|vlan| Some((vlan, links.named(&vlan.parent)?)))
    else {
        return Ok(());
    };
    let message = LinkVlan::new(name, parent.index.0, vlan.id).build();
    socket.request(&Message::NewLink(message), NLM_F_CREATE | NLM_F_EXCL).map_err(|refusal| {
        match refusal.errno {
            libc::EOPNOTSUPP => {
                anyhow!("VLANs are not supported by this kernel, which lacks 802.1Q")
            }
            _ => anyhow!("cannot make the VLAN: {refusal}"),
        }
    })
}

/// Changes the devices that exist to be as wanted, up to the first failure.
pub(crate) fn converge(
    socket: &mut Socket,
    wanted: &BTreeMap<IfName, Device>,
) -> anyhow::Result<()> {
    // A link that goes down loses addresses, and so does one that loses its first in a subnet.
    for step in [change_link, remove_addresses, add_addresses] {
        let links = Links::read(socket)?;
        // In the kernel's order, a VLAN comes after its parent.
        for (link, device) in links.iter().filter_map(|link| Some((link, wanted.get(&link.name)?)))
        {
            step(socket, link, links.addresses(link.index), device)
                .with_context(|| format!("interface {}", link.name))?;
        }
    }
    Ok(())
}

fn about(index: IfIndex) -> LinkMessageBuilder<LinkUnspec> {
    LinkUnspec::new_with_index(index.0)
}

fn change_link(
    socket: &mut Socket,
    link: &Link,
    _: &[Address],
    wanted: &Device,
) -> anyhow::Result<()> {
    let this = || about(link.index);
    let mut set = |change: LinkMessageBuilder<LinkUnspec>| {
        socket.request(&Message::SetLink(change.build()), 0)
    };

    if link.mtu != wanted.mtu {
        set(this().mtu(wanted.mtu))
            .with_context(|| format!("cannot set the MTU to {}", wanted.mtu))?;
    }

    let mut is_up = link.is_up();
    if let Some(mac) = wanted.mac.filter(|&mac| link.mac != Some(mac)) {
        let new_address = || this().address(mac.0.into());
        let mut result = set(new_address());
        // Many drivers take a new address only while they are down.
        if is_up && result.as_ref().is_err_and(|error| error.errno == libc::EBUSY) {
            is_up = false;
            result = set(this().down()).and_then(|()| set(new_address()));
        }
        result.with_context(|| format!("cannot set the MAC address to {mac}"))?;
    }

    if is_up != wanted.up {
        set(if wanted.up { this().up() } else { this().down() })
            .context("cannot bring it up or down")?;
    }
    Ok(())
}

fn address_message(index: IfIndex, address: &Address) -> AddressMessage {
    let mut message = AddressMessage::default();
    message.header.family = Version::of(address.local).netlink();
    (message.header.index, message.header.prefix_len) = (index.0, address.prefix_len);
    if matches!(address.local, IpAddr::V4(addr) if addr.is_loopback()) {
        message.header.scope = AddressScope::Host;
    }
    let far_end = address.peer.unwrap_or(address.local);
    message.attributes =
        vec![AddressAttribute::Local(address.local), AddressAttribute::Address(far_end)];
    message.attributes.extend(address.broadcast.map(AddressAttribute::Broadcast));
    if address.origin == AddressOrigin::Us {
        message.attributes.push(AddressAttribute::Protocol(AddressProtocol::Other(XORP)));
    }
    message
}

fn remove_addresses(
    socket: &mut Socket,
    link: &Link,
    present: &[Address],
    wanted: &Device,
) -> anyhow::Result<()> {
    let is_wanted = |address: &Address| {
        wanted
            .addresses
            .iter()
            .any(|other| other.is_same(address) && other.broadcast == address.broadcast)
    };
    for address in
        present.iter().filter(|one| one.origin != AddressOrigin::Automatic && !is_wanted(one))
    {
        match socket.request(&Message::DelAddress(address_message(link.index, address)), 0) {
            Err(refusal) if refusal.errno != libc::EADDRNOTAVAIL => {
                return Err(refusal)
                    .with_context(|| format!("cannot remove address {}", address.local));
            }
            _ => {}
        }
    }
    Ok(())
}

fn add_addresses(
    socket: &mut Socket,
    link: &Link,
    present: &[Address],
    wanted: &Device,
) -> anyhow::Result<()> {
    for address in
        wanted.addresses.iter().filter(|one| !present.iter().any(|other| other.is_same(one)))
    {
        let request = Message::NewAddress(address_message(link.index, address));
        // The kernel gives a link that has just come up its own link-local address, perhaps this one.
        let is_automatic =
            matches!(address.local, IpAddr::V6(addr) if addr.is_unicast_link_local());
        let added = socket.request(&request, NLM_F_CREATE | NLM_F_EXCL).or_else(|refusal| {
            if is_automatic && refusal.errno == libc::EEXIST { Ok(()) } else { Err(refusal) }
        });
        added.with_context(|| {
            format!("cannot add address {}/{}", address.local, address.prefix_len)
        })?;
    }
    Ok(())
}
