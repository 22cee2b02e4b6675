//! Puts interface configurations into effect, wholly or not at all. It runs on a worker thread.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context;

use super::config::{Config, Interface, goal};
use super::lifeline::Lifelines;
use super::originals::{self, Originals};
use crate::kernel::devices::{self, Device};
use crate::kernel::link::{IfName, Links};
use crate::kernel::socket::Socket;
use crate::kernel::virtual_devices::{self, Virtual, Virtuals};

/// The kernel stacks no more devices on each other than this.
const MAX_NEST_DEV: usize = 8;

/// After a repair has failed, this many of its interfaces are tried one by one.
const SEPARATE_REPAIRS: usize = 16;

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
    virtuals: Virtuals,
    devices: BTreeMap<IfName, Device>,
}

pub(crate) struct Configurator {
    socket: Socket,
    applied: Applied,
    last_commit: Option<Undo>,
    lifelines: Lifelines,
}

impl Configurator {
    pub(crate) fn new(mut socket: Socket) -> anyhow::Result<Self> {
        let (config, originals) = originals::load(&Links::read(&mut socket)?);
        Ok(Self {
            socket,
            applied: Applied { config, originals, inherited: true },
            last_commit: None,
            lifelines: Lifelines::from_environment(),
        })
    }

    /// Changes only the interfaces whose configuration differs.
    pub(crate) fn commit(&mut self, config: Config) -> anyhow::Result<()> {
        let (old, new) = (&self.applied.config.interfaces, &config.interfaces);
        let differs = |name: &&IfName| self.applied.inherited || old.get(*name) != new.get(*name);
        let changed = old.keys().chain(new.keys()).filter(differs);
        // A bond's members come and go with it, and one that goes is left down.
        let with_members = |name| {
            let both = [old, new].into_iter().filter_map(move |all| all.get(name));
            both.flat_map(Interface::members).chain([name])
        };
        let changed = changed.flat_map(with_members).cloned().collect();
        self.last_commit = Some(self.change(config, &changed)?);
        Ok(())
    }

    /// Puts every device back as it was found, because the router is stopping.
    pub(crate) fn release_all(&mut self) -> anyhow::Result<()> {
        self.lifelines = Lifelines::loopback_only();
        self.commit(Config::default())
    }

    /// Takes the last commit back, and returns the configuration from before it.
    pub(crate) fn revert(&mut self) -> anyhow::Result<Config> {
        let undo = self.last_commit.take().context("there is no commit to take back")?;
        self.restore(undo)?;
        Ok(if self.applied.inherited { Config::default() } else { self.applied.config.clone() })
    }

    /// Configures these interfaces again, as far as their devices need it.
    pub(crate) fn refresh(&mut self, names: &BTreeSet<IfName>) -> anyhow::Result<()> {
        self.apply(self.applied.config.clone(), names, false)
    }

    /// Like [`Self::refresh`], but it also brings up a device that somebody has taken down.
    pub(crate) fn repair(&mut self, names: &BTreeSet<IfName>) -> anyhow::Result<()> {
        // One that cannot be repaired must not keep the others from it.
        self.apply(self.applied.config.clone(), names, true).inspect_err(|_| {
            for name in names.iter().filter(|_| names.len() > 1).take(SEPARATE_REPAIRS) {
                drop(self.apply(self.applied.config.clone(), &[name.clone()].into(), true));
            }
        })
    }

    fn change(&mut self, config: Config, names: &BTreeSet<IfName>) -> anyhow::Result<Undo> {
        let links = Links::read(&mut self.socket)?;
        let present = |name: IfName| {
            let device = links.named(&name).and_then(|link| Virtual::of(link, &links));
            (name, device)
        };
        let device = |name: &IfName| Some((name.clone(), Device::of(links.named(name)?, &links)));
        let undo = Undo {
            applied: self.applied.clone(),
            virtuals: virtuals(&self.applied.config, &config, names)
                .into_keys()
                .map(present)
                .collect(),
            devices: names.iter().filter_map(device).collect(),
        };
        let Err(error) = self.apply(config, names, true) else { return Ok(undo) };
        if let Err(error) = self.restore(undo) {
            tracing::error!("cannot take a failed change back: {error:#}");
        }
        Err(error)
    }

    fn restore(&mut self, Undo { applied, virtuals, devices }: Undo) -> anyhow::Result<()> {
        self.applied = applied;
        let names = devices.keys().chain(virtuals.keys()).cloned().collect();
        for layer in layers(&names, &virtuals) {
            virtual_devices::converge(&mut self.socket, &only(&virtuals, &layer))?;
            devices::converge(&mut self.socket, &only(&devices, &layer))?;
        }
        originals::save(&self.applied.originals, &[&self.applied.config]);
        Ok(())
    }

    /// Outside a commit or a repair, a device that somebody has taken down stays down.
    fn apply(
        &mut self,
        config: Config,
        names: &BTreeSet<IfName>,
        committing: bool,
    ) -> anyhow::Result<()> {
        let old = std::mem::replace(&mut self.applied.config, config);
        self.applied.inherited = false;
        let virtuals = virtuals(&old, &self.applied.config, names);

        let mut meanwhile = self.applied.originals.clone();
        for layer in layers(names, &virtuals) {
            virtual_devices::converge(&mut self.socket, &only(&virtuals, &layer))?;
            let wanted = self.goals(&old, &layer, committing)?;
            meanwhile.extend(self.applied.originals.clone());
            originals::save(&meanwhile, &[&old, &self.applied.config]);
            devices::converge(&mut self.socket, &wanted)?;
        }
        originals::save(&self.applied.originals, &[&self.applied.config]);
        Ok(())
    }

    /// What the named devices must become. It notes how it finds those that are new to us.
    fn goals(
        &mut self,
        old: &Config,
        names: &[&IfName],
        committing: bool,
    ) -> anyhow::Result<BTreeMap<IfName, Device>> {
        let Applied { config, originals, .. } = &mut self.applied;
        let links = Links::read(&mut self.socket)?;
        let mut wanted = BTreeMap::new();
        for &name in names {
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
                let mut goal = goal(before, after, known.as_ref().unwrap_or(&now), &now);
                self.lifelines
                    .protect(&now, &mut goal)
                    .with_context(|| format!("interface {name}"))?;
                wanted.insert(name.clone(), goal);
            }
            if after.is_some() {
                originals.insert(name.clone(), (link.index, known.unwrap_or(now)));
            }
        }
        Ok(wanted)
    }
}

/// What becomes of those of the named interfaces that either configuration makes a device for.
fn virtuals(old: &Config, new: &Config, names: &BTreeSet<IfName>) -> Virtuals {
    let wanted = |name: &IfName| {
        let before = old.interfaces.get(name);
        let after = new.interfaces.get(name).and_then(|after| after.virtual_device(before));
        let is_ours =
            after.is_some() || before.is_some_and(|one| one.virtual_device(None).is_some());
        is_ours.then(|| (name.clone(), after))
    };
    names.iter().filter_map(wanted).collect()
}

/// Groups the names so that a VLAN comes after its parent, whose MTU and MAC address it takes.
fn layers<'a>(names: &'a BTreeSet<IfName>, virtuals: &'a Virtuals) -> Vec<Vec<&'a IfName>> {
    let parent = |name: &&IfName| match virtuals.get(*name) {
        Some(Some(Virtual::Vlan(vlan))) => Some(&vlan.parent),
        _ => None,
    };
    let mut layers = BTreeMap::<_, Vec<_>>::new();
    for name in names {
        let depth = std::iter::successors(Some(name), parent).take(MAX_NEST_DEV).count();
        layers.entry(depth).or_default().push(name);
    }
    layers.into_values().collect()
}

fn only<T: Clone>(all: &BTreeMap<IfName, T>, names: &[&IfName]) -> BTreeMap<IfName, T> {
    names.iter().filter_map(|&name| Some((name.clone(), all.get(name)?.clone()))).collect()
}
