//! The sending end of the mirror.

use std::collections::BTreeMap;
use std::net::IpAddr;

use xrl::{Error, Pipeline};

use super::{Address, Interface, Tree, Vif};
use crate::fea_ifmgr_mirror_v0_1::Client;
use crate::{Family, Ipv4, Ipv6};

/// Brings a copy that holds `old`, or nothing yet, up to `new`.
pub async fn replicate(client: Client, old: Option<&Tree>, new: &Tree) -> Result<(), Error> {
    let mut sender = Sender { client, calls: Pipeline::new() };
    for (name, change) in changes(old, new) {
        sender.interface(name, change).await?;
    }
    let Sender { client, mut calls } = sender;
    let hint = if old.is_some() { client.hint_updates_made() } else { client.hint_tree_complete() };
    calls.push(hint).await?;
    calls.finish().await
}

/// A value before and after.
type Change<'a, V> = (Option<&'a V>, Option<&'a V>);

fn changes<'a, K: Ord, V: PartialEq>(
    old: Option<&'a BTreeMap<K, V>>,
    new: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, Change<'a, V>)> {
    let gone = old.into_iter().flatten().filter(|(key, _)| !new.contains_key(key));
    let kept =
        new.iter().map(move |(key, value)| (key, (old.and_then(|old| old.get(key)), Some(value))));
    let all = gone.map(|(key, value)| (key, (Some(value), None))).chain(kept);
    all.filter(|(_, (old, new))| old != new)
}

struct Sender {
    client: Client,
    calls: Pipeline,
}

/// Sends the calls that make one node and those of its fields that differ, or remove it and return.
macro_rules! send {
    ($sender:ident, $change:expr, $keys:tt, $add:ident, $remove:ident:
     $($field:ident => $method:ident $(via $convert:expr)?,)*) => {{
        let (old, Some(new)) = $change else {
            return $sender.calls.push($sender.client.$remove$keys).await;
        };
        if old.is_none() {
            $sender.calls.push($sender.client.$add$keys).await?;
        }
        $(if old.is_none_or(|old| old.$field != new.$field) {
            let call = send!(@call $sender, $method, $keys, new.$field $(, $convert)?);
            $sender.calls.push(call).await?;
        })*
        (old, new)
    }};
    (@call $sender:ident, $method:ident, ($($key:expr),*), $value:expr) => {
        $sender.client.$method($($key,)* $value)
    };
    (@call $sender:ident, $method:ident, ($($key:expr),*), $value:expr, $convert:expr) => {
        $sender.client.$method($($key,)* $convert(&$value))
    };
}

#[expect(clippy::ref_option, reason = "`send!` lends each field")]
fn or_zero<F: Family>(address: &Option<IpAddr>) -> F::Addr {
    address.and_then(F::addr).unwrap_or(F::UNSPECIFIED)
}

impl Sender {
    async fn interface(&mut self, name: &str, change: Change<'_, Interface>) -> Result<(), Error> {
        let (old, new) = send! { self, change, (name), interface_add, interface_remove:
            enabled => interface_set_enabled,
            discard => interface_set_discard,
            unreachable => interface_set_unreachable,
            management => interface_set_management,
            mtu => interface_set_mtu,
            mac => interface_set_mac,
            index => interface_set_pif_index,
            no_carrier => interface_set_no_carrier,
            baudrate => interface_set_baudrate,
            parent => interface_set_parent_ifname via String::as_str,
            kind => interface_set_iface_type via String::as_str,
            vid => interface_set_vid via String::as_str,
        };
        for (vif, change) in changes(old.map(|old| &old.vifs), &new.vifs) {
            self.vif(name, vif, change).await?;
        }
        Ok(())
    }

    async fn vif(
        &mut self,
        interface: &str,
        name: &str,
        change: Change<'_, Vif>,
    ) -> Result<(), Error> {
        let (old, new) = send! { self, change, (interface, name), vif_add, vif_remove:
            enabled => vif_set_enabled,
            multicast => vif_set_multicast_capable,
            broadcast => vif_set_broadcast_capable,
            point_to_point => vif_set_p2p_capable,
            loopback => vif_set_loopback,
            pim_register => vif_set_pim_register,
            device_index => vif_set_pif_index,
            index => vif_set_vif_index,
        };
        for (&addr, change) in changes(old.map(|old| &old.addresses), &new.addresses) {
            self.address(interface, name, addr, change).await?;
        }
        Ok(())
    }

    async fn address(
        &mut self,
        interface: &str,
        vif: &str,
        addr: IpAddr,
        change: Change<'_, Address>,
    ) -> Result<(), Error> {
        match addr {
            IpAddr::V4(addr) => {
                send! { self, change, (interface, vif, addr), ipv4_add, ipv4_remove:
                    prefix_len => ipv4_set_prefix,
                    enabled => ipv4_set_enabled,
                    multicast => ipv4_set_multicast_capable,
                    loopback => ipv4_set_loopback,
                    broadcast => ipv4_set_broadcast via or_zero::<Ipv4>,
                    endpoint => ipv4_set_endpoint via or_zero::<Ipv4>,
                }
            }
            IpAddr::V6(addr) => {
                send! { self, change, (interface, vif, addr), ipv6_add, ipv6_remove:
                    prefix_len => ipv6_set_prefix,
                    enabled => ipv6_set_enabled,
                    multicast => ipv6_set_multicast_capable,
                    loopback => ipv6_set_loopback,
                    endpoint => ipv6_set_endpoint via or_zero::<Ipv6>,
                }
            }
        };
        Ok(())
    }
}
