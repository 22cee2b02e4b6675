//! The configuration that the router should have, and random changes to it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rtrmgr_config::{Config, Delta, Detail, Templates};

use crate::lab::{self, NEXT_HOPS, next_hop};

/// Otherwise a router that boots would take the last one's MTU for the original.
const RESTORATION: &str = "interfaces restore-original-config-on-shutdown true";

/// One of a few thousand, in either family. Static routes have lengths of their own.
pub(super) fn random_prefix(length: u8, random: &mut StdRng) -> IpNet {
    let (number, length) =
        (random.random_range(0..1024_u32), length + 2 * random.random_range(0..4));
    let net = if random.random() {
        IpNet::new_assert(Ipv4Addr::from(0x6440_0000 | number << 6).into(), length)
    } else {
        IpNet::new_assert(
            Ipv6Addr::from(0x3fff_u128 << 112 | u128::from(number) << 78).into(),
            length + 24,
        )
    };
    net.trunc()
}

#[derive(Clone)]
pub(super) struct Model {
    /// With their next hops. None make a blackhole.
    pub statics: BTreeMap<IpNet, BTreeSet<IpAddr>>,
    pub mtu: Option<u16>,
    pub retention: bool,
    trie_only: bool,
}

impl Model {
    pub(super) fn new() -> Self {
        Self { statics: BTreeMap::new(), mtu: None, retention: false, trie_only: false }
    }

    pub(super) fn changed(&self, random: &mut StdRng) -> Self {
        let mut new = self.clone();
        new.statics.retain(|_, _| random.random_bool(0.8));
        for _ in 0..random.random_range(0..20) {
            let (net, count) = (random_prefix(20, random), random.random_range(0..4));
            let hops =
                (0..NEXT_HOPS).sample(random, count).into_iter().map(|hop| next_hop(net, hop));
            new.statics.insert(net, hops.collect());
        }
        new.mtu = random.random_bool(0.5).then(|| random.random_range(1300..1500));
        new.retention ^= random.random_bool(0.25);
        new.trie_only ^= random.random_bool(0.25);
        new
    }

    pub(super) fn text(&self) -> String {
        let route = |(net, hops): (&IpNet, &BTreeSet<IpAddr>)| {
            let Some(first) = hops.first() else {
                return format!("protocols static blackhole-route {net}");
            };
            let others: Vec<_> = hops
                .iter()
                .skip(1)
                .map(|hop| format!("qualified-next-hop {hop} metric 1"))
                .collect();
            format!("protocols static route {net} {{ next-hop {first}; {} }}", others.join("; "))
        };
        let settings = [
            Some(lab::CONFIG.to_owned()),
            self.mtu.map(|mtu| format!("interfaces interface r1 mtu {mtu}")),
            Some(if self.retention { lab::RETENTION } else { RESTORATION }.to_owned()),
            self.trie_only.then(|| "fea xdp lookup lpm-trie".to_owned()),
        ];
        settings
            .into_iter()
            .flatten()
            .chain(self.statics.iter().map(route))
            .collect::<Vec<_>>()
            .join("\n")
    }
}

/// What turns one configuration into another.
pub(super) fn delta(templates: &Templates, from: &str, to: &str) -> anyhow::Result<Delta> {
    // The router does not show a switch that is at its default.
    let shown = |text| {
        Config::parse(
            templates,
            &Config::parse(templates, text)?.0.render(templates, Detail::Visible),
        )
    };
    Ok(shown(from)?.0.delta_to(&shown(to)?.0, templates, Detail::Visible))
}
