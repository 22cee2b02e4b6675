//! Making and deleting the macvlan devices that hold a virtual router's addresses.

use anyhow::Context;
use ipnet::IpNet;
use netlink_packet_route::address::AddressHeaderFlags;
use netlink_packet_route::link::MacVlanMode;
use rtnetlink::LinkMacVlan;
use xrl::Mac;

use super::connection::execute;
use super::devices::{about, set_link};
use super::link::{Link, Links};
use super::socket::Socket;
use super::{IfIndex, Version, sysctl, virtual_devices};

const NAME_PREFIX: &str = "xv";
/// A device answers ARP only for its own addresses, and asks only from them. Otherwise the parent
/// would give out its own MAC address for a virtual address, and the macvlan the reverse.
pub(crate) const ARP_SETTINGS: [(&str, u32); 2] = [("arp_ignore", 1), ("arp_announce", 2)];
/// The way back to a sender is through the parent, so a strict check would drop everything.
const LOOSE_REVERSE_PATH: u32 = 2;

/// The name says the family, the router's identifier and the parent's index, as in `xv4-10-3`.
pub(crate) fn name(parent: IfIndex, Mac([.., family, vrid]): Mac) -> String {
    format!("{NAME_PREFIX}{}-{vrid}-{:x}", if family == 1 { 4 } else { 6 }, parent.0)
}

/// Whether a device is one that an FEA has made for a virtual router.
pub(crate) fn is_ours(link: &Link) -> bool {
    link.virtual_router()
        .zip(link.mac)
        .is_some_and(|((parent, _), mac)| link.name == name(parent, mac))
}

pub(crate) fn make(
    socket: &mut Socket,
    parent: IfIndex,
    mac: Mac,
    addresses: &[IpNet],
) -> anyhow::Result<()> {
    // In any other mode it would hide the other routers' advertisements, which have its address.
    let name = name(parent, mac);
    let message =
        LinkMacVlan::new(&name, parent.0, MacVlanMode::Bridge).address(mac.0.to_vec()).build();
    execute(socket, |handle| handle.link().add(message).execute())
        .context("cannot make a macvlan")?;
    let index = Links::read(socket)?.named(&name).context("its macvlan has gone")?.index;

    for (setting, value) in ARP_SETTINGS {
        sysctl::write_for(Version::V4, &name, setting, value)?;
    }
    let checks_source =
        ["all", &name].iter().any(|one| sysctl::read_for(Version::V4, one, "rp_filter") != Some(0));
    if checks_source {
        sysctl::write_for(Version::V4, &name, "rp_filter", LOOSE_REVERSE_PATH)?;
    }
    // Every master would make the same link-local address of the MAC address. A kernel without
    // IPv6 lacks both settings.
    let has_ipv6 = addresses.iter().any(|address| address.addr().is_ipv6());
    drop(sysctl::write_for(
        Version::V6,
        &name,
        if has_ipv6 { "addr_gen_mode" } else { "disable_ipv6" },
        1,
    ));

    set_link(socket, about(index).up())?;
    for address in addresses {
        let added = execute(socket, |handle| {
            let mut request = handle.address().add(index.0, address.addr(), address.prefix_len());
            request.message_mut().header.flags |= AddressHeaderFlags::Nodad;
            request.execute()
        });
        added.with_context(|| format!("cannot add {address}"))?;
    }
    Ok(())
}

pub(crate) fn delete(socket: &mut Socket, doomed: &[IfIndex]) -> anyhow::Result<()> {
    virtual_devices::delete(socket, doomed).context("cannot delete a virtual router's macvlan")
}
