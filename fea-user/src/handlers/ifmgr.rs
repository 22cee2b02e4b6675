//! `ifmgr/0.1`: transactions on the interface configuration.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use xrl::{Error, Mac, Reply};
use xrl_interfaces::mirror::specified;
use xrl_interfaces::{Family, Ipv4, Ipv6, ifmgr_v0_1 as xif};

use super::ifmgr_queries::{self, getters, queries};
use crate::cache::KernelCache;
use crate::dataplane::Dataplane;
use crate::interfaces::config::{AddressSettings, check_configured_name, check_name};
use crate::interfaces::{Commit, Interfaces};

const ONE_MAC: &str = "an interface has one MAC address; set_mac changes it";

pub(crate) struct Ifmgr<'a> {
    pub interfaces: &'a mut Interfaces,
    /// Nothing while a configuration is only checked.
    pub dataplane: Option<&'a mut Dataplane>,
    pub cache: &'a KernelCache,
}

impl Ifmgr<'_> {
    fn draft_address(
        &mut self,
        tid: u32,
        interface: &str,
        vif: &str,
        addr: impl Into<IpAddr>,
    ) -> Result<&mut AddressSettings, Error> {
        self.interfaces.draft(tid)?.address(interface, vif, addr.into())
    }

    fn commit(&mut self, commit: Commit) -> Reply<()> {
        if let Some(dataplane) = &mut self.dataplane {
            dataplane.make_way_for_mtu(&commit.resized, self.cache);
        }
        self.interfaces.commit(commit)
    }

    /// Makes one edit in a transaction of its own.
    fn transact(&mut self, edit: impl FnOnce(&mut Self, u32) -> Reply<()>) -> Reply<()> {
        let tid = self.interfaces.start_transaction()?;
        edit(self, tid).inspect_err(|_| drop(self.interfaces.abort_transaction(tid)))?;
        xif::Handler::commit_transaction(self, tid)
    }

    /// Closes a transaction, and takes it back if it is the last that was committed.
    pub(crate) fn revert(&mut self, tid: u32) -> Reply<()> {
        self.interfaces.prepare_revert(tid)?.map_or(Ok(()), |commit| self.commit(commit))
    }
}

/// Handlers that set one field of an interface.
macro_rules! interface_setters {
    ($($method:ident($($value:ident: $type:ty)?) $field:ident = $new:expr;)*) => {$(
        fn $method(&mut self, tid: u32, name: &str $(, $value: $type)?) -> Reply<()> {
            self.interfaces.draft(tid)?.interface(name)?.$field = $new;
            Ok(())
        }
    )*};
}

macro_rules! address_methods {
    ($addr:ty, $bits:literal, $create:ident, $delete:ident, $enable:ident($enable_args:ident),
     $prefix:ident($prefix_args:ident), $endpoint:ident($endpoint_args:ident)) => {
        fn $create(&mut self, tid: u32, interface: &str, vif: &str, addr: $addr) -> Reply<()> {
            if addr.is_unspecified()
                || addr.is_multicast()
                || IpAddr::from(addr) == Ipv4Addr::BROADCAST
            {
                Err(Error::failed(format_args!("{addr} cannot be the address of an interface")))?;
            }
            self.interfaces
                .draft(tid)?
                .vif(interface, vif)?
                .addresses
                .entry(addr.into())
                .or_default();
            Ok(())
        }

        fn $delete(&mut self, tid: u32, interface: &str, vif: &str, addr: $addr) -> Reply<()> {
            self.draft_address(tid, interface, vif, addr)?;
            self.interfaces.draft(tid)?.vif(interface, vif)?.addresses.remove(&addr.into());
            Ok(())
        }

        fn $enable(&mut self, args: xif::$enable_args<'_>) -> Reply<()> {
            self.draft_address(args.tid, args.ifname, args.vif, args.address)?.disabled =
                !args.enabled;
            Ok(())
        }

        fn $prefix(&mut self, args: xif::$prefix_args<'_>) -> Reply<()> {
            let length = u8::try_from(args.prefix_len).ok().filter(|&length| length <= $bits);
            let length = length
                .ok_or_else(|| Error::failed(concat!("a prefix length is ", $bits, " at most")))?;
            self.draft_address(args.tid, args.ifname, args.vif, args.address)?.prefix_len =
                Some(length);
            Ok(())
        }

        fn $endpoint(&mut self, args: xif::$endpoint_args<'_>) -> Reply<()> {
            let far_end = specified(args.endpoint).filter(|_| args.endpoint != args.address);
            self.draft_address(args.tid, args.ifname, args.vif, args.address)?.endpoint = far_end;
            Ok(())
        }
    };
}

fn unicast(mac: Mac) -> Result<Mac, Error> {
    if mac == Mac::default() || mac.0[0] & 1 == 1 {
        return Err(Error::failed(format_args!("{mac} is not a unicast MAC address")));
    }
    Ok(mac)
}

fn is_vlan(kind: &str) -> Result<bool, Error> {
    if !kind.is_empty() && !kind.eq_ignore_ascii_case("VLAN") {
        return Err(Error::failed(format_args!(
            "the interface type {kind:?} is not supported; VLAN is"
        )));
    }
    Ok(!kind.is_empty())
}

fn vlan_id(text: &str) -> Result<Option<u16>, Error> {
    match text.parse() {
        Ok(id @ 1..=4094) => Ok(Some(id)),
        _ if text.is_empty() => Ok(None),
        _ => Err(Error::failed(format_args!("{text:?} is not a VLAN number from 1 to 4094"))),
    }
}

impl xif::Handler for Ifmgr<'_> {
    queries!();

    fn startup_ifmgr(&mut self) -> Reply<()> {
        Ok(())
    }

    fn set_restore_original_config_on_shutdown(&mut self, enable: bool) -> Reply<()> {
        self.interfaces.restore_on_shutdown = enable;
        Ok(())
    }

    fn start_transaction(&mut self) -> Reply<u32> {
        Ok(self.interfaces.start_transaction()?)
    }

    fn commit_transaction(&mut self, tid: u32) -> Reply<()> {
        let commit = self.interfaces.prepare_commit(tid, self.cache.links())?;
        self.commit(commit)
    }

    fn abort_transaction(&mut self, tid: u32) -> Reply<()> {
        Ok(self.interfaces.abort_transaction(tid)?)
    }

    fn create_interface(&mut self, tid: u32, name: &str) -> Reply<()> {
        self.interfaces.draft(tid)?.interfaces.entry(check_configured_name(name)?).or_default();
        Ok(())
    }

    fn delete_interface(&mut self, tid: u32, name: &str) -> Reply<()> {
        self.interfaces.draft(tid)?.interface(name)?;
        self.interfaces.draft(tid)?.interfaces.remove(name);
        Ok(())
    }

    fn configure_all_interfaces_from_system(&mut self, tid: u32, enable: bool) -> Reply<()> {
        self.interfaces.draft(tid)?.adopt_all = enable;
        Ok(())
    }

    interface_setters! {
        configure_interface_from_system(enable: bool) from_system = enable;
        set_interface_enabled(enabled: bool) disabled = !enabled;
        set_interface_discard(discard: bool) discard = discard;
        set_interface_unreachable(unreachable: bool) unreachable = unreachable;
        set_interface_management(management: bool) management = management;
        set_mac(mac: Mac) mac = Some(unicast(mac)?);
        restore_original_mac() mac = None;
        set_mtu(mtu: u32) mtu = Some(mtu);
        restore_original_mtu() mtu = None;
        set_parent_ifname(name: &str) parent = if name.is_empty() { name.into() } else { check_name(name)? };
        set_iface_type(kind: &str) is_vlan = is_vlan(kind)?;
        set_vid(text: &str) vid = vlan_id(text)?;
    }

    fn create_vif(&mut self, tid: u32, interface: &str, name: &str) -> Reply<()> {
        self.interfaces
            .draft(tid)?
            .interface(interface)?
            .vifs
            .entry(check_configured_name(name)?.into())
            .or_default();
        Ok(())
    }

    fn delete_vif(&mut self, tid: u32, interface: &str, name: &str) -> Reply<()> {
        self.interfaces.draft(tid)?.vif(interface, name)?;
        self.interfaces.draft(tid)?.interface(interface)?.vifs.remove(name);
        Ok(())
    }

    fn set_vif_enabled(
        &mut self,
        tid: u32,
        interface: &str,
        name: &str,
        enabled: bool,
    ) -> Reply<()> {
        self.interfaces.draft(tid)?.vif(interface, name)?.disabled = !enabled;
        Ok(())
    }

    address_methods!(
        Ipv4Addr,
        32,
        create_address4,
        delete_address4,
        set_address_enabled4(SetAddressEnabled4Args),
        set_prefix4(SetPrefix4Args),
        set_endpoint4(SetEndpoint4Args)
    );
    address_methods!(
        Ipv6Addr,
        128,
        create_address6,
        delete_address6,
        set_address_enabled6(SetAddressEnabled6Args),
        set_prefix6(SetPrefix6Args),
        set_endpoint6(SetEndpoint6Args)
    );

    fn create_address_atomic(
        &mut self,
        interface: &str,
        vif: &str,
        addr: Ipv4Addr,
        prefix_len: u32,
    ) -> Reply<()> {
        self.transact(|ifmgr, tid| {
            ifmgr.create_address4(tid, interface, vif, addr)?;
            ifmgr.set_prefix4(xif::SetPrefix4Args {
                tid,
                ifname: interface,
                vif,
                address: addr,
                prefix_len,
            })
        })
    }

    fn delete_address_atomic(&mut self, interface: &str, vif: &str, addr: Ipv4Addr) -> Reply<()> {
        self.transact(|ifmgr, tid| ifmgr.delete_address4(tid, interface, vif, addr))
    }

    fn create_mac(&mut self, _interface: &str, _: Mac) -> Reply<()> {
        Err(Error::failed(ONE_MAC))?
    }

    fn delete_mac(&mut self, _interface: &str, _: Mac) -> Reply<()> {
        Err(Error::failed(ONE_MAC))?
    }

    fn set_broadcast4(&mut self, args: xif::SetBroadcast4Args<'_>) -> Reply<()> {
        let broadcast = Some(args.broadcast).filter(|addr| !addr.is_unspecified());
        self.draft_address(args.tid, args.ifname, args.vif, args.address)?.broadcast = broadcast;
        Ok(())
    }
}
