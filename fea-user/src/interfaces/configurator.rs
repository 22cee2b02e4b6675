//! Puts interface configurations into effect, wholly or not at all. It runs on a worker thread.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context;

use super::config::{Config, Interface, goal};
use super::originals::{self, Originals};
use crate::kernel::devices::{self, Device, Vlan};
use crate::kernel::link::{IfName, Links};
use crate::kernel::socket::Socket;

/// The configuration in effect, and the devices as they were before it.
#[derive(Clone)]
struct Applied {
    config: Config,
    originals: Originals,
    /// The configuration was reconstructed from what an earlier FEA left, and may lack settings.
    inherited: bool,
}

/// All that is needed to take a change back.
struct Undo {
    applied: Applied,
    vlans: BTreeMap<IfName, Option<Vlan>>,
    devices: BTreeMap<IfName, Device>,
}

pub(crate) struct Configurator {
    socket: Socket,
    applied: Applied,
    last_commit: Option<Undo>,
}

impl Configurator {
    pub(crate) fn new(mut socket: Socket) -> anyhow::Result<Self> {
        let (config, originals) = originals::load(&Links::read(&mut socket)?);
        Ok(Self {
            socket,
            applied: Applied { config, originals, inherited: true },
            last_commit: None,
        })
    }

    /// Changes only the interfaces whose configuration differs.
    pub(crate) fn commit(&mut self, config: Config) -> anyhow::Result<()> {
        let (old, new) = (&self.applied.config.interfaces, &config.interfaces);
        let differs = |name: &&IfName| self.applied.inherited || old.get(*name) != new.get(*name);
        let changed = old.keys().chain(new.keys()).filter(differs);
        let changed = changed.cloned().collect();
        self.last_commit = Some(self.change(config, &changed)?);
        Ok(())
    }

    /// Takes the last commit back, and returns the configuration from before it.
    pub(crate) fn revert(&mut self) -> anyhow::Result<Config> {
        let undo = self.last_commit.take().context("there is no commit to take back")?;
        self.restore(undo)?;
        Ok(if self.applied.inherited { Config::default() } else { self.applied.config.clone() })
    }

    /// Configures a device that has appeared or come up, and the VLANs on it.
    pub(crate) fn refresh(&mut self, device: &str) -> anyhow::Result<()> {
        let config = self.applied.config.clone();
        let concerned =
            config.interfaces.iter().filter(|(name, one)| *name == device || one.parent == device);
        let concerned = concerned.map(|(name, _)| name.clone()).collect();
        self.apply(config, &concerned, false)
    }

    fn change(&mut self, config: Config, names: &BTreeSet<IfName>) -> anyhow::Result<Undo> {
        let links = Links::read(&mut self.socket)?;
        let is_vlan =
            |config: &Config, name| config.interfaces.get(name).is_some_and(|one| one.is_vlan);
        let vlans = names
            .iter()
            .filter(|&name| is_vlan(&config, name) || is_vlan(&self.applied.config, name));
        let vlan = |name: &str| devices::vlan_of(links.named(name)?, &links);
        let device = |name: &IfName| Some((name.clone(), Device::of(links.named(name)?, &links)));
        let undo = Undo {
            applied: self.applied.clone(),
            vlans: vlans.map(|name| (name.clone(), vlan(name))).collect(),
            devices: names.iter().filter_map(device).collect(),
        };
        let Err(error) = self.apply(config, names, true) else { return Ok(undo) };
        if let Err(error) = self.restore(undo) {
            tracing::error!("cannot take a failed change back: {error:#}");
        }
        Err(error)
    }

    fn restore(&mut self, undo: Undo) -> anyhow::Result<()> {
        self.applied = undo.applied;
        devices::set_vlans(&mut self.socket, &undo.vlans)?;
        devices::converge(&mut self.socket, &undo.devices)?;
        originals::save(&self.applied.originals, &[&self.applied.config]);
        Ok(())
    }

    /// Outside a commit, a device that somebody has taken down stays down.
    fn apply(
        &mut self,
        config: Config,
        names: &BTreeSet<IfName>,
        committing: bool,
    ) -> anyhow::Result<()> {
        let old = std::mem::replace(&mut self.applied.config, config);
        let Applied { config, originals, inherited } = &mut self.applied;
        *inherited = false;
        let mut meanwhile = originals.clone();
        let vlan = |config: &Config, name| config.interfaces.get(name).and_then(Interface::vlan);
        let vlans = names.iter().filter(|&name| vlan(&old, name).or(vlan(config, name)).is_some());
        devices::set_vlans(
            &mut self.socket,
            &vlans.map(|name| (name.clone(), vlan(config, name))).collect(),
        )?;

        let links = Links::read(&mut self.socket)?;
        let mut wanted = BTreeMap::new();
        for name in names {
            let (before, after) = (old.interfaces.get(name), config.interfaces.get(name));
            let known = originals.remove(name);
            let Some(link) = links.named(name) else {
                if committing && after.is_some_and(|interface| !interface.is_sink()) {
                    tracing::warn!(
                        "interface {name} does not exist; it is configured when it appears"
                    );
                }
                continue;
            };
            let now = Device::of(link, &links);
            let known =
                known.filter(|(index, _)| *index == link.index).map(|(_, original)| original);
            if committing || known.is_none() || now.up {
                wanted.insert(
                    name.clone(),
                    goal(before, after, known.as_ref().unwrap_or(&now), &now),
                );
            }
            if after.is_some() {
                originals.insert(name.clone(), (link.index, known.unwrap_or(now)));
            }
        }
        meanwhile.extend(originals.clone());
        originals::save(&meanwhile, &[&old, config]);
        devices::converge(&mut self.socket, &wanted)?;
        originals::save(originals, &[config]);
        Ok(())
    }
}
