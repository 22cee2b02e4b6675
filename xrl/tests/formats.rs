//! The text and binary forms of atoms, and the frames around them.

#![cfg(test)]

#[macro_use]
extern crate test_harness;

use std::io::{BufRead, BufReader};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use test_harness::main;
use xrl::atom::binary::ArgReader;
use xrl::finder::message::Message;
use xrl::limits::{FRAME_BYTES, LIST_DEPTH};
use xrl::transport::stcp::{Frame, FrameKind};
use xrl::{Args, Atom, Ipv4Net, Ipv6Net, Mac, Value, Xrl};

#[test]
fn every_type_has_xorps_text_and_bytes() {
    for (text, bytes) in [
        (":i32=-2", "41fffffffe"),
        (":u32=4294967295", "42ffffffff"),
        (":ipv4=192.0.2.1", "43c0000201"),
        (":ipv4net=192.0.2.0/24", "44c000020018"),
        (":ipv6=2001:db8::1", "4520010db8000000000000000000000001"),
        (":ipv6net=2001:db8::/32", "4620010db800000000000000000000000020"),
        (":mac=02:00:00:00:00:0a", "470000000b323a303a303a303a303a61"),
        ("a:txt=1+%2B+1%3D%25%26%0A%C3%A9", "c80001610000000b31202b20313d25260ac3a9"),
        (":list=:u32=1,:u32=2", "490000000242000000014200000002"),
        ("policytags:list=", "c9000a706f6c6963797461677300000000"),
        (":bool=true", "4a01"),
        (":binary=%00%FF+", "4b0000000300ff20"),
        (":i64=-1", "4cffffffffffffffff"),
        (":u64=4294967296", "4d0000000100000000"),
        (":fp64=0X1.8P%2B0", "4e3ff8000000000000"),
    ] {
        let args: Args = text.parse().unwrap();
        assert_eq!(hex::encode(args.to_bytes()), format!("cc000001{bytes}"), "{text}");
        assert_eq!(Args::from_bytes(&args.to_bytes()).unwrap().to_string(), text);
    }
}

#[test]
fn text_that_people_write_is_understood_or_refused_with_its_fault() {
    let xrl: Xrl =
        "fea/fti/0.1/add_route?net:ipv4net=10.0.0.1/8&on:bool=T&rate:fp64=1.5&note:txt=a b?"
            .parse()
            .unwrap();
    assert_eq!(
        xrl.to_string(),
        "finder://fea/fti/0.1/add_route?net:ipv4net=10.0.0.0/8&on:bool=true&rate:fp64=0X1.8P%2B0&note:txt=a+b?"
    );
    assert!(
        !xrl.is_resolved()
            && "stcp://192.0.2.5:1992/fti/0.1/add_route".parse::<Xrl>().unwrap().is_resolved()
    );
    for (text, fault) in [
        ("rib", "is not an XRL"),
        ("rib/a/0.1/b?x:u32=-1", "\"-1\" is not a valid u32"),
        ("rib/a/0.1/b?x:bool=yes", "\"yes\" is not a valid bool"),
        ("rib/a/0.1/b?x:int=1", "\"int\" is not an XRL type"),
        ("rib/a/0.1/b?x:u32", "is not name:type=value"),
        ("rib/a/0.1/b?x:txt=100%", "write % as %25"),
    ] {
        let error = text.parse::<Xrl>().unwrap_err().to_string();
        assert!(error.contains(fault), "{text}: {error}");
    }
}

#[test]
fn lists_nest_up_to_the_limit_in_both_forms() {
    let nested = |depth| {
        Args::new().with("deep", (0..depth).fold(Value::U32(1), |inner, _| Value::list([inner])))
    };
    let (deepest, too_deep) = (nested(LIST_DEPTH), nested(LIST_DEPTH + 1));
    assert_eq!(Args::from_bytes(&deepest.to_bytes()).unwrap(), deepest);
    assert_eq!(deepest.to_string().parse::<Args>().unwrap(), deepest);
    assert!(Args::from_bytes(&too_deep.to_bytes()).unwrap_err().to_string().contains("nested"));
    assert!(too_deep.to_string().parse::<Args>().unwrap_err().to_string().contains("nested"));
}

#[test]
fn typed_arguments_are_found_by_name_in_any_order() {
    let bytes = Args::new().with("b", Value::list([1_u32, 2])).with("a", "text").to_bytes();
    let mut reader = ArgReader::new(&bytes).unwrap();
    assert_eq!(reader.take::<&str>("a").unwrap(), "text");
    assert!(reader.finish().is_err());
    assert_eq!(reader.take::<Vec<u32>>("b").unwrap(), [1, 2]);
    assert!(reader.finish().is_ok());
    assert_eq!(reader.take::<u32>("a").unwrap_err().to_string(), "a:u32 is missing");
}

/// Messages recorded from a running XORP 1.8, which are not part of the project.
#[test]
fn every_recorded_xorp_message_decodes_and_encodes_back_to_the_same_bytes() {
    let path = std::env::var("XORP_WIRE").unwrap_or(
        concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data/xorp-wire.jsonl.gz").into(),
    );
    let Ok(file) = std::fs::File::open(path) else {
        test_harness::skip("a recording of XORP's messages in XORP_WIRE");
    };
    let (mut frames, mut messages) = (0, 0);
    for line in BufReader::new(flate2::read::GzDecoder::new(file)).lines() {
        let record: serde_json::Value = serde_json::from_str(&line.unwrap()).unwrap();
        if let Some(text) = record["text"].as_str() {
            assert_eq!(text.parse::<Message>().unwrap().to_string(), text);
            messages += 1;
            continue;
        }
        let bytes = hex::decode(record["hex"].as_str().unwrap()).unwrap();
        let frame = Frame::parse(&bytes).unwrap().unwrap();
        let has_args = matches!(frame.header.kind, FrameKind::Request | FrameKind::Response);
        let args =
            if has_args { Args::from_bytes(frame.args).unwrap().to_bytes() } else { Vec::new() };
        let mut written = Vec::new();
        frame.header.write(&mut written, FRAME_BYTES, frame.note, |out| out.extend(args)).unwrap();
        assert_eq!(written, bytes);
        frames += 1;
    }
    assert_eq!((messages, frames), (3081, 1545));
}

fn value() -> impl Strategy<Value = Value> {
    let scalar = prop_oneof![
        any::<i32>().prop_map(Value::I32),
        any::<u32>().prop_map(Value::U32),
        any::<i64>().prop_map(Value::I64),
        any::<u64>().prop_map(Value::U64),
        (prop::num::f64::ANY)
            .prop_filter("comparable", |number| !number.is_nan())
            .prop_map(Value::Fp64),
        any::<bool>().prop_map(Value::Bool),
        any::<[u8; 6]>().prop_map(|octets| Value::Mac(Mac(octets))),
        any::<u32>().prop_map(|bits| Value::Ipv4(bits.into())),
        any::<u128>().prop_map(|bits| Value::Ipv6(bits.into())),
        (any::<u32>(), 0..=32_u8).prop_map(|(bits, length)| Value::Ipv4Net(
            Ipv4Net::new_assert(bits.into(), length).trunc()
        )),
        (any::<u128>(), 0..=128_u8).prop_map(|(bits, length)| Value::Ipv6Net(
            Ipv6Net::new_assert(bits.into(), length).trunc()
        )),
        "(?s).{0,12}|[ -@\n]{0,12}".prop_map(Value::Txt),
        any::<Vec<u8>>().prop_map(Value::Binary),
    ];
    scalar
        .prop_recursive(3, 16, 4, |inner| prop::collection::vec(inner, 0..4).prop_map(Value::list))
}

fn args() -> impl Strategy<Value = Args> {
    prop::collection::vec(
        ("[a-z_]{0,6}", value()).prop_map(|(name, value)| Atom::new(name, value)),
        0..5,
    )
    .prop_map(Args)
}

proptest! {
    #![proptest_config(Config { cases: 500, rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_arguments_survive_both_forms(args in args()) {
        prop_assert_eq!(&Args::from_bytes(&args.to_bytes()).unwrap(), &args);
        let xrl = Xrl::new("target", "interface/0.1/method", args);
        prop_assert_eq!(xrl.to_string().parse::<Xrl>().unwrap(), xrl);
    }

    #[test]
    fn damaged_bytes_are_refused_or_mean_something_that_can_be_sent_on(
        args in args(),
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let (mut bytes, mut text) = (args.to_bytes(), format!("Finder 0.2\nMsgType x\nSeqNo 1\nMsgData t/i/0.1/m?{args}").into_bytes());
        for (index, byte) in damage {
            *index.get_mut(&mut bytes) = byte;
            *index.get_mut(&mut text) = byte % 128;
        }
        if let Ok(read) = Args::from_bytes(&bytes) {
            prop_assert_eq!(Args::from_bytes(&read.to_bytes()).unwrap().to_bytes(), read.to_bytes());
        }
        if let Ok(read) = String::from_utf8(text).unwrap().parse::<Message>() {
            prop_assert_eq!(read.to_string().parse::<Message>().unwrap().to_string(), read.to_string());
        }
    }

    #[test]
    fn a_frame_of_arbitrary_bytes_never_reaches_past_them(rest in prop::collection::vec(prop_oneof![3 => 0..4_u8, 1 => any::<u8>()], 0..64)) {
        let bytes = [b"STCP\x01\x01", &rest[..]].concat();
        if let Ok(Some(frame)) = Frame::parse(&bytes) {
            prop_assert!(frame.size <= bytes.len() && 24 + frame.note.len() + frame.args.len() == frame.size);
        }
        prop_assert!(Args::from_bytes(&[&[0xcc, 0, 0, 1], &rest[..]].concat()).map_or(true, |args| args.0.len() == 1));
    }
}
