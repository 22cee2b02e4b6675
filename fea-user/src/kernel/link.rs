//! The kernel's links and their addresses, as netlink describes them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use compact_str::CompactString;
use fea_ebpf::MacBits;
use fea_ebpf::vlan::Tag;
use foldhash::HashMap;
use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{
    AddressAttribute, AddressHeaderFlags, AddressMessage, AddressProtocol,
};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};
use smallvec::SmallVec;
use xrl::Mac;

use super::connection::list;
pub(crate) use super::link_kind::LinkKind;
use super::link_kind::MemberState;
use super::socket::{NetlinkError, Socket};
use super::{IfIndex, XORP};

/// An interface's name. The kernel's are short enough never to need the heap.
pub(crate) type IfName = CompactString;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Link {
    pub index: IfIndex,
    pub name: IfName,
    pub flags: LinkFlags,
    pub mtu: u32,
    /// Only of an Ethernet link.
    pub mac: Option<Mac>,
    pub kind: LinkKind,
    /// The bridge, bond or VRF that it is a member of.
    pub controller: Option<IfIndex>,
    /// Its state in its bond, if the controller is one.
    pub member: Option<MemberState>,
}

impl Link {
    pub(crate) fn parse(message: LinkMessage) -> Option<Self> {
        let LinkMessage { header, attributes, .. } = message;
        // A bridge reports on its ports with the same message types.
        if header.interface_family != AddressFamily::Unspec {
            return None;
        }
        let mut link =
            Self { index: IfIndex(header.index), flags: header.flags, ..Self::default() };
        let (mut lower, mut details, mut lower_is_elsewhere) = (IfIndex(0), Vec::new(), false);
        for attribute in attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name.into(),
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::Address(octets)
                    if header.link_layer_type == LinkLayerType::Ether =>
                {
                    link.mac = octets.try_into().ok().map(Mac);
                }
                LinkAttribute::Controller(index) => link.controller = Some(IfIndex(index)),
                LinkAttribute::Link(index) => lower = IfIndex(index),
                LinkAttribute::LinkNetNsId(_) => lower_is_elsewhere = true,
                LinkAttribute::LinkInfo(info) => details = info,
                _ => {}
            }
        }
        if !lower_is_elsewhere {
            link.kind = LinkKind::parse(&details, lower).unwrap_or_default();
        }
        link.member = MemberState::parse(&details);
        // Wireless events come as link messages that hold little else.
        (link.mtu != 0).then_some(link)
    }

    /// The parent of a macvlan that has a MAC address of VRRP's, and the tag by which the program
    /// finds it there.
    pub(crate) fn virtual_router(&self) -> Option<(IfIndex, Tag)> {
        let LinkKind::Macvlan { parent } = self.kind else { return None };
        Some((parent, Tag::of_virtual_router(MacBits::from_octets(self.mac?.0).words())?))
    }

    /// The parent of a VLAN or a virtual router, through which its frames arrive.
    pub(crate) fn lower(&self) -> Option<IfIndex> {
        self.kind.vlan_parent().or_else(|| Some(self.virtual_router()?.0))
    }

    pub(crate) fn is_up(&self) -> bool {
        self.flags.contains(LinkFlags::Up)
    }

    pub(crate) fn has_carrier(&self) -> bool {
        self.flags.contains(LinkFlags::LowerUp)
    }

    /// The bond that it is a member of.
    pub(crate) fn bond(&self) -> Option<IfIndex> {
        self.member.and(self.controller)
    }

    /// Whether its bond sends by it, as the kernel's `bond_slave_can_tx` has it.
    pub(crate) fn is_sending_member(&self) -> bool {
        self.is_up()
            && self.has_carrier()
            && self.member.is_some_and(|one| one.is_active && one.mii_is_up)
    }
}

/// Who gave an interface an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AddressOrigin {
    /// This router, in this run or an earlier one.
    Us,
    Operator,
    /// The kernel or a lease, which also takes it away.
    Automatic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub local: IpAddr,
    pub prefix_len: u8,
    pub peer: Option<IpAddr>,
    pub broadcast: Option<Ipv4Addr>,
    pub origin: AddressOrigin,
}

impl Address {
    pub(crate) fn parse(message: AddressMessage) -> Option<(IfIndex, Self)> {
        let AddressMessage { header, attributes, .. } = message;
        let (mut local, mut far_end, mut broadcast) = (None, None, None);
        let permanent = header.flags.contains(AddressHeaderFlags::Permanent);
        let mut origin = if permanent { AddressOrigin::Operator } else { AddressOrigin::Automatic };
        for attribute in attributes {
            match attribute {
                AddressAttribute::Local(addr) => local = Some(addr),
                AddressAttribute::Address(addr) => far_end = Some(addr),
                AddressAttribute::Broadcast(addr) => broadcast = Some(addr),
                AddressAttribute::Protocol(AddressProtocol::Other(XORP)) => {
                    origin = AddressOrigin::Us;
                }
                AddressAttribute::Protocol(AddressProtocol::Other(_)) => {}
                AddressAttribute::Protocol(_) => origin = AddressOrigin::Automatic,
                _ => {}
            }
        }
        let local = local.or(far_end)?;
        let peer = far_end.filter(|&far_end| far_end != local);
        Some((
            IfIndex(header.index),
            Self { local, prefix_len: header.prefix_len, peer, broadcast, origin },
        ))
    }

    /// Whether the kernel takes both for one address.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        (self.local, self.prefix_len, self.peer) == (other.local, other.prefix_len, other.peer)
    }

    /// Whether this address makes `other` a neighbour.
    pub(crate) fn reaches(&self, other: IpAddr) -> bool {
        IpNet::new(self.peer.unwrap_or(self.local), self.prefix_len)
            .is_ok_and(|net| net.contains(&other))
    }
}

/// Links and their addresses.
#[derive(Clone, Debug, Default)]
pub(crate) struct Links {
    by_index: BTreeMap<IfIndex, Link>,
    indexes: HashMap<IfName, IfIndex>,
    addresses: BTreeMap<IfIndex, Vec<Address>>,
}

impl Links {
    pub(crate) fn read(socket: &mut Socket) -> Result<Self, NetlinkError> {
        let mut all = Self::default();
        let links = list(socket, |handle| handle.link().get().execute(), Link::parse)?;
        let addresses = list(socket, |handle| handle.address().get().execute(), Address::parse)?;
        for link in links {
            all.set_link(link);
        }
        for (index, address) in addresses {
            all.set_address(index, address, true);
        }
        Ok(all)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Link> {
        self.by_index.values()
    }

    pub(crate) fn get(&self, index: IfIndex) -> Option<&Link> {
        self.by_index.get(&index)
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Link> {
        self.get(*self.indexes.get(name)?)
    }

    /// These links, and all that are joined to them as a VLAN and its parent or as a bond and its
    /// member, directly or through others. They come in the order of their indexes.
    pub(crate) fn stacked_with<'a>(
        &'a self,
        links: impl Iterator<Item = &'a Link>,
    ) -> impl Iterator<Item = &'a Link> {
        let mut neighbours = HashMap::<IfIndex, SmallVec<[IfIndex; 2]>>::default();
        for link in self.iter() {
            for other in link.lower().into_iter().chain(link.bond()) {
                neighbours.entry(link.index).or_default().push(other);
                neighbours.entry(other).or_default().push(link.index);
            }
        }

        let (mut found, mut pending) =
            (BTreeSet::new(), links.map(|link| link.index).collect::<Vec<_>>());
        while let Some(index) = pending.pop() {
            found.insert(index);
            pending.extend(neighbours.remove(&index).unwrap_or_default());
        }
        found.into_iter().filter_map(|index| self.get(index))
    }

    /// The members of a bond.
    pub(crate) fn members(&self, bond: IfIndex) -> impl Iterator<Item = &Link> {
        self.iter().filter(move |link| link.bond() == Some(bond))
    }

    pub(crate) fn addresses(&self, index: IfIndex) -> &[Address] {
        self.addresses.get(&index).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn has_ipv4_address(&self, index: IfIndex) -> bool {
        self.addresses(index).iter().any(|own| own.local.is_ipv4())
    }

    /// The name of a link, which is empty if it has gone.
    pub(crate) fn name(&self, index: IfIndex) -> IfName {
        self.get(index).map(|link| link.name.clone()).unwrap_or_default()
    }

    /// The links that differ in `other`. The kernel announces its own addresses late, so those are left out.
    pub(crate) fn differences(&self, other: &Self) -> Vec<IfIndex> {
        let lacks = |one: &Self, another: &Self, index| {
            let mut addresses = another
                .addresses(index)
                .iter()
                .filter(|one| one.origin != AddressOrigin::Automatic);
            addresses.any(|address| !one.addresses(index).contains(address))
        };
        let all = self.by_index.keys().chain(other.by_index.keys()).copied();
        all.filter(move |&index| {
            self.get(index) != other.get(index)
                || lacks(self, other, index)
                || lacks(other, self, index)
        })
        .collect()
    }

    /// Returns what the link was before.
    pub(crate) fn set_link(&mut self, link: Link) -> Option<Link> {
        self.forget_name(link.index);
        self.indexes.insert(link.name.clone(), link.index);
        self.by_index.insert(link.index, link)
    }

    pub(crate) fn remove_link(&mut self, index: IfIndex) {
        self.forget_name(index);
        self.addresses.remove(&index);
        self.by_index.remove(&index);
    }

    /// Another link may have taken the name meanwhile, and keeps it.
    fn forget_name(&mut self, index: IfIndex) {
        if let Some(link) = self.by_index.get(&index)
            && self.indexes.get(&link.name) == Some(&index)
        {
            self.indexes.remove(&link.name);
        }
    }

    pub(crate) fn set_address(&mut self, index: IfIndex, address: Address, present: bool) {
        let addresses = self.addresses.entry(index).or_default();
        addresses.retain(|other| !other.is_same(&address));
        addresses.extend(present.then_some(address));
    }
}
