//! Finding a configured interface among those of the FEA.

use std::net::IpAddr;

use ipnet::IpNet;
use kit::policy::is_routable;
use kit::{Interfaces, Version};

use super::Device;
use crate::config::{InterfaceConfig, NetworkType};

impl Device {
    /// The device of a configured interface, or why OSPF cannot run there now.
    pub(crate) fn find(
        (name, wanted): (&str, Option<IpAddr>),
        config: &InterfaceConfig,
        version: Version,
        interfaces: &Interfaces,
    ) -> Result<Self, &'static str> {
        let settings = &config.settings;
        if settings.disable {
            return Err("it is disabled");
        }
        if !interfaces.0.contains_key(name) {
            return Err("the interfaces block does not have it");
        }
        let interface = interfaces.get_up(name).ok_or("it is down")?;
        let is_loopback = interfaces.is_loopback(name);

        let own = || interfaces.addresses(name).filter(|net| Version::of(net.addr()) == version);
        let is_listed = |net: &IpNet| match settings.address.get(&net.addr()) {
            Some(listed) => !listed.disable,
            None => settings
                .address
                .iter()
                .all(|(&address, listed)| listed.disable || !is_routable(address.into())),
        };
        let mut prefixes: Vec<_> =
            own().filter(|&net| is_routable(net.addr().into()) && is_listed(&net)).collect();

        let address = if let Some(wanted) = wanted {
            prefixes.retain(|net| net.addr() == wanted);
            let is_borrowed = config.network_type == NetworkType::PointToPoint
                && interfaces.holding(wanted).is_some();
            prefixes
                .first()
                .copied()
                .or(is_borrowed.then_some(wanted.into()))
                .ok_or("it does not have the address")?
        } else if is_loopback || settings.is_passive() {
            *prefixes.first().ok_or("it has no address")?
        } else {
            let source = interfaces.source_address(name, version);
            own()
                .find(|net| Some(net.addr()) == source)
                .ok_or(["it has no address", "it has no link-local address"][version])?
        };

        Ok(Self {
            name: name.to_owned(),
            index: interface.index,
            address,
            prefixes,
            mtu: interface.mtu.try_into().unwrap_or(u16::MAX),
            cost: settings.interface_cost,
            is_loopback,
            far_end: None,
        })
    }
}
