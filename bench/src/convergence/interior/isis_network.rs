//! An IS-IS neighbour that has a whole network behind it. It only sends, on a lossless link.

use std::net::Ipv4Addr;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use isis::wire::{
    AreaAddress, Element, Header, Hello, HelloKind, IsReach, Level, Levels, LspFlags, LspSummary,
    NodeId, Pdu, PrefixReach, SystemId, Topology, pack,
};
use kit::Version;

use super::{LEAF, ROUTERS, host_route, loopback, neighbours};
use crate::lab::{Namespace, Tap, packet};

const SUBJECT: SystemId = SystemId([0xff; 6]);
const ALL_INTERMEDIATE_SYSTEMS: [u8; 6] = [0x09, 0, 0x2b, 0, 0, 0x05];
const LLC_HEADER: [u8; 3] = [0xfe, 0xfe, 3];

fn system(router: u32) -> SystemId {
    let [.., high, low] = (router + 1).to_be_bytes();
    SystemId([0, 0, 0, 0, high, low])
}

fn identity() -> Vec<Element> {
    vec![Element::area(&AreaAddress(vec![0x49, 0, 1])), Element::family(Version::V4)]
}

fn lsp(router: u32, has_leaf: bool, sequence: u32) -> Vec<u8> {
    let (topology, mut elements) = (Topology::STANDARD, identity());
    let peers = neighbours(router, has_leaf).map(system).chain((router == 0).then_some(SUBJECT));
    elements.extend(
        peers.map(|peer| {
            Element::neighbour(IsReach { topology, neighbour: peer.into(), metric: 10 })
        }),
    );
    elements.push(Element::prefix(PrefixReach {
        topology,
        network: host_route(loopback(router)),
        metric: 1,
        is_down: false,
    }));

    let summary = LspSummary {
        lifetime: 1200,
        id: NodeId::from(system(router)).fragment(0),
        sequence,
        checksum: 0,
    };
    let flags = LspFlags { is_level_2_router: true, ..LspFlags::default() };
    let mut bytes = Header::Lsp { level: Level::Two, summary, flags }.encode(&pack(&elements));
    Pdu::set_checksum(&mut bytes);
    bytes
}

/// Runs until `wanted` is closed, and reports each change.
pub(super) fn run(
    host: &Namespace,
    wanted: &Receiver<bool>,
    report: &Sender<Instant>,
) -> anyhow::Result<()> {
    let tap = Tap::open(host)?;
    let send = |pdu: &[u8]| {
        let length = u16::try_from(LLC_HEADER.len() + pdu.len())?.to_be_bytes();
        anyhow::Ok(
            tap.send(
                &[&ALL_INTERMEDIATE_SYSTEMS[..], &packet::mac(2, 2).0, &length, &LLC_HEADER, pdu]
                    .concat(),
            )?,
        )
    };

    let header = Header::Hello(Hello {
        kind: HelloKind::PointToPoint,
        levels: Levels::Two,
        source: system(0),
        holding_seconds: 600,
    });
    let hello = header.encode(&pack(
        identity().iter().chain([&Element::address(Ipv4Addr::new(10, 0, 2, 2).into())]),
    ));
    for _ in 0..4 {
        std::thread::sleep(Duration::from_secs(1));
        send(&hello)?;
    }
    for router in 0..ROUTERS {
        std::thread::sleep(Duration::from_millis(2));
        send(&lsp(router, true, 1))?;
    }

    for (has_leaf, sequence) in wanted.iter().zip(2..) {
        report.send(Instant::now())?;
        send(&lsp(LEAF - 1, has_leaf, sequence))?;
    }
    Ok(())
}
