//! All sessions, as a core of the protocol kit.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use kit::bfd::{Peer, Timers};
use kit::drops::{Drops, PacketError};
use kit::packet::{Encapsulation, Packet, Socket, SocketOptions};
use kit::routes::{OriginTables, RouteBatch};
use kit::show::Table;
use kit::{Commits, Context, Event, Handler, Process, Protocol, Shutdown, Timer, Version};
use policy_eval::Compiler;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use xrl::metrics::Metrics;
use xrl::{Error, TargetSpec};
use xrl_interfaces::{bfd_sessions_v0_1, targets};

use crate::clients::Clients;
use crate::packet::{Control, State};
use crate::session::Session;
use crate::show;

const SINGLE_HOP_PORT: u16 = 3784;
const MULTIHOP_PORT: u16 = 4784;
/// These are the source ports that RFC 5881 allows and that Linux does not hand out by default.
const SOURCE_PORTS: std::ops::RangeInclusive<u16> = 61_000..=u16::MAX;
/// A packet with this TTL has crossed no router.
const TTL: u8 = 255;

pub struct Bfd {
    pub(crate) clients: Clients,
    pub(crate) sessions: BTreeMap<Peer, Session>,
    pub(crate) drops: Drops,
    by_discriminator: BTreeMap<u32, Peer>,
    /// It changes with the state of any session, and is never zero.
    generation: u32,
    source_port: u16,
    random: StdRng,
    commits: Commits,
}

fn socket(interface: Option<&String>, version: Version, port: u16) -> Socket {
    let interface = interface.cloned().unwrap_or_default();
    Socket { interface, version, encapsulation: Encapsulation::Udp(port) }
}

fn datagram(peer: &Peer, local: Option<IpAddr>, source_port: u16, control: &Control) -> Packet {
    let port = if peer.interface.is_some() { SINGLE_HOP_PORT } else { MULTIHOP_PORT };
    let socket = socket(peer.interface.as_ref(), Version::of(peer.address), source_port);
    Packet { local, ..Packet::new(socket, SocketAddr::new(peer.address, port), control.encode()) }
}

/// Runs something on a session, and reports any change of its state.
fn change<T>(
    (peer, session): (&Peer, &mut Session),
    generation: &mut u32,
    action: impl FnOnce(&mut Session) -> T,
) -> T {
    let (before, client_before) = (session.state, session.client_state());
    let outcome = action(session);
    if session.client_state() != client_before {
        *generation = generation.checked_add(1).unwrap_or(1);
    }
    match (before, session.state) {
        (State::Up, State::Down) => {
            tracing::warn!("the session with {} is down: {}", peer.address, session.diagnostic);
        }
        (State::Down | State::Init, State::Up) => {
            tracing::info!("the session with {} is up", peer.address);
        }
        _ => {}
    }
    outcome
}

impl Bfd {
    /// Has a session for each request. Where clients share one, the faster timers count.
    fn follow_requests(&mut self, cx: &mut Context) {
        self.clients.find_interfaces(&cx.interfaces);
        let mut wanted = BTreeMap::<Peer, (Timers, Option<IpAddr>)>::new();
        for (_, request) in self.clients.requests() {
            let (timers, source) = wanted.entry(request.key()).or_insert((request.timers, None));
            timers.interval = timers.interval.min(request.timers.interval);
            timers.multiplier = timers.multiplier.min(request.timers.multiplier);
            *source = source.or(request.peer.local);
        }

        for (_, session) in self.sessions.iter_mut().filter(|(peer, _)| !wanted.contains_key(peer))
        {
            session.disable(cx.now);
        }
        for (peer, (timers, source)) in wanted {
            let session = self.sessions.entry(peer).or_insert_with_key(|peer| {
                loop {
                    let discriminator = self.random.random_range(1..=u32::MAX);
                    if self.by_discriminator.entry(discriminator).or_insert_with(|| peer.clone())
                        == peer
                    {
                        let mut session = Session::new(discriminator, timers, cx.now);
                        if cx.retention.preserved.contains(&true) {
                            session.listen_first(cx.now);
                        }
                        return session;
                    }
                }
            });
            session.source = source;
            session.enable(timers, cx.now);
        }

        let versions = self.sessions.keys().map(|peer| Version::of(peer.address));
        let ports = [SINGLE_HOP_PORT, MULTIHOP_PORT, self.source_port];
        let sockets = versions.flat_map(|version| ports.map(|port| socket(None, version, port)));
        let options = SocketOptions { groups: [].into(), ttl: TTL };
        cx.set_sockets(sockets.map(|socket| (socket, options.clone())).collect());
    }

    /// Resumes the session with one of these peers, if it is waiting for that.
    fn resume(&mut self, peers: &[Peer], discriminator: u32, now: Instant) {
        for peer in peers {
            let Some(session) = self.sessions.get_mut(peer).filter(|one| one.may_resume) else {
                continue;
            };
            if !self.by_discriminator.contains_key(&discriminator) {
                self.by_discriminator.remove(&session.discriminator);
                self.by_discriminator.insert(discriminator, peer.clone());
                change((peer, session), &mut self.generation, |session| {
                    session.resume(discriminator, now);
                });
            }
        }
    }

    fn receive(&mut self, packet: &Packet, now: Instant) -> Result<(), PacketError> {
        let control = Control::decode(&packet.payload)?;
        let address = packet.remote.ip();
        let peers = match packet.socket.encapsulation {
            Encapsulation::Udp(MULTIHOP_PORT) => {
                [packet.local, None].map(|local| Peer { address, interface: None, local }).to_vec()
            }
            Encapsulation::Udp(SINGLE_HOP_PORT) if packet.ttl == Some(TTL) => {
                vec![Peer::on_link(address, &packet.socket.interface)]
            }
            _ => return Err(PacketError::new("ttl", "it has crossed a router")),
        };

        if control.state == State::Up {
            self.resume(&peers, control.your_discriminator, now);
        }

        // A neighbour may send from another of its addresses once it knows our discriminator.
        let is_on_same_path = |peer: &&Peer| peer.interface == peers[0].interface;
        let peer = match control.your_discriminator {
            0 => peers.iter().find(|peer| self.sessions.contains_key(peer)),
            ours => self.by_discriminator.get(&ours).filter(is_on_same_path),
        };
        let found = peer.and_then(|peer| Some((peer, self.sessions.get_mut(peer)?)));
        let found = found
            .ok_or_else(|| PacketError::new("session", "no protocol has asked for this session"))?;
        change(found, &mut self.generation, |session| session.receive(control, now));
        Ok(())
    }
}

impl Protocol for Bfd {
    type Config = ();

    fn new(_: Instant, seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let (generation, source_port) =
            (random.random_range(1..=u32::MAX), random.random_range(SOURCE_PORTS));
        let (clients, sessions, drops, by_discriminator, commits) = Default::default();
        Self {
            clients,
            sessions,
            drops,
            by_discriminator,
            generation,
            source_port,
            random,
            commits,
        }
    }

    fn configure(&mut self, (): (), _: &mut Context) {}

    fn handle(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::InterfacesChanged => self.follow_requests(cx),
            Event::Packet(packet) => {
                if let Err(error) = self.receive(&packet, cx.now) {
                    self.drops.record(&error, packet.remote.ip(), &packet.socket.interface, cx.now);
                }
            }
            _ => {}
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        let now = cx.now;
        if self.clients.advance(now) {
            self.follow_requests(cx);
        }
        for (_, session) in self.sessions.extract_if(.., |_, session| session.removal.fires(now)) {
            self.by_discriminator.remove(&session.discriminator);
        }
        for (peer, session) in &mut self.sessions {
            let advance = |session: &mut Session| session.advance(now, &mut self.random);
            if let Some(control) = change((peer, session), &mut self.generation, advance) {
                cx.send(datagram(peer, session.source, self.source_port, &control));
            }
        }
        self.clients.answer(self.generation, &self.sessions, now);
    }

    fn deadline(&self) -> Option<Instant> {
        let sessions = self.sessions.values().map(Session::next_timer);
        Timer::earliest(sessions.chain([self.clients.next_timer()])).deadline()
    }

    fn next_routes(&mut self) -> Option<RouteBatch> {
        None
    }

    fn has_sent_all_routes(&mut self, _: Version) -> bool {
        true
    }

    /// Under retention the neighbours are asked to wait, since many take `AdminDown` for a failure.
    fn stop(&mut self, cx: &mut Context) -> Shutdown {
        for (peer, session) in &mut self.sessions {
            let retention = cx.retention.time[Version::of(peer.address)];
            if retention.is_zero() {
                session.disable(cx.now);
            }
            cx.send(datagram(peer, session.source, self.source_port, &session.pause(retention)));
        }
        Shutdown::MayRestart
    }
}

impl Process for Bfd {
    const ABOUT: &'static str = "Bidirectional Forwarding Detection";
    const SPEC: TargetSpec<'static> = targets::bfd::SPEC;
    const HANDLERS: &'static [Handler<Self>] = kit::handlers![bfd_sessions_v0_1];
    const ORIGIN_TABLES: OriginTables = OriginTables::NONE;
    const FAMILIES: &'static [Version] = &[];

    fn commits(&mut self) -> &mut Commits {
        &mut self.commits
    }

    fn uses_policies(&self) -> bool {
        false
    }

    fn validate(&self, _: &mut Compiler<'_>) -> Result<(), Error> {
        Ok(())
    }

    fn table(&self, name: &str, now: Instant) -> Option<Table> {
        (name == "sessions").then(|| show::sessions(self, now))
    }

    fn metrics(&self, metrics: &mut Metrics, _: Instant) {
        show::metrics(self, metrics);
    }
}
