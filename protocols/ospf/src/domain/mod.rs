//! The router's interfaces and neighbours, and the database that it shares with them.

mod flooding;
mod receive;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use kit::packet::SocketOptions;
use kit::{Context, Timer, Version, bfd};

use crate::config::{Attachment, Config, NetworkType};
use crate::database::{Database, Key, Scope};
use crate::ids::InterfaceId;
use crate::interface::{self, Device, Interface, all_d_routers, all_spf_routers};
use crate::neighbour::{self, Neighbour};
use crate::wire::{AreaId, Function, Header, LinkStateId, LsaId, RouterId};

/// How often flushed LSAs are checked for whether they can go.
const REMOVAL_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Domain {
    pub version: Version,
    pub config: Config,
    pub interfaces: BTreeMap<InterfaceId, Interface>,
    /// Why each of the other configured interfaces is down.
    pub down: BTreeMap<Attachment, &'static str>,
    pub database: Database,
    /// The LSAs in our name that have arrived from a neighbour, are old, or have been removed.
    pub own_to_review: Vec<Key>,
    pub is_restarting: bool,
    /// An interface has gone, or the configuration has changed.
    has_changed: bool,
    last_id: InterfaceId,
    removal: Timer,
}

impl Domain {
    pub(crate) fn new(version: Version) -> Self {
        let (config, interfaces, down, own_to_review, last_id, removal) = Default::default();
        let database = Database::new(version);
        Self {
            version,
            config,
            interfaces,
            down,
            database,
            own_to_review,
            is_restarting: false,
            has_changed: false,
            last_id,
            removal,
        }
    }

    pub(crate) fn router_id(&self) -> RouterId {
        self.config.router_id
    }

    /// The key of one of our own LSAs.
    pub(crate) fn own_key(&self, scope: Scope, function: Function, id: LinkStateId) -> Key {
        Key {
            scope,
            lsa: LsaId { ls_type: function.ls_type(self.version), router: self.router_id(), id },
        }
    }

    pub(crate) fn in_area(&self, area: AreaId) -> impl Iterator<Item = &Interface> + Clone {
        self.interfaces.values().filter(move |interface| interface.link.header.area == area)
    }

    /// The areas in which an interface is up.
    pub(crate) fn active_areas(&self) -> BTreeSet<AreaId> {
        self.interfaces.values().map(|interface| interface.link.header.area).collect()
    }

    /// As in RFC 3509, a router between areas is a border router only if it is on the backbone.
    pub(crate) fn is_border_router(&self) -> bool {
        let areas = self.active_areas();
        let is_on_backbone =
            areas.contains(&AreaId::BACKBONE) || self.config.virtual_links().next().is_some();
        is_on_backbone && areas.iter().any(|&area| area != AreaId::BACKBONE)
    }

    pub(crate) fn neighbours(&self) -> impl Iterator<Item = &Neighbour> {
        self.interfaces.values().flat_map(|interface| interface.neighbours.values())
    }

    /// Takes a configuration. The database of an area that has gone or changed its type is dropped.
    pub(crate) fn configure(&mut self, config: Config) {
        for (&id, area) in &self.config.areas {
            if config.area_type(id) != Some(area.kind) {
                self.database.remove_scope(Scope::Area(id));
            }
        }
        (self.config, self.has_changed) = (config, true);
    }

    /// Has an interface for each configured one that can run, given the virtual links that are up.
    pub(crate) fn follow_devices(
        &mut self,
        virtual_links: &BTreeMap<RouterId, Device>,
        cx: &mut Context,
    ) {
        let all = std::mem::take(&mut self.interfaces).into_values();
        let mut old: BTreeMap<_, _> = all.map(|one| (one.link.attachment.clone(), one)).collect();
        self.down.clear();

        for (attachment, config) in &self.config.interfaces {
            let device = match attachment {
                Attachment::Interface { name, address } => {
                    Device::find((name, *address), config, self.version, &cx.interfaces)
                }
                Attachment::VirtualLink(router) => virtual_links
                    .get(router)
                    .cloned()
                    .ok_or("the transit area has no path to its far end"),
            };
            let device = match device {
                Ok(device) => device,
                Err(reason) => {
                    self.down.insert(attachment.clone(), reason);
                    continue;
                }
            };
            let kept = old
                .extract_if(attachment..=attachment, |_, one| one.can_become(config, &device))
                .next();
            let interface = if let Some((_, mut kept)) = kept {
                kept.update(config.clone(), device, cx.now);
                kept
            } else {
                self.last_id.0 += 1;
                let header = Header {
                    router: self.config.router_id,
                    area: config.area,
                    instance: self.config.instance,
                };
                Interface::new(
                    self.last_id,
                    attachment.clone(),
                    header,
                    config.clone(),
                    device,
                    cx.now,
                )
            };
            self.interfaces.insert(interface.link.id, interface);
        }

        // The sockets of interfaces that have just gone stay open for their last packets.
        let groups = [all_spf_routers(self.version), all_d_routers(self.version)].into();
        let options = SocketOptions { groups, ttl: 1 };
        let speaking = self
            .interfaces
            .values()
            .chain(old.values())
            .filter(|one| one.link.state != interface::State::Passive);
        cx.set_sockets(speaking.map(|one| (one.link.socket(), options.clone())).collect());
        for mut gone in old.into_values() {
            gone.say_goodbye(cx);
            for router in gone.neighbours.keys().copied().collect::<Vec<_>>() {
                gone.remove_neighbour(router, "the interface is down or has been reconfigured");
            }
            self.database.remove_scope(Scope::Link(gone.link.id));
            self.has_changed = true;
        }
    }

    /// Returns whether anything has changed that our own LSAs or our first hops depend on.
    pub(crate) fn take_changed(&mut self) -> bool {
        let links = self.interfaces.values_mut().map(|interface| &mut interface.link.has_changed);
        links.chain([&mut self.has_changed]).map(std::mem::take).filter(|&flag| flag).count() > 0
    }

    pub(crate) fn bfd_sessions(&self) -> bfd::Sessions {
        let mut sessions = bfd::Sessions::new();
        for Interface { link, neighbours, .. } in self.interfaces.values() {
            let Some(timers) =
                link.settings().bfd.filter(|_| link.network_type() != NetworkType::Virtual)
            else {
                continue;
            };
            for neighbour in neighbours.values().filter(|one| one.state >= neighbour::State::TwoWay)
            {
                let peer = bfd::Peer::on_link(neighbour.address, &link.device.name);
                sessions
                    .insert(bfd::Peer { local: Some(link.device.address.addr()), ..peer }, timers);
            }
        }
        sessions
    }

    pub(crate) fn bfd_failed(&mut self, peer: &bfd::Peer) {
        for interface in self
            .interfaces
            .values_mut()
            .filter(|one| peer.interface.as_ref() == Some(&one.link.device.name))
        {
            if let Some(lost) =
                interface.neighbours.values().find(|one| one.address == peer.address)
            {
                interface.remove_neighbour(lost.id, "its BFD session is down");
            }
        }
    }

    pub(crate) fn advance(&mut self, cx: &mut Context) {
        for key in self.database.take_due(cx.now) {
            if key.lsa.router == self.router_id() {
                self.own_to_review.push(key);
            } else {
                self.flush(key, cx.now);
            }
        }
        if self.removal.fires(cx.now) {
            self.remove_flushed();
        }
        for interface in self.interfaces.values_mut() {
            interface.advance(&self.database, cx);
        }
        if !self.database.flushed.is_empty() {
            self.removal.no_later_than(cx.now + REMOVAL_INTERVAL);
        }
    }

    /// Removes the flushed LSAs that no neighbour can still need (section 14).
    fn remove_flushed(&mut self) {
        if self.neighbours().any(Neighbour::is_synchronising) {
            return;
        }
        let is_awaited =
            |key: &Key| self.neighbours().any(|one| one.adjacency.retransmissions.contains(key));
        for key in
            self.database.flushed.iter().copied().filter(|key| !is_awaited(key)).collect::<Vec<_>>()
        {
            self.database.remove(key);
            self.own_to_review.extend((key.lsa.router == self.router_id()).then_some(key));
        }
    }

    /// Flushes our LSAs and ends every adjacency, without waiting for anything.
    pub(crate) fn leave(&mut self, cx: &mut Context) {
        let own = self
            .database
            .iter()
            .map(|(&key, _)| key)
            .filter(|key| key.lsa.router == self.router_id());
        for key in own.collect::<Vec<_>>() {
            self.flush(key, cx.now);
        }
        for interface in self.interfaces.values_mut() {
            interface.flood(usize::MAX, &self.database, cx);
            interface.say_goodbye(cx);
        }
    }

    pub(crate) fn next_timer(&self, now: Instant) -> Timer {
        let interfaces = self.interfaces.values().map(Interface::next_timer);
        let work = (!self.own_to_review.is_empty()).then_some(Timer::at(now));
        Timer::earliest(interfaces.chain([self.database.aging, self.removal]).chain(work))
    }
}
