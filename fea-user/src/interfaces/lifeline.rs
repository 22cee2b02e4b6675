//! Keeping the addresses by which the router's processes and shells reach each other. A commit that
//! took one away could not be undone.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::ensure;
use xrl::Error;
use xrl::process::FinderFlags;

use super::config::Config;
use crate::kernel::devices::Device;

const LOOPBACK: &str = "lo";
const LOCALHOST: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// Below this MTU the kernel takes IPv6 off a device.
const IPV6_MIN_MTU: u32 = 1280;

/// Refuses what would put the loopback device out of use.
pub(super) fn check(config: &Config) -> Result<(), Error> {
    let settings = config.interfaces.get(LOOPBACK).cloned().unwrap_or_default();
    let disables_localhost = settings.vifs.values().any(|vif| {
        vif.addresses.get(&LOCALHOST).is_some_and(|address| address.disabled || vif.disabled)
    });
    let problem = if settings.disabled {
        "cannot be disabled"
    } else if disables_localhost {
        "must keep 127.0.0.1"
    } else if settings.mtu.is_some_and(|mtu| mtu < IPV6_MIN_MTU) {
        "needs an mtu of 1280 or more"
    } else if config.members().any(|(_, member)| member == LOOPBACK) {
        "cannot be a member of a bond"
    } else {
        return Ok(());
    };
    Err(Error::failed(format_args!(
        "interface {LOOPBACK} {problem}, since shells and the router's processes talk over it"
    )))
}

/// The addresses of the Finder and of the router's processes.
pub(super) struct Lifelines(Vec<IpAddr>);

impl Lifelines {
    /// The router manager passes its addresses on in the environment.
    pub(super) fn from_environment() -> Self {
        let variables = [FinderFlags::HOST_VARIABLE, FinderFlags::LISTEN_VARIABLE];
        let given = variables.into_iter().filter_map(|name| std::env::var(name).ok()?.parse().ok());
        Self(given.chain([LOCALHOST]).collect())
    }

    pub(super) fn loopback_only() -> Self {
        Self(vec![LOCALHOST])
    }

    /// Fails if a device that becomes as `wanted` would lose one of the addresses. A loopback
    /// address was there before it was configured, and simply stays.
    pub(super) fn protect(&self, now: &Device, wanted: &mut Device) -> anyhow::Result<()> {
        for address in now.addresses.iter().filter(|address| self.0.contains(&address.local)) {
            let stays = wanted.addresses.iter().any(|other| other.local == address.local);
            if address.local.is_loopback() {
                wanted.addresses.extend((!stays).then_some(*address));
                wanted.up |= now.up;
                continue;
            }
            ensure!(
                stays && (wanted.up || !now.up),
                "it must stay up and keep {}, since the router's processes talk over that address",
                address.local
            );
        }
        Ok(())
    }
}
