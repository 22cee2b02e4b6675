//! `virtual_router/0.1`: the addresses that the router holds while a VRRP process is their master.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context;
use ipnet::IpNet;
use xrl::{Error, Instance, Mac, Reply, Router};
use xrl_interfaces::virtual_router_v0_1 as virtual_router;

use crate::kernel::link::{IfName, Links};
use crate::kernel::socket::Socket;
use crate::kernel::{Version, macvlan, sysctl};

/// The addresses of each virtual router, by its interface and its MAC address.
type Routers = BTreeMap<(IfName, Mac), Vec<IpNet>>;

pub(crate) struct VirtualRouters {
    router: Router,
    socket: Socket,
    /// The target that the virtual routers belong to.
    owner: String,
    made: Routers,
    /// The settings of parents that were 0 until we changed them.
    changed_settings: BTreeSet<(IfName, &'static str)>,
}

impl VirtualRouters {
    /// Removes the virtual routers that an earlier FEA has left, since nothing defends them.
    pub(crate) fn new(router: Router) -> anyhow::Result<Self> {
        let (owner, made, changed_settings) = Default::default();
        let mut routers = Self { router, socket: Socket::route()?, owner, made, changed_settings };
        routers.converge(Routers::new())?;
        Ok(routers)
    }

    pub(crate) fn forget(&mut self, dead: &Instance) {
        if (self.owner == dead.name || self.owner == dead.class)
            && let Err(error) = self.converge(Routers::new())
        {
            tracing::error!("{error:#}");
        }
    }

    fn converge(&mut self, wanted: Routers) -> anyhow::Result<()> {
        let links = Links::read(&mut self.socket)?;
        self.made.retain(|key, addresses| wanted.get(key) == Some(addresses));
        let (mut kept, mut doomed) = (Routers::new(), Vec::new());
        for link in links.iter().filter(|link| macvlan::is_ours(link)) {
            let key =
                link.lower().and_then(|parent| Some((links.get(parent)?.name.clone(), link.mac?)));
            match key.and_then(|key| self.made.remove_entry(&key)) {
                Some((key, addresses)) => drop(kept.insert(key, addresses)),
                None => doomed.push(link.index),
            }
        }
        self.made = kept;
        macvlan::delete(&mut self.socket, &doomed)?;

        // One virtual router that cannot be made must not keep the others from being made.
        let mut outcome = Ok(());
        for ((name, mac), addresses) in wanted {
            if self.made.contains_key(&(name.clone(), mac)) {
                continue;
            }
            let parent = links.named(&name).context("there is no such device");
            match parent
                .and_then(|parent| macvlan::make(&mut self.socket, parent.index, mac, &addresses))
            {
                Ok(()) => drop(self.made.insert((name, mac), addresses)),
                Err(error) => outcome = Err(error.context(format!("interface {name}"))),
            }
        }
        self.adjust_parents();
        outcome
    }

    /// Keeps the parents from answering ARP for virtual addresses, for as long as they have any.
    fn adjust_parents(&mut self) {
        let is_parent = |name: &IfName| self.made.keys().any(|(parent, _)| parent == name);
        for (name, setting) in self.changed_settings.extract_if(.., |(name, _)| !is_parent(name)) {
            // The device may have gone.
            drop(sysctl::write_for(Version::V4, &name, setting, 0));
        }
        for (name, _) in self.made.keys() {
            for (setting, value) in macvlan::ARP_SETTINGS {
                if sysctl::read_for(Version::V4, name, setting) == Some(0)
                    && sysctl::write_for(Version::V4, name, setting, value).is_ok()
                {
                    self.changed_settings.insert((name.clone(), setting));
                }
            }
        }
    }
}

impl virtual_router::Handler for VirtualRouters {
    fn set(
        &mut self,
        target: &str,
        interfaces: Vec<&str>,
        macs: Vec<&str>,
        addresses: Vec<&str>,
    ) -> Reply<()> {
        if [macs.len(), addresses.len()] != [interfaces.len(); 2] {
            Err(Error::bad_args("the lists differ in length"))?;
        }
        if target != self.owner && !self.made.is_empty() {
            Err(Error::failed(format_args!("{} has virtual routers already", self.owner)))?;
        }
        let mut wanted = Routers::new();
        for ((interface, mac), addresses) in interfaces.into_iter().zip(macs).zip(addresses) {
            let mac = mac.parse().ok().filter(|mac| matches!(mac, Mac([0, 0, 0x5e, 0, 1 | 2, _])));
            let mac = mac.ok_or_else(|| Error::bad_args("a MAC address is not one of VRRP's"))?;
            let addresses = addresses.split_whitespace().map(str::parse).collect::<Result<_, _>>();
            wanted.insert((interface.into(), mac), addresses.map_err(Error::bad_args)?);
        }

        if target != self.owner {
            drop(self.router.watch(target));
            target.clone_into(&mut self.owner);
        }
        Ok(self.converge(wanted).map_err(|error| Error::failed(format_args!("{error:#}")))?)
    }
}
