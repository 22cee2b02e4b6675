//! Which ports, bonds and VLANs the fast path can use, given those that they stand on. No I/O.

use std::collections::BTreeMap;

use netlink_packet_route::link::BondMode;

use super::candidate::{Candidate, Role, Uppers};
use super::settings::XdpSettings;
use crate::cache::KernelCache;
use crate::interfaces::config::Config;
use crate::kernel::IfIndex;
use crate::kernel::link::{IfName, Link, LinkKind};
use crate::kernel::link_kind::BOND_MODES;
use crate::xdp::Mode;

/// The most tags that the program reads and writes.
const MAX_TAGS: usize = 2;

#[derive(Default)]
pub(super) struct Stack {
    pub candidates: BTreeMap<IfIndex, Candidate>,
    /// Why each of the other interfaces is no candidate.
    pub excluded: BTreeMap<IfName, String>,
}

impl Stack {
    /// Sorts the `named` interfaces, and those that are stacked with them.
    pub(super) fn new<'a>(
        named: impl Iterator<Item = &'a str>,
        settings: &XdpSettings,
        config: &Config,
        cache: &KernelCache,
    ) -> Self {
        let (mut stack, mut devices, links) = (Self::default(), Vec::new(), cache.links());
        let mut survey =
            Survey { settings, config, cache, uppers: BTreeMap::new(), modes: BTreeMap::new() };
        for name in named {
            match links.named(name).map(|link| (link, survey.check_wanted(link))) {
                Some((link, Ok(()))) => devices.push(link),
                Some((_, Err(reason))) => drop(stack.excluded.insert(name.into(), reason)),
                None => drop(stack.excluded.insert(name.into(), "there is no such device".into())),
            }
        }
        survey.look_at_uppers();

        for link in links.stacked_with(devices.into_iter()) {
            match survey.candidate(link) {
                Ok(candidate) => drop(stack.candidates.insert(link.index, candidate)),
                Err(reason) => drop(stack.excluded.insert(link.name.clone(), reason)),
            }
        }
        stack
    }

    /// The candidates that a VLAN stands on, from its parent down to its port or bond.
    pub(super) fn below<'a>(&'a self, one: &'a Candidate) -> impl Iterator<Item = &'a Candidate> {
        let parent = |one: &&Candidate| match one.role {
            Role::Vlan(parent) => self.candidates.get(&parent),
            _ => None,
        };
        std::iter::successors(Some(one), parent).skip(1)
    }

    /// All candidates: the ports, then the bonds, and then the VLANs, each after its parent.
    pub(super) fn bottom_up(&self) -> Vec<&Candidate> {
        let mut all: Vec<_> = self.candidates.values().collect();
        all.sort_by_cached_key(|one| (!one.is_port(), self.below(one).count()));
        all
    }
}

struct Survey<'a> {
    settings: &'a XdpSettings,
    config: &'a Config,
    cache: &'a KernelCache,
    uppers: BTreeMap<IfIndex, Uppers>,
    /// The modes that are set for VLANs, by the ports and bonds that they stand on.
    modes: BTreeMap<IfIndex, Mode>,
}

impl Survey<'_> {
    fn look_at_uppers(&mut self) {
        let links = self.cache.links();
        for upper in links.iter() {
            let Some(parent) = upper.kind.parent() else { continue };
            self.uppers.entry(parent).or_default().add(upper);

            let mode =
                self.settings.interface_modes.get(&upper.name).filter(|&&mode| mode != Mode::Off);
            if let Some((&mode, parent)) = mode.zip(upper.kind.vlan_parent()) {
                let outer_parent = links.get(parent).and_then(|link| link.kind.vlan_parent());
                self.modes.insert(outer_parent.unwrap_or(parent), mode);
            }
        }
    }

    /// A link without a mode of its own takes that of its bond, or of a VLAN on either.
    fn mode(&self, link: &Link) -> Mode {
        let bond = link.bond().and_then(|bond| self.cache.links().get(bond));
        let set_for = |link: &Link| {
            self.settings.interface_modes.get(&link.name).or(self.modes.get(&link.index))
        };
        set_for(link).or_else(|| set_for(bond?)).copied().unwrap_or(self.settings.mode)
    }

    fn check_wanted(&self, link: &Link) -> Result<(), String> {
        if self.mode(link) == Mode::Off {
            return Err("switched off".into());
        }
        if self.config.interfaces.get(&link.name).is_some_and(|one| one.management) {
            return Err("it is for management".into());
        }
        Ok(())
    }

    fn candidate(&self, link: &Link) -> Result<Candidate, String> {
        let uppers_of = |index| self.uppers.get(&index).cloned().unwrap_or_default();
        let mut uppers = uppers_of(link.index);
        // A bond's VLANs arrive on its members, which must not hide their tags.
        uppers.vlans |= link.bond().map(uppers_of).unwrap_or_default().vlans;
        Ok(Candidate {
            role: self.role(link)?,
            link: link.clone(),
            mode: self.mode(link),
            conditions: self.cache.conditions().links.get(&link.index).cloned().unwrap_or_default(),
            has_ipv4_address: self.cache.links().has_ipv4_address(link.index),
            uppers,
            traced: None,
        })
    }

    /// The kernel limits how deep devices are stacked, and so how deep this calls itself.
    fn role(&self, link: &Link) -> Result<Role, String> {
        self.check_wanted(link)?;
        if link.mac.is_none() {
            return Err("it is not Ethernet".into());
        }
        if !self.cache.conditions().links.contains_key(&link.index) {
            return Err("not examined yet".into());
        }

        if let Some(bond) = link.bond() {
            return match (link.kind, self.cache.links().get(bond).map(|bond| self.role(bond))) {
                (LinkKind::Other, Some(Ok(Role::Bond))) => Ok(Role::Member(bond)),
                (LinkKind::Other, _) => Err("its bond is not in the fast path".into()),
                _ => Err("it belongs to a bond, and is no port".into()),
            };
        }
        // A VLAN takes its frames before its parent's bridge or VRF sees them.
        let carries_vlans =
            self.uppers.get(&link.index).is_some_and(|uppers| !uppers.vlans.is_empty());
        if link.controller.is_some() && !carries_vlans {
            return Err("it belongs to a bridge or VRF".into());
        }

        let role = match link.kind {
            LinkKind::Bond(options) => check_mode(options.mode).map(|()| Role::Bond),
            LinkKind::Vlan { options, .. } if options.keeps_tags => {
                Err("its flag reorder_hdr is off".into())
            }
            LinkKind::Vlan { parent, .. } => self.check_parent(parent).map(|()| Role::Vlan(parent)),
            LinkKind::Macvlan { parent } if link.virtual_router().is_some() => {
                self.check_parent_role(parent).map(|()| Role::Vlan(parent))
            }
            _ => Ok(Role::Port),
        };
        // In generic mode the program can run on any device itself.
        role.or_else(
            |reason| if self.mode(link) == Mode::Generic { Ok(Role::Port) } else { Err(reason) },
        )
    }

    fn check_parent(&self, parent: IfIndex) -> Result<(), String> {
        let links = self.cache.links();
        let lowers =
            std::iter::successors(links.get(parent), |link| links.get(link.kind.vlan_parent()?));
        if lowers.take(MAX_TAGS + 1).count() > MAX_TAGS {
            return Err("its frames have more than two tags".into());
        }
        self.check_parent_role(parent)
    }

    fn check_parent_role(&self, parent: IfIndex) -> Result<(), String> {
        let links = self.cache.links();
        // A member's VLAN would be looked for on the bond.
        match links.get(parent).filter(|parent| parent.bond().is_none()).map(|link| self.role(link))
        {
            Some(Ok(_)) => Ok(()),
            _ => Err(format!("its parent {} is not in the fast path", links.name(parent))),
        }
    }
}

fn check_mode(mode: BondMode) -> Result<(), String> {
    match mode {
        BondMode::ActiveBackup | BondMode::BalanceXor | BondMode::Ieee8023Ad => Ok(()),
        _ => Err(format!("it is a bond in mode {}", BOND_MODES.of(mode))),
    }
}
