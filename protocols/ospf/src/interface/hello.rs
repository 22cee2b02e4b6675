//! The Hello protocol (sections 9.5 and 10.5), and the election of the designated router (9.4).

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use kit::drops::PacketError;
use kit::{Context, Timer};

use super::{Interface, Link, State, all_spf_routers};
use crate::config::NetworkType;
use crate::neighbour::{self, Neighbour};
use crate::wire::{Designation, Hello, Message, Options, RouterId};

/// The most neighbours on one interface.
const MAX_NEIGHBOURS: usize = 256;

/// A router that may be elected, with what it declares.
#[derive(Clone, Copy)]
struct Candidate {
    rank: (u8, RouterId),
    designation: Designation,
    designated: Designation,
    backup: Designation,
}

/// Steps 2 and 3 of the election. Returns the designated router and its backup.
fn choose(candidates: impl Iterator<Item = Candidate> + Clone) -> (Designation, Designation) {
    let eligible = candidates.filter(|one| one.rank.0 > 0);
    let others = eligible.clone().filter(|one| one.designated != one.designation);
    let backup = others.max_by_key(|one| (one.backup == one.designation, one.rank));
    let designated =
        eligible.filter(|one| one.designated == one.designation).max_by_key(|one| one.rank);
    let designation =
        |chosen: Option<Candidate>| chosen.map_or(Designation::NONE, |one| one.designation);
    (designation(designated.or(backup)), designation(backup))
}

fn area_type_name(options: Options) -> &'static str {
    match (options.contains(Options::E), options.contains(Options::N)) {
        (true, _) => "normal",
        (false, true) => "nssa",
        (false, false) => "stub",
    }
}

impl Link {
    fn hello(&self) -> Hello {
        let has_mask = !self.is_unnumbered() && self.network_type() != NetworkType::Virtual;
        Hello {
            mask: match self.device.address {
                IpNet::V4(own) if has_mask => own.netmask(),
                _ => Ipv4Addr::UNSPECIFIED,
            },
            interface_id: self.device.index,
            options: self.options(),
            priority: self.settings().priority,
            hello_seconds: self.settings().hello_interval.as_secs().try_into().unwrap_or(u16::MAX),
            dead_seconds: self
                .settings()
                .router_dead_interval
                .as_secs()
                .try_into()
                .unwrap_or(u32::MAX),
            designated: self.designated,
            backup: self.backup,
            neighbours: Vec::new(),
        }
    }

    /// Fails unless a neighbour's settings agree with ours.
    fn check_hello(&self, theirs: &Hello) -> Result<(), PacketError> {
        let ours = self.hello();
        if !matches!(self.network_type(), NetworkType::PointToPoint | NetworkType::Virtual) {
            PacketError::expect_same("mask", &theirs.mask, &ours.mask)?;
        }
        PacketError::expect_same("hello-interval", &theirs.hello_seconds, &ours.hello_seconds)?;
        PacketError::expect_same("router-dead-interval", &theirs.dead_seconds, &ours.dead_seconds)?;
        PacketError::expect_same(
            "area-type",
            &area_type_name(theirs.options),
            &area_type_name(ours.options),
        )
    }
}

impl Interface {
    fn hello_addresses(&self) -> BTreeSet<IpAddr> {
        let configured = &self.link.settings().neighbor;
        let is_unicast = match self.link.network_type() {
            NetworkType::Nbma => true,
            NetworkType::PointToMultipoint => !configured.is_empty(),
            _ => false,
        };
        if !is_unicast {
            return [all_spf_routers(self.link.version())].into();
        }
        configured.keys().copied().chain(self.neighbours.values().map(|one| one.address)).collect()
    }

    pub(super) fn send_hello(&mut self, cx: &mut Context) {
        self.send_to_all(
            Hello { neighbours: self.neighbours.keys().copied().collect(), ..self.link.hello() },
            cx,
        );
    }

    /// Sends a Hello that lists nobody, so that the neighbours end their adjacencies at once.
    pub(crate) fn say_goodbye(&mut self, cx: &mut Context) {
        if self.link.state != State::Passive {
            let (designated, backup) = (Designation::NONE, Designation::NONE);
            self.send_to_all(Hello { priority: 0, designated, backup, ..self.link.hello() }, cx);
        }
    }

    fn send_to_all(&mut self, hello: Hello, cx: &mut Context) {
        let message = Message::Hello(hello);
        for address in self.hello_addresses() {
            self.link.send(&message, address, cx);
        }
    }

    /// Makes room for the sender of a Hello among the neighbours, or says why it can be none.
    fn admit(&mut self, router: RouterId, from: IpAddr) -> Result<(), PacketError> {
        if let Some(expected) =
            self.link.settings().neighbor.get(&from).and_then(|one| one.router_id)
        {
            PacketError::expect_same("router-id", &router, &expected)?;
        }
        let is_shared =
            !matches!(self.link.network_type(), NetworkType::PointToPoint | NetworkType::Virtual);
        if let Some(other) =
            self.neighbours.get(&router).filter(|known| is_shared && known.address != from)
        {
            let message =
                format!("duplicate router identifier: {} has {router} too", other.address);
            return Err(PacketError::new("duplicate-identifier", message));
        }
        if let Some(old) =
            self.neighbours.values().find(|one| one.address == from && one.id != router)
        {
            self.remove_neighbour(old.id, "its router identifier has changed");
        }
        if self.neighbours.len() >= MAX_NEIGHBOURS && !self.neighbours.contains_key(&router) {
            return Err(PacketError::new(
                "limit",
                format_args!("there are {MAX_NEIGHBOURS} neighbours already"),
            ));
        }
        Ok(())
    }

    pub(crate) fn receive_hello(
        &mut self,
        hello: &Hello,
        (router, from): (RouterId, IpAddr),
        is_restarting: bool,
        cx: &mut Context,
    ) -> Result<(), PacketError> {
        self.link.check_hello(hello)?;
        self.admit(router, from)?;
        let link = &mut self.link;
        let neighbour = self.neighbours.entry(router).or_insert_with(|| {
            // Answering at once saves the neighbour up to a whole interval.
            self.hello = Timer::at(cx.now);
            Neighbour::new(router, from, cx)
        });

        let declared = |one: &Neighbour| {
            (one.priority, one.designated == one.designation(), one.backup == one.designation())
        };
        let before = declared(neighbour);
        link.has_changed |=
            (neighbour.address, neighbour.interface_id) != (from, hello.interface_id);
        neighbour.hear(hello, from, link, cx.now);
        if !hello.neighbours.contains(&link.header.router) {
            // A neighbour that has restarted does not know us yet, and is waiting to hear from us.
            if neighbour.state > neighbour::State::Init {
                self.hello = Timer::at(cx.now);
            }
            if !neighbour.helping.is_running() {
                neighbour.fall_back(neighbour::State::Init, "its Hello does not list us", link);
            }
            return Ok(());
        }

        neighbour.two_way_received(link, cx);
        let (_, is_designated, is_backup) = declared(neighbour);
        link.needs_election |= declared(neighbour) != before;
        if link.state == State::Waiting {
            // A router that restarts gracefully takes up the role that it had (RFC 3623, section 2.2).
            let is_back =
                is_restarting && [hello.designated, hello.backup].contains(&link.designation());
            if is_back {
                (link.designated, link.backup) = (hello.designated, hello.backup);
            }
            if is_back || is_backup || (is_designated && hello.backup == Designation::NONE) {
                self.wait = Timer::at(cx.now);
            }
        }
        Ok(())
    }

    pub(super) fn elect(&mut self, cx: &mut Context) {
        let link = &mut self.link;
        if link.state == State::Passive || !link.network_type().has_designated_router() {
            return;
        }
        let (rank, own) = ((link.settings().priority, link.header.router), link.designation());
        let two_way = self.neighbours.values().filter(|one| one.state >= neighbour::State::TwoWay);
        let others = two_way.map(|one| Candidate {
            rank: (one.priority, one.id),
            designation: one.designation(),
            designated: one.designated,
            backup: one.backup,
        });
        let run = |(designated, backup)| {
            choose(others.clone().chain([Candidate { rank, designation: own, designated, backup }]))
        };
        let role = |(designated, backup)| (designated == own, backup == own);

        let before = (link.designated, link.backup);
        let first = run(before);
        let chosen = if role(first) == role(before) { first } else { run(first) };
        (link.designated, link.backup) = chosen;
        link.state = match role(chosen) {
            (true, _) => State::Dr,
            (false, true) => State::Backup,
            (false, false) => State::DrOther,
        };
        if chosen != before {
            link.has_changed = true;
            self.hello = Timer::at(cx.now);
        }
        for neighbour in self.neighbours.values_mut() {
            neighbour.review_adjacency(link, cx);
        }
    }
}
