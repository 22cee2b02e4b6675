//! The router's interfaces, as the FEA reports them.

use std::net::IpAddr;

use ipnet::IpNet;
use xrl_interfaces::mirror::{Interface, Tree};

use crate::Version;

/// A copy of the FEA's interface tree. It has the interfaces that the configuration names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interfaces(pub Tree);

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

impl Interfaces {
    /// Whether the interface exists, is enabled and has carrier.
    pub fn is_up(&self, name: &str) -> bool {
        self.0.get(name).is_some_and(Interface::is_up)
    }

    /// The addresses that the kernel has on an interface, each with its prefix length.
    pub fn addresses(&self, name: &str) -> impl Iterator<Item = IpNet> {
        let vifs = self.0.get(name).into_iter().flat_map(|interface| interface.vifs.values());
        let enabled = vifs.flat_map(|vif| &vif.addresses).filter(|(_, settings)| settings.enabled);
        enabled.filter_map(|(&address, settings)| {
            IpNet::new(address, settings.prefix_len.try_into().ok()?).ok()
        })
    }

    /// The name of the interface that has an address of ours.
    pub fn holding(&self, address: IpAddr) -> Option<&str> {
        let mut names = self.0.keys().map(String::as_str);
        names.find(|name| self.addresses(name).any(|net| net.addr() == address))
    }

    /// The name of an interface that is up and has this address of a neighbour in a subnet.
    pub fn on_link(&self, address: IpAddr) -> Option<&str> {
        let mut names = self.0.keys().map(String::as_str).filter(|name| self.is_up(name));
        names.find(|name| self.addresses(name).any(|net| net.contains(&address)))
    }

    /// The interface, if it is up.
    pub fn get_up(&self, name: &str) -> Option<&Interface> {
        self.0.get(name).filter(|interface| interface.is_up())
    }

    pub fn is_loopback(&self, name: &str) -> bool {
        self.0.get(name).is_some_and(|one| one.vifs.values().any(|vif| vif.loopback))
    }

    /// The address from which a protocol speaks to its neighbours on an interface: the first IPv4
    /// address, or the IPv6 link-local one.
    pub fn source_address(&self, name: &str, version: Version) -> Option<IpAddr> {
        self.addresses(name).map(|net| net.addr()).find(|&address| match version {
            Version::V4 => address.is_ipv4(),
            Version::V6 => is_link_local(address),
        })
    }
}
