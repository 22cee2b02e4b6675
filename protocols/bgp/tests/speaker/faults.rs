//! Faulty UPDATEs (RFC 7606), and bytes at random.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rustbgpd_wire::PathAttribute;

use crate::rig::*;

const ORIGIN: &[u8] = &[0x40, 1, 1, 0];
const AS_PATH: &[u8] = &[0x40, 2, 6, 2, 1, 0, 0, 0, 5];
const NEXT_HOP: &[u8] = &[0x40, 3, 4, 10, 0, 0, 5];
const NLRI: &[u8] = &[24, 203, 0, 113];

fn update(attributes: &[&[u8]], nlri: &[u8]) -> Vec<u8> {
    let attributes = attributes.concat();
    let length = |bytes: usize| u16::try_from(bytes).unwrap().to_be_bytes();
    let total = length(23 + attributes.len() + nlri.len());
    [&[0xff; 16][..], &total, &[2, 0, 0], &length(attributes.len()), &attributes, nlri].concat()
}

#[test]
fn each_fault_costs_the_attribute_the_route_or_the_session() {
    let with = |more| update(&[ORIGIN, AS_PATH, NEXT_HOP, more], NLRI);
    let cases = [
        (with(&[0xc0, 7, 3, 1, 2, 3]), "kept"),
        (with(&[0x40, 6, 1, 0]), "kept"),
        (with(&[0x40, 5, 1, 0]), "kept"),
        (with(&[0x40, 1, 1, 2]), "kept"),
        (with(&[0xc0, 8, 3, 1, 2, 3]), "withdrawn"),
        (with(&[0xc0, 32, 4, 1, 2, 3, 4]), "withdrawn"),
        (with(&[0x80, 4, 2, 0, 0]), "withdrawn"),
        (with(&[0xc0, 8, 9, 1]), "withdrawn"),
        (update(&[&[0x40, 1, 1, 7], AS_PATH, NEXT_HOP], NLRI), "withdrawn"),
        (update(&[&[0x80, 1, 1, 0], AS_PATH, NEXT_HOP], NLRI), "withdrawn"),
        (update(&[ORIGIN, &[0x40, 2, 6, 2, 2, 0, 0, 0, 5], NEXT_HOP], NLRI), "withdrawn"),
        (update(&[ORIGIN, &[0x40, 2, 6, 1, 1, 0, 0, 0, 5], NEXT_HOP], NLRI), "withdrawn"),
        (update(&[ORIGIN, AS_PATH, &[0x40, 3, 4, 224, 0, 0, 5]], NLRI), "withdrawn"),
        (update(&[ORIGIN, AS_PATH], NLRI), "withdrawn"),
        (update(&[ORIGIN, AS_PATH, NEXT_HOP], &[33, 1, 2, 3, 4, 5]), "reset"),
        (update(&[ORIGIN, AS_PATH, NEXT_HOP], &[24, 1]), "reset"),
        (update(&[ORIGIN, &[0x40, 2, 9]], &[]), "reset"),
        (with(&[0x80, 14, 3, 0, 2, 1]), "reset"),
        (with(&[0x80, 15, 3, 0, 2, 1, 0x80, 15, 3, 0, 2, 1]), "reset"),
    ];
    for (bytes, expected) in cases {
        let mut rig = Rig::established(&[(5, 5)]);
        rig.send(5, with(&[]));
        assert_eq!(rig.rib.len(), 1);
        rig.send(5, bytes.clone());
        let outcome = match (rig.last_heard(5).starts_with("3/"), rig.rib.len()) {
            (true, _) => "reset",
            (false, 0) => "withdrawn",
            (false, _) => "kept",
        };
        assert_eq!(outcome, expected, "{:x?}", &bytes[23..]);
    }
}

#[test]
fn an_unknown_attribute_passes_on_marked_as_partial_if_it_is_transitive() {
    let mut rig = Rig::established(&[(5, 5), (6, 6)]);
    rig.send(
        5,
        update(&[ORIGIN, AS_PATH, NEXT_HOP, &[0xc0, 200, 2, 7, 7], &[0x80, 201, 1, 7]], NLRI),
    );
    let others = &rig.far(6).routes[&net("203.0.113.0/24")].optional().others;
    let [PathAttribute::Unknown(raw)] = &others[..] else { panic!("{others:?}") };
    assert_eq!((raw.flags, raw.type_code, &raw.data[..]), (0xe0, 200, &[7, 7][..]));
}

/// Mostly sound, so that it gets past the first checks.
fn attribute() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![4 => 0..4_u8, 1 => any::<u8>()];
    let lengths = prop_oneof![Just(4), Just(8), Just(12), Just(6), 0..40_u8];
    let value = lengths
        .prop_flat_map(move |length| prop::collection::vec(byte.clone(), usize::from(length)));
    (prop::sample::select(vec![0x40, 0x80, 0xc0, 0xe0]), 0..42_u8, value).prop_map(
        |(flags, kind, value)| [vec![flags, kind, value.len().try_into().unwrap()], value].concat(),
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_bytes_from_one_peer_disturb_another(
        kind in prop_oneof![9 => 0..3_u8, 1 => any::<u8>()],
        more in prop::collection::vec(attribute(), 0..3),
        damage in prop::collection::vec((16..90_usize, any::<u8>()), 0..2),
    ) {
        let as_path = if kind % 3 == 0 { &[0x40, 2, 4, 2, 1, 0, 5] } else { AS_PATH };
        let mut bytes = update(&[ORIGIN, as_path, NEXT_HOP, &more.concat()], NLRI);
        for (index, byte) in damage {
            bytes.get_mut(index).into_iter().for_each(|place| *place = byte);
        }
        survive(&[&[kind][..], &bytes].concat());
    }
}
