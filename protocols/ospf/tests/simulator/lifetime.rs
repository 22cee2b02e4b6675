//! The life of LSAs, and packets that a neighbour should not have sent.

use std::net::IpAddr;

use kit::packet::{Encapsulation, Packet, Socket};
use kit::simulator::Impairments;
use kit::{Event, Protocol, checksum};
use ospf::wire::{
    AreaId, Body, Function, Header, LinkStateId, LsType, Lsa, LsaId, Message, Options, PROTOCOL,
    RouterFlags, RouterId, SequenceNumber,
};

use crate::network::{BACKBONE, Chain, version};

for_both_versions!(
    lsas_are_refreshed_and_those_of_a_lost_router_age_out,
    the_sequence_number_wraps,
    an_unknown_lsa_is_flooded_by_its_scope,
    a_damaged_packet_is_counted_and_costs_no_adjacency,
);

const FIRST: RouterId = RouterId(0x0101_0101);
const SECOND: RouterId = RouterId(0x0101_0102);

/// Gives router 1 a packet as if from router 0. `damage` comes before the checksum.
fn inject<const IPV6: bool>(
    chain: &mut Chain<IPV6, 3>,
    message: &Message,
    damage: impl Fn(&mut Vec<u8>),
) {
    let texts = if IPV6 { ["fe80::1", "fe80::2"] } else { ["10.0.0.1", "10.0.0.2"] };
    let [source, destination]: [IpAddr; 2] = texts.map(|text| text.parse().unwrap());
    let mut bytes = message
        .encode(Header { router: FIRST, area: AreaId::BACKBONE, instance: 0 }, version::<IPV6>());
    damage(&mut bytes);
    let sum = if IPV6 {
        checksum::with_pseudo_header(source, destination, PROTOCOL, &bytes)
    } else {
        checksum::internet(&[&bytes])
    };
    if let Some(field) = bytes.get_mut(12..14) {
        field.copy_from_slice(&sum.to_be_bytes());
    }
    let socket = Socket {
        interface: "eth0".into(),
        version: version::<IPV6>(),
        encapsulation: Encapsulation::Ip(PROTOCOL),
    };
    let packet =
        Packet { local: Some(destination), ..Packet::new(socket, (source, 0).into(), bytes) };
    chain.simulator.call(chain.routers[1], |core, cx| core.handle(Event::Packet(packet), cx));
}

fn running<const IPV6: bool>() -> Chain<IPV6, 3> {
    let mut chain = Chain::new(&[BACKBONE; 2]);
    chain.commit();
    chain
}

fn empty_router_lsa<const IPV6: bool>(router: RouterId, sequence: SequenceNumber) -> Message {
    let version = version::<IPV6>();
    let id = LsaId {
        ls_type: Function::Router.ls_type(version),
        router,
        id: LinkStateId([router.0, 0][version]),
    };
    let body = Body::Router {
        flags: RouterFlags::empty(),
        options: Options::V6 | Options::R,
        links: vec![],
        stubs: vec![],
    };
    Message::Update(vec![Lsa::new(version, id, sequence, 0, &body.encode(version))])
}

fn lsas_are_refreshed_and_those_of_a_lost_router_age_out<const IPV6: bool>() {
    let mut chain = running::<IPV6>();
    chain
        .simulator
        .set_impairments(chain.links[1], Impairments { loss: 1.0, ..Impairments::default() });
    chain.simulator.run_seconds(3500);
    assert_eq!(chain.lsas(0, "router").len(), 3);
    chain.simulator.run_seconds(200);
    assert_eq!((chain.lsas(0, "router").len(), chain.metrics(0, 1)[0]), (2, Some(20)));
}

fn the_sequence_number_wraps<const IPV6: bool>() {
    let mut chain = running::<IPV6>();
    inject(&mut chain, &empty_router_lsa::<IPV6>(SECOND, SequenceNumber::MAX), |_| {});
    chain.simulator.run_seconds(20);
    for router in 0..3 {
        assert_eq!(chain.lsas(router, "router")[1]["sequence"], "0x80000001");
    }
    assert_eq!(chain.metrics(0, 1)[0], Some(20));
}

fn an_unknown_lsa_is_flooded_by_its_scope<const IPV6: bool>() {
    let mut chain = running::<IPV6>();
    let [link, area] = if IPV6 { [0x2020, 0xa020] } else { [9, 10] };
    let lsas = [link, area].map(|number| {
        let id =
            LsaId { ls_type: LsType(number), router: RouterId(9), id: LinkStateId(0xc800_0001) };
        Lsa::new(version::<IPV6>(), id, SequenceNumber::INITIAL, 0, b"text")
    });
    inject(&mut chain, &Message::Update(lsas.to_vec()), |_| {});
    chain.simulator.run_seconds(1);
    let counts =
        |router| [link, area].map(|number| chain.lsas(router, &format!("{number:#06x}")).len());
    assert_eq!([1, 2].map(counts), [[1, 1], [0, 1]]);
}

fn a_damaged_packet_is_counted_and_costs_no_adjacency<const IPV6: bool>() {
    let (mut chain, update) =
        (running::<IPV6>(), empty_router_lsa::<IPV6>(RouterId(9), SequenceNumber::INITIAL));
    for length in 0..40 {
        inject(&mut chain, &update, |bytes| bytes.truncate(length));
    }
    inject(&mut chain, &update, |bytes| *bytes.last_mut().unwrap() ^= 1);
    chain.simulator.run_seconds(1);

    let dropped = &chain.simulator.rows(chain.routers[1], "interfaces")[0]["dropped"];
    assert_eq!(*dropped, serde_json::json!({ "checksum": 1, "malformed": 40 }));
    assert!(
        chain.simulator.rows(chain.routers[1], "neighbors")[0]["up_seconds"].as_u64().unwrap() > 10
    );
    assert_eq!(chain.lsas(1, "router").len(), 3);
}
