//! Both direct tables against a naive longest match.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fea_ebpf::{direct, tree};
use ipnet::{IpAdd, IpNet, IpSub};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use xrl_interfaces::{Ipv4, Ipv6};

use super::*;
use crate::xdp::pool::Pool;

type Changes = Vec<(IpNet, Option<u16>)>;

fn changes(prefix: impl Strategy<Value = IpNet>) -> impl Strategy<Value = Changes> {
    prop::collection::vec((prefix, prop::option::weighted(0.6, 200..300_u16)), 1..120)
}

/// Few addresses, so that prefixes nest and repeat, at both ends of the address space too.
fn prefix4() -> impl Strategy<Value = IpNet> {
    let base = prop::sample::select(vec![0_u32, 0x0a00_0000, 0xffff_fc00]);
    let length = prop_oneof![1 => Just(0_u8), 20 => 14..=24_u8, 60 => 25..=32_u8];
    (base, 0..1024_u32, length).prop_map(|(base, low, length)| {
        IpNet::new_assert(Ipv4Addr::from(base | low).into(), length).trunc()
    })
}

fn prefix6() -> impl Strategy<Value = IpNet> {
    let base = prop::sample::select(vec![0, 0x2001_0db8 << 96, u128::MAX]);
    let length = prop_oneof![1 => Just(0_u8), 60 => 10..=64_u8, 20 => 120..=128_u8];
    (base, 0..16_u128, length).prop_map(|(base, low, length)| {
        let address = base ^ low.unbounded_shl(128 - u32::from(length));
        IpNet::new_assert(Ipv6Addr::from(address).into(), length).trunc()
    })
}

fn edges(net: IpNet) -> [IpAddr; 4] {
    match net {
        IpNet::V4(net) => {
            let (first, last) = (net.network(), net.broadcast());
            [first.saturating_sub(1), first, last, last.saturating_add(1)].map(Into::into)
        }
        IpNet::V6(net) => {
            let (first, last) = (net.network(), net.broadcast());
            [first.saturating_sub(1), first, last, last.saturating_add(1)].map(Into::into)
        }
    }
}

/// Only a `cramped` table may send packets to the trie.
fn check<F: Family>(mut table: impl Direct<F>, changes: &Changes, cramped: bool) {
    let (mut prefixes, mut model) = (Prefixes::<F>::new(), BTreeMap::new());
    for (step, &(net, group)) in changes.iter().enumerate() {
        let mut net = F::net(net).unwrap();
        if let Some(group) = group.map(GroupId) {
            prefixes.insert(net, group);
            model.insert(net, group);
        } else {
            // A deletion mostly hits something that is there.
            net = model.keys().nth(step % 7).copied().unwrap_or(net);
            prefixes.remove(&net);
            model.remove(&net);
        }
        table.update(&prefixes, net);
    }
    for address in changes.iter().flat_map(|change| edges(change.0)).filter_map(F::addr) {
        let covering = model.iter().filter(|(net, _)| F::covers(**net, address));
        let expected = covering
            .max_by_key(|(net, _)| net.prefix_len())
            .map_or(GroupId::NO_ROUTE, |one| *one.1);
        assert_eq!(
            table.look_up(address).or(cramped.then_some(expected)),
            Some(expected),
            "{address}"
        );
    }
    for &net in model.keys().filter(|net| net.prefix_len() > 0) {
        assert_eq!(table.stray(&prefixes, net), None, "{net}");
    }
    let (net, group) = (F::Net::from(F::UNSPECIFIED), GroupId(999));
    prefixes.insert(net, group);
    assert_eq!(table.stray(&prefixes, net).map(|stray| stray.1), table.look_up(F::UNSPECIFIED));
}

proptest! {
    #![proptest_config(Config { cases: 12, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_ipv4_table_agrees_at_every_edge(changes in changes(prefix4()), cramped: bool) {
        let mut table = v4::Flat::private().unwrap();
        table.pool = Pool::new(0..if cramped { 2 } else { direct::BLOCKS });
        check::<Ipv4>(table, &changes, cramped);
    }

    #[test]
    fn the_ipv6_table_agrees_at_every_edge(changes in changes(prefix6()), cramped: bool) {
        let mut table = v6::Tree::private().unwrap();
        table.pool = Pool::new(tree::ROOT_NODES..if cramped { tree::ROOT_NODES + 9 } else { tree::NODES });
        check::<Ipv6>(table, &changes, cramped);
    }
}
