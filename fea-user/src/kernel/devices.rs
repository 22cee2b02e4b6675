//! Bringing network devices into a wanted state.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::Context;
use netlink_packet_route::address::{
    AddressAttribute, AddressMessage, AddressProtocol, AddressScope,
};
use rtnetlink::{LinkMessageBuilder, LinkUnspec};
use xrl::Mac;

use super::connection::execute;
use super::link::{Address, AddressOrigin, IfName, Link, Links};
use super::socket::{NetlinkError, Socket};
use super::{IfIndex, Version, XORP};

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

/// Changes the devices that exist to be as wanted, up to the first failure.
pub(crate) fn converge(
    socket: &mut Socket,
    wanted: &BTreeMap<IfName, Device>,
) -> anyhow::Result<()> {
    // A link that goes down loses addresses, and so does one that loses its first in a subnet.
    for step in [change_link, remove_addresses, add_addresses] {
        let links = Links::read(socket)?;
        for (link, device) in links.iter().filter_map(|link| Some((link, wanted.get(&link.name)?)))
        {
            step(socket, link, links.addresses(link.index), device)
                .with_context(|| format!("interface {}", link.name))?;
        }
    }
    Ok(())
}

pub(super) fn about(index: IfIndex) -> LinkMessageBuilder<LinkUnspec> {
    LinkUnspec::new_with_index(index.0)
}

pub(super) fn set_link(
    socket: &mut Socket,
    change: LinkMessageBuilder<LinkUnspec>,
) -> Result<(), NetlinkError> {
    execute(socket, |handle| handle.link().set(change.build()).execute())
}

fn change_link(
    socket: &mut Socket,
    link: &Link,
    _: &[Address],
    wanted: &Device,
) -> anyhow::Result<()> {
    let this = || about(link.index);
    let mut set = |change| set_link(socket, change);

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
        let message = address_message(link.index, address);
        match execute(socket, |handle| handle.address().del(message).execute()) {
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
        let request = |handle: rtnetlink::Handle| {
            let mut request = handle.address().add(link.index.0, address.local, address.prefix_len);
            // rtnetlink's own message would have a broadcast address that nobody has asked for.
            *request.message_mut() = address_message(link.index, address);
            request.execute()
        };
        // The kernel gives a link that has just come up its own link-local address, perhaps this one.
        let is_automatic =
            matches!(address.local, IpAddr::V6(addr) if addr.is_unicast_link_local());
        let added = execute(socket, request).or_else(|refusal| {
            if is_automatic && refusal.errno == libc::EEXIST { Ok(()) } else { Err(refusal) }
        });
        added.with_context(|| {
            format!("cannot add address {}/{}", address.local, address.prefix_len)
        })?;
    }
    Ok(())
}
