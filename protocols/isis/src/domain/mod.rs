//! The router's circuits, and the databases that it shares over them.

mod receive;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use kit::frame::LinkSocket;
use kit::{Context, Timer, Version, bfd};

use crate::circuit::{Circuit, Device, GROUPS, OSI_SAP};
use crate::config::{Config, LinkType};
use crate::database::{Database, Lsp};
use crate::wire::{Header, Level, LspFlags, LspId, LspSummary, Pdu, authentication};

/// Frames that are too long for a length field have this EtherType before their LLC header. Some
/// routers pad their hellos to that size on a link with a large MTU.
const JUMBO_LLC: u16 = 0x8870;

#[derive(Default)]
pub(crate) struct Domain {
    pub config: Config,
    /// The circuits, by the indexes of their interfaces.
    pub circuits: BTreeMap<u32, Circuit>,
    /// Why each of the other configured interfaces is down.
    pub down: BTreeMap<String, String>,
    pub databases: [Database; 2],
    /// An LSP in our name has arrived from a neighbour, is old, or has been removed.
    pub own_need_review: bool,
    pub is_restarting: bool,
    /// When an LSP last arrived or was asked for, or a circuit ceased to listen.
    pub last_activity: Option<Instant>,
    has_changed: bool,
}

impl Domain {
    /// Has a circuit for each configured interface that can run.
    pub(crate) fn follow_devices(&mut self, cx: &mut Context) {
        let (mut old, mut new) = (std::mem::take(&mut self.circuits), Vec::new());
        self.down.clear();
        for (name, config) in &self.config.circuits {
            match Device::find(name, config, &self.config, &cx.interfaces) {
                Ok(device)
                    if old
                        .get(&device.index)
                        .is_some_and(|one| one.can_become(&device, config)) =>
                {
                    self.circuits.extend(old.remove_entry(&device.index).map(
                        |(index, mut kept)| {
                            kept.update(device, config.clone(), cx.now);
                            (index, kept)
                        },
                    ));
                }
                Ok(device) => new.push((device, config.clone())),
                Err(reason) => drop(self.down.insert(name.clone(), reason)),
            }
        }
        for mut gone in old.into_values() {
            gone.say_goodbye(&self.config, cx);
            self.has_changed = true;
        }
        for (device, config) in new {
            let is_lan = config.link_type == LinkType::Broadcast && !device.is_passive;
            let pseudonode = if is_lan { self.free_pseudonode(device.index) } else { 0 };
            self.circuits.insert(
                device.index,
                Circuit::new(device, config, pseudonode, self.is_restarting, cx.now),
            );
        }

        let speaking = self.circuits.values().filter(|circuit| !circuit.device.is_passive);
        let sockets = speaking.flat_map(|circuit| {
            [OSI_SAP.into(), JUMBO_LLC].map(|ether_type| {
                (LinkSocket { interface: circuit.device.name.clone(), ether_type }, GROUPS.into())
            })
        });
        cx.set_link_sockets(sockets.collect());
    }

    /// The number follows from the interface's index, so that it is the same after a restart.
    fn free_pseudonode(&self, index: u32) -> u8 {
        let taken: BTreeSet<_> = self.circuits.values().map(|circuit| circuit.pseudonode).collect();
        let mut numbers = (1..=u8::MAX).cycle().skip(index as usize % 255).take(255);
        numbers.find(|number| !taken.contains(number)).unwrap_or(u8::MAX)
    }

    /// Returns whether anything has changed that our own LSPs or our first hops depend on.
    pub(crate) fn take_changed(&mut self) -> bool {
        let circuits = self.circuits.values_mut().map(|circuit| &mut circuit.has_changed);
        circuits.chain([&mut self.has_changed]).map(std::mem::take).filter(|&flag| flag).count() > 0
    }

    /// Installs an LSP, and has it sent on every circuit.
    fn install(&mut self, level: Level, id: LspId, lsp: Lsp) {
        self.databases[level].install(lsp);
        for circuit in
            self.circuits.values_mut().filter(|circuit| circuit.up(level).next().is_some())
        {
            circuit.flooding[level].send(id);
        }
    }

    /// Makes an LSP, or with a lifetime of 0 a purge, and floods it.
    pub(crate) fn originate(
        &mut self,
        level: Level,
        summary: LspSummary,
        flags: LspFlags,
        tlvs: &[u8],
        cx: &Context,
    ) {
        let header = Header::Lsp { level, summary, flags };
        let bytes =
            authentication::seal(&header, tlvs, self.config.authentication(level), cx.wall_clock);
        if let Some(lsp) = Pdu::decode(&bytes).ok().and_then(|pdu| Lsp::new(pdu, true, cx.now)) {
            self.install(level, summary.id, lsp);
        }
    }

    pub(crate) fn purge(&mut self, level: Level, id: LspId, cx: &Context) {
        if let Some(lsp) = self.databases[level].lsps.get(&id).filter(|lsp| !lsp.is_purge()) {
            self.originate(
                level,
                LspSummary { lifetime: 0, ..lsp.summary(cx.now) },
                lsp.flags,
                &[],
                cx,
            );
        }
    }

    pub(crate) fn advance(&mut self, cx: &mut Context) {
        for level in Level::BOTH {
            for id in self.databases[level].take_due(cx.now) {
                let is_ours = id.node.system == self.config.system;
                self.own_need_review |= is_ours;
                if self.databases[level].lsps.get(&id).is_some_and(Lsp::is_purge) {
                    self.databases[level].lsps.remove(&id);
                } else if !is_ours {
                    self.purge(level, id, cx);
                }
            }
        }
        for circuit in self.circuits.values_mut() {
            if circuit.listening.is_running() {
                self.last_activity = Some(cx.now);
            }
            circuit.advance_hellos(&self.config, cx);
            for level in Level::BOTH {
                circuit.transmit(
                    level,
                    &self.databases[level],
                    &self.config,
                    self.is_restarting,
                    cx,
                );
            }
        }
    }

    /// Purges our LSPs and ends every adjacency, without waiting for anything.
    pub(crate) fn leave(&mut self, cx: &mut Context) {
        for level in Level::BOTH {
            for id in self.databases[level].of_system(self.config.system).collect::<Vec<_>>() {
                self.purge(level, id, cx);
            }
            for circuit in self.circuits.values_mut() {
                circuit.send_lsps(level, usize::MAX, &self.databases[level], cx);
            }
        }
        for circuit in self.circuits.values_mut() {
            circuit.say_goodbye(&self.config, cx);
        }
    }

    /// One session watches each neighbour. It is over IPv6 if both ends have that, as FRR has it.
    pub(crate) fn bfd_sessions(&self) -> bfd::Sessions {
        let mut sessions = bfd::Sessions::new();
        for (circuit, timers) in
            self.circuits.values().filter_map(|one| Some((one, one.config.bfd?)))
        {
            for adjacency in circuit.adjacencies.values().filter(|one| one.is_up) {
                let address = circuit
                    .gateway(adjacency, Version::V6)
                    .or_else(|| circuit.gateway(adjacency, Version::V4));
                sessions
                    .extend(address.map(|address| {
                        (bfd::Peer::on_link(address, &circuit.device.name), timers)
                    }));
            }
        }
        sessions
    }

    pub(crate) fn bfd_failed(&mut self, peer: &bfd::Peer, now: Instant) {
        for circuit in self
            .circuits
            .values_mut()
            .filter(|one| peer.interface.as_ref() == Some(&one.device.name))
        {
            circuit.remove_adjacencies(
                |one| one.tlvs.addresses.contains(&peer.address),
                "its BFD session is down",
                now,
            );
        }
    }

    pub(crate) fn next_timer(&self) -> Timer {
        Timer::earliest(
            self.circuits
                .values()
                .map(Circuit::next_timer)
                .chain(self.databases.iter().map(|one| one.aging)),
        )
    }
}
