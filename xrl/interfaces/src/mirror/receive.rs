//! The receiving end of the mirror.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use xrl::{Error, Mac, Reply};

use super::{Address, Interface, Tree, Vif, specified};
use crate::fea_ifmgr_mirror_v0_1::Handler;

/// A copy of the interface tree. A target that is `AsMut<Mirror>` offers `fea_ifmgr_mirror/0.1`.
#[derive(Default)]
pub struct Mirror {
    tree: Tree,
    news: Option<Tree>,
}

impl Mirror {
    /// The tree at its last consistent state, if that is new.
    pub fn take_news(&mut self) -> Option<Tree> {
        self.news.take()
    }

    fn interface(&mut self, name: &str) -> Result<&mut Interface, Error> {
        self.tree.get_mut(name).ok_or_else(|| Error::failed(format_args!("no interface {name:?}")))
    }

    fn vif(&mut self, interface: &str, name: &str) -> Result<&mut Vif, Error> {
        let vif = self.interface(interface)?.vifs.get_mut(name);
        vif.ok_or_else(|| Error::failed(format_args!("no vif {name:?}")))
    }

    fn address(&mut self, interface: &str, vif: &str, addr: IpAddr) -> Result<&mut Address, Error> {
        let address = self.vif(interface, vif)?.addresses.get_mut(&addr);
        address.ok_or_else(|| Error::failed(format_args!("no address {addr}")))
    }
}

/// Handlers that set one field of what `Mirror::$find` finds.
macro_rules! setters {
    ($find:ident $keys:tt: $($method:ident($type:ty) => $field:ident $(via $convert:ident)?,)*) => {
        $(setters!(@one $find $keys $method $type, $field $($convert)?);)*
    };
    (@one $find:ident ($($key:ident: $key_type:ty),*) $method:ident $type:ty, $field:ident $($convert:ident)?) => {
        fn $method(&mut self, $($key: $key_type,)* value: $type) -> Reply<()> {
            self.as_mut().$find($($key.into()),*)?.$field = $($convert)?(value).into();
            Ok(())
        }
    };
}

macro_rules! membership {
    ($add:ident, $remove:ident, $addr:ty) => {
        fn $add(&mut self, interface: &str, vif: &str, addr: $addr) -> Reply<()> {
            self.as_mut().vif(interface, vif)?.addresses.entry(addr.into()).or_default();
            Ok(())
        }

        fn $remove(&mut self, interface: &str, vif: &str, addr: $addr) -> Reply<()> {
            self.as_mut().vif(interface, vif)?.addresses.remove(&addr.into());
            Ok(())
        }
    };
}

impl<T: AsMut<Mirror>> Handler for T {
    fn interface_add(&mut self, name: &str) -> Reply<()> {
        self.as_mut().tree.entry(name.to_owned()).or_default();
        Ok(())
    }

    fn interface_remove(&mut self, name: &str) -> Reply<()> {
        self.as_mut().tree.remove(name);
        Ok(())
    }

    setters! { interface(name: &str):
        interface_set_enabled(bool) => enabled,
        interface_set_discard(bool) => discard,
        interface_set_unreachable(bool) => unreachable,
        interface_set_management(bool) => management,
        interface_set_no_carrier(bool) => no_carrier,
        interface_set_mtu(u32) => mtu,
        interface_set_mac(Mac) => mac,
        interface_set_pif_index(u32) => index,
        interface_set_baudrate(u64) => baudrate,
        interface_set_parent_ifname(&str) => parent,
        interface_set_iface_type(&str) => kind,
        interface_set_vid(&str) => vid,
    }

    fn vif_add(&mut self, interface: &str, name: &str) -> Reply<()> {
        self.as_mut().interface(interface)?.vifs.entry(name.to_owned()).or_default();
        Ok(())
    }

    fn vif_remove(&mut self, interface: &str, name: &str) -> Reply<()> {
        self.as_mut().interface(interface)?.vifs.remove(name);
        Ok(())
    }

    setters! { vif(interface: &str, name: &str):
        vif_set_enabled(bool) => enabled,
        vif_set_multicast_capable(bool) => multicast,
        vif_set_broadcast_capable(bool) => broadcast,
        vif_set_p2p_capable(bool) => point_to_point,
        vif_set_loopback(bool) => loopback,
        vif_set_pim_register(bool) => pim_register,
        vif_set_pif_index(u32) => device_index,
        vif_set_vif_index(u32) => index,
    }

    membership!(ipv4_add, ipv4_remove, Ipv4Addr);
    membership!(ipv6_add, ipv6_remove, Ipv6Addr);

    setters! { address(interface: &str, vif: &str, addr: Ipv4Addr):
        ipv4_set_prefix(u32) => prefix_len,
        ipv4_set_enabled(bool) => enabled,
        ipv4_set_multicast_capable(bool) => multicast,
        ipv4_set_loopback(bool) => loopback,
        ipv4_set_broadcast(Ipv4Addr) => broadcast via specified,
        ipv4_set_endpoint(Ipv4Addr) => endpoint via specified,
    }

    setters! { address(interface: &str, vif: &str, addr: Ipv6Addr):
        ipv6_set_prefix(u32) => prefix_len,
        ipv6_set_enabled(bool) => enabled,
        ipv6_set_multicast_capable(bool) => multicast,
        ipv6_set_loopback(bool) => loopback,
        ipv6_set_endpoint(Ipv6Addr) => endpoint via specified,
    }

    fn hint_tree_complete(&mut self) -> Reply<()> {
        self.hint_updates_made()
    }

    fn hint_updates_made(&mut self) -> Reply<()> {
        let mirror = self.as_mut();
        mirror.news = Some(mirror.tree.clone());
        Ok(())
    }
}
