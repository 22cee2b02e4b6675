//! The interface configuration. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use netlink_packet_route::link::VlanProtocol;
use xrl::{Error, Mac};

use crate::kernel::devices::Device;
use crate::kernel::link::{Address, AddressOrigin, IfName, Link, Links};
use crate::kernel::virtual_devices::{Bond, Virtual, Vlan};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Config {
    pub interfaces: BTreeMap<IfName, Interface>,
    /// Every device counts as configured from the system.
    pub adopt_all: bool,
    /// What another program changes stays changed.
    pub tolerates_changes: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[expect(clippy::struct_excessive_bools, reason = "`ifmgr/0.1` sets each flag by itself")]
pub(crate) struct Interface {
    pub disabled: bool,
    pub discard: bool,
    pub unreachable: bool,
    pub management: bool,
    /// Keep the device's state and addresses as they are found.
    pub from_system: bool,
    pub mac: Option<Mac>,
    pub mtu: Option<u32>,
    pub is_vlan: bool,
    pub parent: IfName,
    pub vid: Option<u16>,
    pub vlan_protocol: Option<VlanProtocol>,
    pub bond: Option<Bond>,
    pub vifs: BTreeMap<String, Vif>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Vif {
    pub disabled: bool,
    pub addresses: BTreeMap<IpAddr, AddressSettings>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct AddressSettings {
    pub disabled: bool,
    pub prefix_len: Option<u8>,
    pub broadcast: Option<Ipv4Addr>,
    pub endpoint: Option<IpAddr>,
}

/// The kernel's rule for device names.
pub(crate) fn check_name(name: &str) -> Result<IfName, Error> {
    let plain = |c: char| !c.is_whitespace() && !c.is_control() && !matches!(c, '/' | ':');
    if (1..16).contains(&name.len()) && name.chars().all(plain) && !matches!(name, "." | "..") {
        return Ok(name.into());
    }
    Err(Error::failed(format_args!(
        "{name:?} cannot name an interface: use 1 to 15 bytes, without spaces, \"/\" or \":\""
    )))
}

/// Like [`check_name`], but it also takes the names with spaces that files from XORP on Windows
/// have. Such an interface waits for a device that never appears.
pub(crate) fn check_configured_name(name: &str) -> Result<IfName, Error> {
    let is_word = |word: &str| check_name(word).is_ok();
    if name.len() <= 64 && name.contains(' ') && name.split(' ').all(is_word) {
        return Ok(name.into());
    }
    check_name(name)
}

impl Config {
    pub(crate) fn interface(&mut self, name: &str) -> Result<&mut Interface, Error> {
        let interface = self.interfaces.get_mut(name);
        interface.ok_or_else(|| Error::failed(format_args!("interface {name:?} is not configured")))
    }

    pub(crate) fn vif(&mut self, interface: &str, name: &str) -> Result<&mut Vif, Error> {
        let vif = self.interface(interface)?.vifs.get_mut(name);
        vif.ok_or_else(|| Error::failed(format_args!("interface {interface} has no vif {name:?}")))
    }

    pub(crate) fn address(
        &mut self,
        interface: &str,
        vif: &str,
        addr: IpAddr,
    ) -> Result<&mut AddressSettings, Error> {
        let address = self.vif(interface, vif)?.addresses.get_mut(&addr);
        address.ok_or_else(|| Error::failed(format_args!("vif {vif:?} has no address {addr}")))
    }

    pub(crate) fn bond(&mut self, name: &str) -> Result<&mut Bond, Error> {
        let bond = self.interface(name)?.bond.as_mut();
        bond.ok_or_else(|| Error::failed(format_args!("interface {name} is not a bond")))
    }

    /// Checks what no single call can.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.check_members()?;
        super::lifeline::check(self)?;
        for (name, interface) in &self.interfaces {
            let failed =
                |cause: &str| Err(Error::failed(format_args!("interface {name}: {cause}")));
            let vlan_parts =
                [interface.is_vlan, !interface.parent.is_empty(), interface.vid.is_some()];
            if vlan_parts.contains(&true) && vlan_parts.contains(&false) {
                return failed("a VLAN needs all of iface-type, parent-ifname and vid");
            }
            if interface.vlan_protocol.is_some() && !interface.is_vlan {
                return failed("only a VLAN has a vlan-protocol");
            }
            if interface.is_vlan && interface.bond.is_some() {
                return failed("it cannot be both a VLAN and a bond");
            }
            if interface.is_vlan || interface.bond.is_some() {
                check_name(name)?;
            }
            if interface.discard && interface.unreachable {
                return failed("it cannot be both discard and unreachable");
            }
            let mut addresses = interface.vifs.values().flat_map(|vif| &vif.addresses);
            if let Some((addr, _)) = addresses.find(|(_, settings)| settings.prefix_len.is_none()) {
                return failed(&format!("address {addr} has no prefix length"));
            }
        }
        Ok(())
    }

    fn check_members(&self) -> Result<(), Error> {
        let mut bonds = BTreeMap::new();
        for (bond, name) in self.members() {
            let failed = |cause: &str| {
                Err(Error::failed(format_args!("interface {bond}: its member {name} {cause}")))
            };
            if let Some(other) = bonds.insert(name, bond) {
                return failed(&format!("is a member of {other} too"));
            }
            let Some(member) = self.interfaces.get(name) else { continue };
            if member.bond.is_some() {
                return failed("is a bond itself");
            }
            let has_addresses = member.vifs.values().any(|vif| !vif.addresses.is_empty());
            if has_addresses || member.mac.is_some() || member.mtu.is_some() {
                return failed("has an address, a mac or an mtu; set those on the bond");
            }
        }
        Ok(())
    }

    /// Each bond's name with each of its members'.
    pub(crate) fn members(&self) -> impl Iterator<Item = (&IfName, &IfName)> {
        self.interfaces
            .iter()
            .flat_map(|(bond, one)| one.members().map(move |member| (bond, member)))
    }

    /// The MTU that is set for a device, or for the bond that it is or is to be a member of.
    fn mtu_of(
        &self,
        link: &Link,
        links: &Links,
        bonds: &BTreeMap<&IfName, &IfName>,
    ) -> Option<u32> {
        let present_bond = link.bond().and_then(|bond| links.get(bond)).map(|bond| &bond.name);
        let owner = bonds.get(&link.name).copied().or(present_bond).unwrap_or(&link.name);
        self.interfaces.get(owner)?.mtu
    }

    /// The interfaces whose MTU may change when `new` takes the place of this configuration.
    pub(crate) fn resized_by(&self, new: &Self, links: &Links) -> BTreeSet<IfName> {
        let [old_bonds, new_bonds] = [self, new]
            .map(|config| config.members().map(|(bond, member)| (member, bond)).collect());
        let changes = |link: &&Link| match new.mtu_of(link, links, &new_bonds) {
            Some(wanted) => wanted != link.mtu,
            None => self.mtu_of(link, links, &old_bonds).is_some(),
        };
        links.iter().filter(changes).map(|link| link.name.clone()).collect()
    }

    /// The interfaces in our charge: those configured, and those adopted.
    pub(crate) fn in_charge(&self, links: &Links) -> BTreeMap<IfName, Interface> {
        let adopted = links.iter().filter(|_| self.adopt_all);
        let adopted = adopted.map(|link| {
            (link.name.clone(), Interface { from_system: true, ..Interface::default() })
        });
        adopted.chain(self.interfaces.clone()).collect()
    }
}

impl Interface {
    /// Whether it only ends routes, and so needs no device.
    pub(crate) fn is_sink(&self) -> bool {
        self.discard || self.unreachable
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &IfName> {
        self.bond.iter().flat_map(|bond| &bond.members)
    }

    /// The device that is made for it, if one is. It has been configured as `before` until now.
    pub(crate) fn virtual_device(&self, before: Option<&Self>) -> Option<Virtual> {
        let had_protocol = before.is_some_and(|before| before.vlan_protocol.is_some());
        let protocol = self.vlan_protocol.or(had_protocol.then(VlanProtocol::default));
        let vlan =
            self.vid.map(|id| Virtual::Vlan(Vlan { parent: self.parent.clone(), id, protocol }));
        vlan.or_else(|| self.bond.clone().map(Virtual::Bond))
    }

    fn names(&self, addr: IpAddr) -> bool {
        self.vifs.values().any(|vif| vif.addresses.contains_key(&addr))
    }

    /// Whether the device is to be up, unless that is left to the system.
    pub(super) fn wanted_up(&self) -> Option<bool> {
        (self.disabled || !self.from_system).then_some(!self.disabled)
    }

    pub(super) fn enabled_addresses(&self) -> impl Iterator<Item = Address> {
        let all = self.vifs.values().filter(|vif| !vif.disabled).flat_map(|vif| &vif.addresses);
        all.filter(|(_, settings)| !settings.disabled).filter_map(|(&local, settings)| {
            let AddressSettings { prefix_len, broadcast, endpoint: peer, .. } = *settings;
            Some(Address {
                local,
                prefix_len: prefix_len?,
                peer,
                broadcast,
                origin: AddressOrigin::Us,
            })
        })
    }
}

/// What a device that is `now` must become when its configuration goes from `old` to `new`.
/// `original` is how we found it. Whatever neither configuration mentions stays as it is.
pub(crate) fn goal(
    old: Option<&Interface>,
    new: Option<&Interface>,
    original: &Device,
    now: &Device,
) -> Device {
    let nothing = Interface { from_system: true, ..Interface::default() };
    let (before, after) = (old.unwrap_or(&nothing), new.unwrap_or(&nothing));

    // An address with our mark and no configuration is left over from an earlier run.
    let is_kept = |address: &&Address| {
        !before.names(address.local)
            && !after.names(address.local)
            && (after.from_system || address.origin != AddressOrigin::Us)
    };
    let mut addresses: Vec<Address> = now.addresses.iter().filter(is_kept).copied().collect();
    for mut address in after.enabled_addresses() {
        // Somebody else's identical address is not taken away just to be put back.
        let present = now.addresses.iter().find(|other| other.is_same(&address));
        if let Some(present) =
            present.filter(|other| other.origin != AddressOrigin::Us && address.broadcast.is_none())
        {
            address = *present;
        }
        addresses.push(address);
    }
    if new.is_none() {
        let displaced = |one: &&Address| one.origin != AddressOrigin::Us && before.names(one.local);
        addresses.extend(original.addresses.iter().filter(displaced));
    }
    Device {
        up: after.wanted_up().or(before.wanted_up().map(|_| original.up)).unwrap_or(now.up),
        mtu: after.mtu.or(before.mtu.map(|_| original.mtu)).unwrap_or(now.mtu),
        mac: after.mac.or(before.mac.and(original.mac)).or(now.mac),
        addresses,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str, origin: AddressOrigin) -> Address {
        Address {
            local: text.parse().unwrap(),
            prefix_len: 24,
            peer: None,
            broadcast: None,
            origin,
        }
    }

    fn with_address(text: &str) -> Interface {
        let settings = AddressSettings { prefix_len: Some(24), ..AddressSettings::default() };
        let vif = Vif { disabled: false, addresses: [(text.parse().unwrap(), settings)].into() };
        Interface { vifs: [("eth0".into(), vif)].into(), ..Interface::default() }
    }

    fn device(addresses: &[Address]) -> Device {
        Device { up: false, mtu: 1500, mac: None, addresses: addresses.into() }
    }

    #[test]
    fn other_peoples_addresses_stay_and_an_earlier_runs_go() {
        let found = device(&[
            address("10.0.0.1", AddressOrigin::Operator),
            address("10.0.1.1", AddressOrigin::Us),
        ]);
        let goal = goal(None, Some(&with_address("10.0.2.1")), &found, &found);
        assert_eq!(
            goal.addresses,
            [address("10.0.0.1", AddressOrigin::Operator), address("10.0.2.1", AddressOrigin::Us)]
        );
        assert!(goal.up);
    }

    #[test]
    fn a_released_interface_is_as_it_was_found() {
        let found = device(&[address("10.0.0.1", AddressOrigin::Operator)]);
        let config = Interface { mtu: Some(9000), ..with_address("10.0.0.1") };
        let configured = goal(None, Some(&config), &found, &found);
        assert_eq!((configured.mtu, configured.up), (9000, true));
        assert_eq!(goal(Some(&config), None, &found, &configured), found);
    }

    #[test]
    fn an_interface_from_the_system_is_left_alone() {
        let found = device(&[address("10.0.1.1", AddressOrigin::Us)]);
        let config = Interface { from_system: true, ..Interface::default() };
        assert_eq!(goal(None, Some(&config), &found, &found), found);
    }
}
