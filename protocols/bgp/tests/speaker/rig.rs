//! A speaker in AS 1 with its sockets, RIB and clock played by the test.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use bgp::attributes::{Attributes, OptionalAttributes};
use bgp::config::{Config, Identity, Neighbour, SessionSettings, Transport, Version};
use bgp::speaker::{ClearMode, Connection, ConnectionId, Speaker, TcpCommand, TcpEvent, View};
use bgp::wire::{self, GracefulRestart, Update, UpdateFormat};
use bytes::BytesMut;
use ipnet::IpNet;
use policy_eval::{AsNumber, Filter, Values};
use rustbgpd_wire::Message;

/// The last byte of a peer's address and identifier. Ours is 100.
pub type Number = u8;

pub const OWN: Identity =
    Identity { id: Ipv4Addr::new(10, 0, 0, 100), asn: AsNumber(1), four_byte: true };

pub fn address(number: Number) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, number).into()
}

pub fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

/// So many different prefixes.
pub fn many(count: u32) -> Vec<IpNet> {
    (0..count)
        .map(|n| IpNet::new_assert(Ipv4Addr::from((20 << 24) + (n << 8)).into(), 24))
        .collect()
}

pub fn path(next_hop: Number, numbers: &[u32]) -> Values<'static> {
    Values {
        as_path: numbers.iter().copied().map(AsNumber).collect(),
        ..Values::plain(address(next_hop), 0)
    }
}

fn neighbour(number: Number, asn: u32) -> Neighbour {
    let transport = Transport {
        local: None,
        device: None,
        local_port: 179,
        peer_port: 179,
        password: None,
        max_hops: None,
    };
    let (address, asn) = (address(number), AsNumber(asn));
    Neighbour {
        terms: SessionSettings {
            own: OWN,
            address,
            asn,
            transport,
            hold_seconds: 90,
            families: [true; 2],
        },
        description: String::new(),
        disabled: false,
        passive: true,
        delay_open: Duration::ZERO,
        client: false,
        prefix_limit: None,
        next_hops: [None; 2],
        import: Some(Filter::default()),
        export: Some(Filter::default()),
        interval: Duration::ZERO,
    }
}

/// What has come over one connection.
#[derive(Default)]
pub struct Far {
    pub routes: BTreeMap<IpNet, Attributes>,
    /// All but UPDATEs with routes, such as `open`, `end ipv4`, `6/2` and `closed`.
    pub heard: Vec<String>,
    pub updates: usize,
    pub open: Option<rustbgpd_wire::OpenMessage>,
    /// It reads nothing.
    pub is_stuck: bool,
    pub unread: BytesMut,
    four_byte: bool,
    /// Its OPEN is arbitrary bytes, so the form of the UPDATEs that it gets is not known.
    is_unknown: bool,
}

pub struct Rig {
    pub speaker: Speaker,
    pub config: Config,
    pub now: Instant,
    pub dials: usize,
    pub rib: BTreeMap<IpNet, Vec<IpAddr>>,
    pub backups: BTreeMap<IpNet, Option<IpAddr>>,
    /// The interior metric of each next hop that does not have 0.
    pub metrics: BTreeMap<IpAddr, Option<u32>>,
    /// Our IPv4 and IPv6 address in each session, where they are not the usual ones.
    pub own_addresses: BTreeMap<Number, [IpAddr; 2]>,
    pub ends: BTreeMap<u64, (ConnectionId, Far)>,
}

impl Rig {
    /// Each peer has a number and an AS. None is connected.
    pub fn new(peers: &[(Number, u32)]) -> Self {
        let neighbours =
            peers.iter().map(|&(number, asn)| (address(number), neighbour(number, asn)));
        let config = Config {
            cluster: Some(OWN.id),
            multipath: 1,
            restart_seconds: Some(120),
            retention: [Duration::ZERO; 2],
            neighbours: neighbours.collect(),
        };
        let (now, (rib, backups, metrics, own_addresses, ends)) =
            (Instant::now(), Default::default());
        let speaker = Speaker::new(now, 1);
        let mut rig =
            Self { speaker, config, now, dials: 0, rib, backups, metrics, own_addresses, ends };
        rig.commit();
        rig
    }

    pub fn established(peers: &[(Number, u32)]) -> Self {
        let mut rig = Self::new(peers);
        for peer in peers {
            rig.establish(peer.0, None);
        }
        rig
    }

    pub fn commit(&mut self) {
        self.speaker.configure(self.config.clone(), self.now);
        self.settle();
    }

    pub fn change(&mut self, number: Number, change: impl FnOnce(&mut Neighbour)) {
        change(self.config.neighbours.get_mut(&address(number)).unwrap());
        self.commit();
    }

    /// A peer's latest connection.
    fn end(&mut self, number: Number) -> &mut (ConnectionId, Far) {
        self.ends.values_mut().rfind(|end| end.0.peer == address(number)).unwrap()
    }

    pub fn far(&mut self, number: Number) -> &mut Far {
        &mut self.end(number).1
    }

    pub fn connect(&mut self, number: Number, outgoing: bool) -> ConnectionId {
        let id = ConnectionId { peer: address(number), serial: self.ends.len() as u64 };
        self.ends.insert(id.serial, (id, Far::default()));
        let usual = [address(100), "2001:db8::100".parse().unwrap()];
        let addresses = self.own_addresses.get(&number).unwrap_or(&usual).map(Some);
        let local = (address(100), 179).into();
        self.hear(TcpEvent::Connected(Connection {
            id,
            outgoing,
            local,
            addresses,
            link_local: None,
        }));
        id
    }

    pub fn hear(&mut self, news: TcpEvent) {
        self.speaker.handle_tcp(news, self.now);
        self.settle();
    }

    pub fn send(&mut self, number: Number, bytes: Vec<u8>) {
        let id = self.end(number).0;
        self.hear(TcpEvent::Received(id, bytes.into()));
    }

    pub fn lose(&mut self, number: Number) {
        let id = self.end(number).0;
        self.hear(TcpEvent::Lost(id, "cut".to_owned()));
    }

    /// The terms as the peer sees them. It has four-byte numbers unless its own is 2222.
    pub fn terms_of(&self, number: Number) -> SessionSettings {
        let ours = &self.config.neighbours[&address(number)].terms;
        let id = Ipv4Addr::new(10, 0, 0, number);
        SessionSettings {
            own: Identity { id, asn: ours.asn, four_byte: ours.asn.0 != 2222 },
            ..ours.clone()
        }
    }

    pub fn establish(&mut self, number: Number, restart: Option<GracefulRestart>) {
        self.connect(number, false);
        self.open(number, restart);
    }

    /// Has a peer send its OPEN and a KEEPALIVE over its latest connection.
    pub fn open(&mut self, number: Number, restart: Option<GracefulRestart>) {
        let terms = self.terms_of(number);
        self.far(number).four_byte = terms.own.four_byte;
        self.send(number, [wire::open(&terms, restart), wire::bytes(&Message::Keepalive)].concat());
    }

    pub fn update(&self, number: Number, attributes: &Attributes, networks: &[IpNet]) -> Vec<u8> {
        let format =
            UpdateFormat { four_byte: self.terms_of(number).own.four_byte, internal: true };
        let mut bytes = Vec::new();
        wire::announce(&mut bytes, (attributes, None), networks, format).unwrap();
        bytes
    }

    pub fn announce(&mut self, number: Number, values: Values<'_>, networks: &[IpNet]) {
        self.send(
            number,
            self.update(number, &Attributes::new(values, OptionalAttributes::default()), networks),
        );
    }

    pub fn end_of_rib(&mut self, number: Number) {
        let mut bytes = Vec::new();
        for version in Version::BOTH {
            wire::end_of_rib(&mut bytes, version);
        }
        self.send(number, bytes);
    }

    /// Lets time pass, with a keepalive from each of `alive` every second.
    pub fn wait(&mut self, seconds: u32, alive: &[Number]) {
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            self.settle();
            for &number in alive {
                self.send(number, wire::bytes(&Message::Keepalive));
            }
        }
    }

    pub fn set_metric(&mut self, next_hop: Number, metric: Option<u32>) {
        self.metrics.insert(address(next_hop), metric);
        self.speaker.set_reachability(address(next_hop), metric);
    }

    /// Runs the speaker until it has nothing to do without more time or news.
    pub fn settle(&mut self) {
        for _ in 0..10_000 {
            if !self.step() && self.speaker.deadline().is_none_or(|at| at > self.now) {
                return;
            }
        }
        panic!("the speaker never comes to rest");
    }

    /// Returns whether anything happened.
    fn step(&mut self) -> bool {
        self.speaker.advance(self.now);
        let (watches, commands) =
            (self.speaker.take_next_hop_changes(), self.speaker.take_commands());
        let mut is_busy = watches.len() + commands.len() > 0;
        for next_hop in watches.into_iter().filter(|watch| watch.1).map(|watch| watch.0) {
            self.speaker.set_reachability(
                next_hop,
                self.metrics.get(&next_hop).copied().unwrap_or(Some(0)),
            );
        }
        while let Some(bgp::speaker::BatchWithBackups { batch, backups }) =
            self.speaker.next_routes4()
        {
            for (network, choice) in batch.networks.into_iter().zip(batch.choices) {
                let way = choice.checked_sub(1).map(|way| &batch.ways[way as usize].next_hops);
                let backup = choice.checked_sub(1).and_then(|way| backups[way as usize]);
                self.backups.insert(network.into(), backup.map(IpAddr::from));
                self.rib.remove(&network.into());
                self.rib.extend(
                    way.map(|way| (network.into(), way.iter().map(|&one| one.into()).collect())),
                );
            }
        }
        for order in commands {
            match order {
                TcpCommand::Connect(..) => self.dials += 1,
                TcpCommand::Abandon(_) => {}
                TcpCommand::Send(id, bytes) => {
                    self.ends.get_mut(&id.serial).unwrap().1.unread.extend(bytes);
                }
                TcpCommand::Close(id) => {
                    let far = &mut self.ends.get_mut(&id.serial).unwrap().1;
                    far.read();
                    far.heard.push("closed".to_owned());
                }
            }
        }
        for (id, far) in
            self.ends.values_mut().filter(|(_, far)| !far.is_stuck && !far.unread.is_empty())
        {
            self.speaker.handle_tcp(TcpEvent::Sent(*id, far.unread.len()), self.now);
            far.read();
            is_busy = true;
        }
        is_busy
    }

    /// The last two things that a peer has heard.
    pub fn last_heard(&mut self, number: Number) -> String {
        let heard = &self.far(number).heard;
        heard[heard.len().saturating_sub(2)..].join(", ")
    }

    /// Each path of a prefix, as the peer's number, its state and the reason.
    pub fn standings(&self, network: IpNet) -> Vec<String> {
        let rows = self.speaker.list(View::All, network, None).0;
        let text = |row: &serde_json::Value, key: &str| row[key].as_str().unwrap().to_owned();
        let line = |row| {
            format!("{} {}: {}", &text(row, "peer")[7..], text(row, "state"), text(row, "reason"))
        };
        rows.iter().map(line).collect()
    }
}

impl Far {
    fn read(&mut self) {
        while let Some(message) = wire::take(&mut self.unread).unwrap() {
            let word = match message {
                Message::Update(_) if self.is_unknown => continue,
                Message::Update(message) => {
                    let format = UpdateFormat { four_byte: self.four_byte, internal: true };
                    self.take(Update::read(&message, format).unwrap());
                    continue;
                }
                Message::Open(open) => {
                    self.open = Some(open);
                    "open".to_owned()
                }
                Message::Notification(notification) => {
                    format!("{}/{}", notification.code.as_u8(), notification.subcode)
                }
                Message::Keepalive => "keepalive".to_owned(),
                _ => "refresh".to_owned(),
            };
            self.heard.push(word);
        }
    }

    fn take(&mut self, update: Update) {
        assert_eq!(update.fault, None, "we have sent a faulty UPDATE");
        self.heard.extend(update.end_of_rib.map(|version| format!("end {}", version.name())));
        self.updates += usize::from(update.end_of_rib.is_none());
        for network in update.withdrawn {
            assert!(self.routes.remove(&network).is_some(), "{network} was never announced");
        }
        for group in update.announced {
            self.routes
                .extend(group.networks.into_iter().map(|net| (net, group.attributes.clone())));
        }
    }
}

/// Whatever a peer sends once it is up, another keeps its session and its route, and is sent only
/// sound messages. The first byte picks the kind of peer.
pub fn survive(bytes: &[u8]) {
    let Some((&kind, bytes)) = bytes.split_first() else { return };
    let mut rig = Rig::new(&[(2, 2), (3, 2222), (4, 1), (5, 5)]);
    let (number, is_up) = (3 + kind % 3, kind & 0x80 == 0);
    for peer in 2..=5 {
        if peer != number || is_up {
            rig.establish(peer, None);
        } else {
            rig.connect(peer, false);
            rig.far(peer).is_unknown = true;
        }
    }
    let kept = net("192.0.2.0/24");
    rig.announce(2, path(2, &[2]), &[kept]);
    rig.send(number, bytes.to_vec());
    rig.speaker.clear(address(number), ClearMode::Reset, rig.now);
    rig.settle();
    assert_eq!(rig.rib.get(&kept), Some(&vec![address(2)]));
    assert!(!rig.far(2).heard.iter().any(|word| word == "closed"));
}
