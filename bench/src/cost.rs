//! The cost of a packet, by `BPF_PROG_TEST_RUN`, which sends nothing.
//!
//! A wrapper gives the packet a new destination for each round and jumps into the contender. Ours is
//! the very program that the router has attached, with its maps.

use std::net::IpAddr;
use std::os::fd::AsFd;

use anyhow::{Context, ensure};
use aya::maps::{Map, MapData, PerCpuArray, PerCpuValues, ProgramArray};
use aya::programs::{ProgramFd, TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader};
use fea_ebpf::MacBits;
use fea_ebpf::harness::{DESTINATIONS, Destination, TTL, control};
use ipnet::IpNet;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::lab::Router;
use crate::lab::packet::{Packet, mac};
use crate::table::{address_in, is_ordinary};
use crate::witness::{XDP_PASS, XDP_REDIRECT, context};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/harness"));

const TURNS: usize = 5;

/// Median nanoseconds a packet, each with the wrapper's own cost in it.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    pub ours: f64,
    pub fib_lookup: f64,
    pub wrapper: f64,
}

struct Harness {
    ebpf: Ebpf,
    contender: ProgramArray<MapData>,
    frame: Vec<u8>,
    rounds: u32,
}

/// Measures packets that come in on `r0`, one for each prefix, in random order. The prefixes must
/// be of one family. Fails unless both forwarders forward every packet.
pub fn measure(router: &Router, prefixes: &[IpNet]) -> anyhow::Result<Costs> {
    let mut random = StdRng::seed_from_u64(1);
    let mut addresses: Vec<IpAddr> =
        prefixes.iter().map(|&prefix| address_in(prefix, &mut random)).collect();
    addresses.retain(|&address| is_ordinary(address) && !crate::lab::overlaps(address.into()));
    addresses.shuffle(&mut random);
    addresses.truncate(DESTINATIONS as usize / 2);
    let ours = crate::witness::program(router.status()?.program_id)?.fd()?;

    let mut harness = Harness::load(&addresses)?;
    let contenders = [
        (ours, XDP_REDIRECT),
        (harness.load_program("fib_lookup")?, XDP_REDIRECT),
        (harness.load_program("idle")?, XDP_PASS),
    ];
    let before = router.count("forwarded")?;
    let mut turns = [const { Vec::new() }; 3];
    router.namespace.enter(|| {
        for _ in 0..TURNS {
            for ((program, action), costs) in contenders.iter().zip(&mut turns) {
                // Each is timed with its own tables in the caches, not its rival's.
                harness.run(program, *action)?;
                costs.push(harness.run(program, *action)?);
            }
        }
        Ok(())
    })?;

    let expected = u64::from(harness.rounds) * 2 * TURNS as u64;
    let counter =
        PerCpuArray::<_, u64>::try_from(harness.ebpf.map("FORWARDED").context("no counter")?)?;
    let (by_us, by_helper) =
        (router.count("forwarded")? - before, counter.get(&0, 0)?.iter().sum::<u64>());
    ensure!(
        by_us == expected && by_helper == expected,
        "of {expected} packets we forwarded {by_us} and bpf_fib_lookup {by_helper}"
    );
    let [ours, fib_lookup, wrapper] = turns.map(crate::median);
    Ok(Costs { ours, fib_lookup, wrapper })
}

impl Harness {
    fn load(addresses: &[IpAddr]) -> anyhow::Result<Self> {
        let frame = frame(*addresses.first().context("no prefix holds an ordinary address")?);
        let mut ebpf = EbpfLoader::new().btf(None).load(OBJECT)?;
        let Some(Map::Array(map)) = ebpf.map("DESTINATIONS") else {
            anyhow::bail!("no destinations")
        };
        let destinations: Vec<u8> = addresses.iter().copied().flat_map(destination).collect();
        let mut options = memmap2::MmapOptions::new();
        // SAFETY: no program runs yet, so nothing else touches the map.
        unsafe { options.len(destinations.len()).map_mut(&map.fd().as_fd()) }?
            .copy_from_slice(&destinations);

        let mut words = [0; control::WORDS];
        words[control::COUNT] = (destinations.len() / size_of::<Destination>()) as u64;
        words[control::MAC..]
            .copy_from_slice(&MacBits::from_octets(mac(1, 1).0).words().map(u64::from));
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| error)?;
        let mut control =
            PerCpuArray::try_from(ebpf.map_mut("CONTROL").context("no control words")?)?;
        control.set(0, PerCpuValues::try_from(vec![words; cpus])?, 0)?;

        let contender = ebpf.take_map("CONTENDER").context("no program array")?.try_into()?;
        let mut harness =
            Self { ebpf, contender, frame, rounds: u32::try_from(addresses.len())?.max(100_000) };
        harness.load_program("rounds")?;
        Ok(harness)
    }

    fn program(&mut self, name: &str) -> anyhow::Result<&mut Xdp> {
        Ok(self.ebpf.program_mut(name).with_context(|| format!("no program {name}"))?.try_into()?)
    }

    fn load_program(&mut self, name: &str) -> anyhow::Result<ProgramFd> {
        let program = self.program(name)?;
        program.load()?;
        Ok(program.fd()?.try_clone()?)
    }

    /// Returns nanoseconds a packet. It must run in the router's namespace.
    fn run(&mut self, contender: &ProgramFd, action: u32) -> anyhow::Result<f64> {
        self.contender.set(0, contender, 0)?;
        let context = context(&self.frame)?;
        let (frame, repeat) = (self.frame.clone(), self.rounds);
        let options = TestRunOptions {
            data_in: Some(&frame),
            ctx_in: Some(&context),
            repeat,
            ..TestRunOptions::default()
        };
        let result = self.program("rounds")?.test_run(options)?;
        ensure!(
            result.return_value == action,
            "a contender returned XDP action {}",
            result.return_value
        );
        Ok(result.duration.as_secs_f64() * 1e9)
    }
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
