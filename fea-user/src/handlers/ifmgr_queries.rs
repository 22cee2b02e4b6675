//! The parts of `ifmgr/0.1` that only read the interface tree.

use std::net::IpAddr;

use xrl::Error;
use xrl_interfaces::mirror::{Address, Interface, Tree, Vif};

pub(super) fn interface<'a>(tree: &'a Tree, name: &str) -> Result<&'a Interface, Error> {
    tree.get(name)
        .ok_or_else(|| Error::failed(format_args!("interface {name:?} is not configured")))
}

pub(super) fn vif<'a>(tree: &'a Tree, ifname: &str, name: &str) -> Result<&'a Vif, Error> {
    let vif = interface(tree, ifname)?.vifs.get(name);
    vif.ok_or_else(|| Error::failed(format_args!("interface {ifname} has no vif {name:?}")))
}

pub(super) fn address<'a>(
    tree: &'a Tree,
    ifname: &str,
    vifname: &str,
    addr: IpAddr,
) -> Result<&'a Address, Error> {
    let address = vif(tree, ifname, vifname)?.addresses.get(&addr);
    address.ok_or_else(|| Error::failed(format_args!("vif {vifname:?} has no address {addr}")))
}

/// Handlers that return something about what the function `$find` above finds.
macro_rules! getters {
    ($find:ident $keys:tt |$found:ident| $($method:ident -> $type:ty = $value:expr;)*) => {
        $(getters!(@one $find $keys $found $method $type, $value);)*
    };
    (@one $find:ident ($($key:ident: $key_type:ty),*) $found:ident $method:ident $type:ty, $value:expr) => {
        fn $method(&mut self, $($key: $key_type),*) -> Reply<$type> {
            let $found = ifmgr_queries::$find(self.interfaces.tree(), $($key.into()),*)?;
            Ok($value)
        }
    };
}

/// Every handler that only reads, for the one `impl` that the trait must have.
macro_rules! queries {
    () => {
        fn get_configured_interface_names(&mut self) -> Reply<Vec<String>> {
            Ok(self.interfaces.tree().keys().cloned().collect())
        }

        getters! { interface(name: &str) |found|
            get_configured_vif_names -> Vec<String> = found.vifs.keys().cloned().collect();
            get_configured_interface_enabled -> bool = found.enabled;
            get_configured_interface_discard -> bool = found.discard;
            get_configured_interface_unreachable -> bool = found.unreachable;
            get_configured_interface_management -> bool = found.management;
            get_configured_mac -> Mac = found.mac;
            get_configured_mtu -> u32 = found.mtu;
            get_configured_baudrate -> u64 = found.baudrate;
            get_configured_no_carrier -> bool = found.no_carrier;
        }

        getters! { vif(interface: &str, name: &str) |found|
            get_configured_vif_enabled -> bool = found.enabled;
            get_configured_vif_pif_index -> u32 = found.device_index;
            get_configured_vif_addresses4 -> Vec<Ipv4Addr> =
                found.addresses.keys().copied().filter_map(Ipv4::addr).collect();
            get_configured_vif_addresses6 -> Vec<Ipv6Addr> =
                found.addresses.keys().copied().filter_map(Ipv6::addr).collect();
            get_configured_vif_flags -> xif::GetConfiguredVifFlagsResults = xif::GetConfiguredVifFlagsResults {
                enabled: found.enabled,
                broadcast: found.broadcast,
                loopback: found.loopback,
                point_to_point: found.point_to_point,
                multicast: found.multicast,
            };
        }

        getters! { address(interface: &str, vif: &str, addr: Ipv4Addr) |found|
            get_configured_address_enabled4 -> bool = found.enabled;
            get_configured_prefix4 -> u32 = found.prefix_len;
            get_configured_broadcast4 -> Ipv4Addr = found.broadcast.and_then(Ipv4::addr).unwrap_or(Ipv4::UNSPECIFIED);
            get_configured_endpoint4 -> Ipv4Addr = found.endpoint.and_then(Ipv4::addr).unwrap_or(Ipv4::UNSPECIFIED);
            get_configured_address_flags4 -> xif::GetConfiguredAddressFlags4Results =
                xif::GetConfiguredAddressFlags4Results {
                    enabled: found.enabled,
                    broadcast: found.broadcast.is_some(),
                    loopback: found.loopback,
                    point_to_point: found.endpoint.is_some(),
                    multicast: found.multicast,
                };
        }

        getters! { address(interface: &str, vif: &str, addr: Ipv6Addr) |found|
            get_configured_address_enabled6 -> bool = found.enabled;
            get_configured_prefix6 -> u32 = found.prefix_len;
            get_configured_endpoint6 -> Ipv6Addr = found.endpoint.and_then(Ipv6::addr).unwrap_or(Ipv6::UNSPECIFIED);
            get_configured_address_flags6 -> xif::GetConfiguredAddressFlags6Results =
                xif::GetConfiguredAddressFlags6Results {
                    enabled: found.enabled,
                    loopback: found.loopback,
                    point_to_point: found.endpoint.is_some(),
                    multicast: found.multicast,
                };
        }
    };
}

pub(super) use {getters, queries};
