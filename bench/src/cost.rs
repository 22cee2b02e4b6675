//! The cost of a packet, by `BPF_PROG_TEST_RUN`, which sends nothing.
//!
//! A wrapper gives the packet a new destination for each round and jumps into the contender. Ours is
//! the very program that the router has attached, with its maps.

use std::net::IpAddr;
use std::os::fd::AsFd;

use anyhow::{Context, bail, ensure};
use aya::maps::{Map, ProgramArray};
use aya::programs::{TestRun, TestRunOptions};
use fea_ebpf::MacBits;
use fea_ebpf::harness::{DESTINATIONS, Destination, TTL, control, digest};
use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use xrl::Mac;

use crate::harness::{Harness, pin_thread};
use crate::lab::Router;
use crate::lab::packet::{Packet, mac};
use crate::table::{address_in, is_ordinary};
use crate::tagged::{Vlans, tagged};
use crate::witness::{self, XDP_PASS, XDP_REDIRECT, context};
use crate::{Contender, Spread};

const TURNS: usize = 5;
const FEWEST_ROUNDS: usize = 100_000;

/// One address in each prefix, in random order. The prefixes must be of one family.
pub fn spread_over(prefixes: &[IpNet]) -> Vec<IpAddr> {
    let mut random = StdRng::seed_from_u64(1);
    let mut addresses: Vec<_> =
        prefixes.iter().map(|&prefix| address_in(prefix, &mut random)).collect();
    addresses.retain(|&address| is_ordinary(address) && !crate::lab::overlaps(address.into()));
    addresses.shuffle(&mut random);
    addresses.truncate(DESTINATIONS as usize / 2);
    addresses
}

/// Draws from `addresses` by Zipf's law: the nth is a nth as likely as the first.
#[expect(
    clippy::cast_precision_loss,
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "ranks are small"
)]
pub fn skewed(addresses: &[IpAddr]) -> Vec<IpAddr> {
    let mut random = StdRng::seed_from_u64(2);
    let mut rank = || (addresses.len() as f64).powf(random.random::<f64>()) as usize - 1;
    (0..addresses.len().min(300_000)).map(|_| addresses[rank()]).collect()
}

/// Nanoseconds a packet that comes in on `r0`, each with the wrapper's own cost in it. The
/// contenders take turns. Fails unless each sends every packet to the MAC address `expected`.
pub fn measure<const N: usize>(
    router: &Router,
    addresses: &[IpAddr],
    expected: impl Fn(IpAddr) -> Mac,
    contenders: [Contender; N],
) -> anyhow::Result<[Spread; N]> {
    let frame = frame(*addresses.first().context("no prefix holds an ordinary address")?);
    let rounds = addresses.len().max(FEWEST_ROUNDS);
    // Each round takes in what the one before has made of the frame.
    let macs = std::iter::once(mac(1, 1))
        .chain(addresses.iter().map(|&one| expected(one)).collect::<Vec<_>>().into_iter().cycle());
    let right = macs
        .take(rounds)
        .fold(0, |so_far, mac| digest(so_far, MacBits::from_octets(mac.0).words()[2]));
    let mut harness = Harness::load()?;
    let words = fill(&mut harness, addresses)?;
    let mut turns = [const { Vec::new() }; N];
    router.namespace.enter(|| {
        pin_thread()?;
        for _ in 0..TURNS {
            for (contender, costs) in contenders.into_iter().zip(&mut turns) {
                choose(&mut harness, router, contender)?;
                let vlans =
                    (contender == Contender::Tagged).then(|| Vlans::insert(router)).transpose()?;
                let frame = if vlans.is_some() { tagged(&frame) } else { frame.clone() };
                // Each is timed with its own tables in the caches, not its rival's.
                run(&mut harness, &frame, rounds, words)?;
                let (action, cost) = run(&mut harness, &frame, rounds, words)?;
                let sent = harness.words::<{ control::WORDS }>("CONTROL")?[control::DIGEST];
                let is_right = if contender == Contender::Idle {
                    action == XDP_PASS
                } else {
                    (action, sent) == (XDP_REDIRECT, right)
                };
                ensure!(is_right, "{} did not send every packet to its next hop", contender.name());
                costs.push(cost);
            }
        }
        Ok(())
    })?;
    Ok(turns.map(Spread::of))
}

/// Writes the destinations. Returns the control words that a run begins with.
fn fill(harness: &mut Harness, addresses: &[IpAddr]) -> anyhow::Result<[u64; control::WORDS]> {
    let Map::Array(map) = harness.map("DESTINATIONS")? else {
        bail!("the destinations are no array")
    };
    let destinations: Vec<u8> = addresses.iter().copied().flat_map(destination).collect();
    let mut options = memmap2::MmapOptions::new();
    // SAFETY: no program runs yet, so nothing else touches the map.
    unsafe { options.len(destinations.len()).map_mut(&map.fd().as_fd()) }?
        .copy_from_slice(&destinations);
    let mut words = [0; control::WORDS];
    words[control::COUNT] = (destinations.len() / size_of::<Destination>()) as u64;
    words[control::MAC..][..3]
        .copy_from_slice(&MacBits::from_octets(mac(1, 1).0).words().map(u64::from));
    Ok(words)
}

fn choose(harness: &mut Harness, router: &Router, contender: Contender) -> anyhow::Result<()> {
    let program = if let Some(lookup) = contender.lookup() {
        router.commit(&format!("fea xdp lookup {lookup}"), "")?;
        witness::program(router.status()?.program_id)?.fd()?
    } else {
        harness.program(contender.name())?.fd()?.try_clone()?
    };
    Ok(ProgramArray::try_from(harness.map("CONTENDER")?)?.set(0, &program, 0)?)
}

/// Returns the last action, and nanoseconds a packet.
fn run(
    harness: &mut Harness,
    frame: &[u8],
    rounds: usize,
    words: [u64; control::WORDS],
) -> anyhow::Result<(u32, f64)> {
    harness.set_words("CONTROL", words)?;
    let context = context(frame)?;
    let options = TestRunOptions {
        data_in: Some(frame),
        ctx_in: Some(&context),
        repeat: rounds.try_into()?,
        ..TestRunOptions::default()
    };
    let result = harness.program("rounds")?.test_run(options)?;
    Ok((result.return_value, result.duration.as_secs_f64() * 1e9))
}

/// An address as the wrapper reads it.
fn destination(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => [&v4.octets(), &frame(address)[24..26], &[0; 2]].concat(),
        IpAddr::V6(v6) => v6.octets().into(),
    }
}

/// A UDP packet from the left-hand host, in a frame of the least size for IPv4.
pub fn frame(destination: IpAddr) -> Vec<u8> {
    Packet { ttl: TTL, ..Packet::udp(crate::lab::left_address(destination), destination, 18) }
        .frame()
}
