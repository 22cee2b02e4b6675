//! An OSPFv2 neighbour that has a whole area behind it. It does only what a lossless link needs.

use std::collections::BTreeMap;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::mpsc::{Receiver, Sender, TryRecvError};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use kit::Version::V4;
use ospf::wire::{
    AreaId, Body, Description, DescriptionFlags as Flags, Designation, External, Function, Header,
    Hello, LinkKind, LinkStateId, Lsa, LsaId, Message, Options, PROTOCOL, Prefix, PrefixOptions,
    RouterFlags, RouterId, RouterLink, SequenceNumber,
};
use socket2::{Domain, Socket, Type};

use super::{LEAF, host_route, loopback, neighbours};

const OWN: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
const SUBJECT: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 1);
const ALL_SPF_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 5);
const IP_HEADER_LENGTH: usize = 20;
const HEADERS_PER_PACKET: usize = 72;

fn lsa(function: Function, router: u32, id: Ipv4Addr, instance: i32, body: &Body) -> Lsa {
    let id = LsaId {
        ls_type: function.ls_type(V4),
        router: loopback(router).into(),
        id: LinkStateId(id.to_bits()),
    };
    Lsa::new(V4, id, SequenceNumber(SequenceNumber::INITIAL.0 + instance), 2, &body.encode(V4))
}

fn router_lsa(router: u32, has_leaf: bool, instance: i32) -> Lsa {
    let peers = neighbours(router, has_leaf)
        .map(|other| (loopback(other), loopback(router)))
        .chain((router == 0).then_some((SUBJECT, OWN)));
    let links = peers.map(|(peer, local)| RouterLink {
        kind: LinkKind::PointToPoint,
        metric: 10,
        local: local.to_bits(),
        neighbour: RouterId::from(peer),
        neighbour_interface: LinkStateId(0),
    });
    let flags = if router == 0 { RouterFlags::E } else { RouterFlags::empty() };
    let body = Body::Router {
        flags,
        options: Options::E,
        links: links.collect(),
        stubs: vec![Prefix::new(host_route(loopback(router)), 0)],
    };
    lsa(Function::Router, router, loopback(router), instance, &body)
}

fn external_lsa(network: IpNet) -> Option<Lsa> {
    let IpNet::V4(prefix) = network else { return None };
    let external = External {
        network,
        options: PrefixOptions::empty(),
        is_type_2: true,
        metric: 20,
        forwarding_address: None,
        tag: 0,
    };
    Some(lsa(Function::External, 0, prefix.addr(), 0, &Body::External(external)))
}

fn send(socket: &Socket, message: &Message) -> std::io::Result<()> {
    let mut bytes = message
        .encode(Header { router: loopback(0).into(), area: AreaId::BACKBONE, instance: 0 }, V4);
    let sum = kit::checksum::internet(&[&bytes]);
    bytes[12..14].copy_from_slice(&sum.to_be_bytes());
    socket.send_to(&bytes, &SocketAddr::from((ALL_SPF_ROUTERS, 0)).into()).map(drop)
}

fn hello() -> Message {
    Message::Hello(Hello {
        mask: Ipv4Addr::new(255, 255, 255, 0),
        interface_id: 0,
        options: Options::E,
        priority: 1,
        hello_seconds: 1,
        dead_seconds: 40,
        designated: Designation::NONE,
        backup: Designation::NONE,
        neighbours: vec![SUBJECT.into()],
    })
}

/// Runs until `wanted` is closed. It reports the start of the database exchange, and each change.
pub(super) fn run(
    routers: u32,
    externals: &[IpNet],
    wanted: &Receiver<bool>,
    report: &Sender<Instant>,
) -> anyhow::Result<()> {
    let lsas = (0..routers)
        .map(|router| router_lsa(router, true, 0))
        .chain(externals.iter().copied().filter_map(external_lsa));
    let database: BTreeMap<_, _> = lsas.map(|lsa| (lsa.header().id, lsa)).collect();
    let headers: Vec<_> = database.values().map(Lsa::header).collect();
    let pages: Vec<_> = headers.chunks(HEADERS_PER_PACKET).collect();
    let describe = |flags, sequence, headers: &[_]| {
        Message::Description(Description {
            mtu: 1500,
            options: Options::E,
            flags,
            sequence,
            headers: headers.to_vec(),
        })
    };

    let mut socket = Socket::new(Domain::IPV4, Type::RAW, Some(i32::from(PROTOCOL).into()))?;
    socket.join_multicast_v4(&ALL_SPF_ROUTERS, &OWN)?;
    socket.set_multicast_if_v4(&OWN)?;
    socket.set_multicast_loop_v4(false)?;
    socket.set_read_timeout(Some(Duration::from_millis(20)))?;

    let (mut buffer, mut instance, mut next_page) = (vec![0; 1 << 16], 0, 0);
    loop {
        match wanted.try_recv() {
            Ok(has_leaf) => {
                instance += 1;
                report.send(Instant::now())?;
                send(&socket, &Message::Update(vec![router_lsa(LEAF - 1, has_leaf, instance)]))?;
            }
            Err(TryRecvError::Disconnected) => return Ok(()),
            Err(TryRecvError::Empty) => {}
        }
        let Ok(length) = socket.read(&mut buffer) else { continue };
        let (_, kind, body) = Header::decode(&buffer[IP_HEADER_LENGTH..length], V4)?;
        // We are the master, and the sequence number is that of the page which comes next.
        match Message::decode(kind, body, V4)? {
            Message::Hello(_) => send(&socket, &hello())?,
            Message::Description(theirs)
                if theirs.flags.contains(Flags::INIT) && next_page == 0 =>
            {
                send(&socket, &describe(Flags::all(), 0, &[]))?;
            }
            Message::Description(theirs)
                if theirs.sequence as usize == next_page && next_page < pages.len() =>
            {
                if next_page == 0 {
                    report.send(Instant::now())?;
                }
                let more = if next_page + 1 < pages.len() { Flags::MORE } else { Flags::empty() };
                send(
                    &socket,
                    &describe(Flags::MASTER | more, theirs.sequence + 1, pages[next_page]),
                )?;
                next_page += 1;
            }
            Message::Request(ids) => {
                let lsas: Vec<_> = ids.iter().filter_map(|id| database.get(id).cloned()).collect();
                let per_packet = if externals.is_empty() { 16 } else { 39 };
                lsas.chunks(per_packet)
                    .try_for_each(|lsas| send(&socket, &Message::Update(lsas.to_vec())))?;
            }
            Message::Update(lsas) => {
                send(&socket, &Message::Acknowledgment(lsas.iter().map(Lsa::header).collect()))?;
            }
            Message::Description(_) | Message::Acknowledgment(_) => {}
        }
    }
}
