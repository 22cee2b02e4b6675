//! What the kernel and the XDP maps hold, read without the router's help.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::Context;
use aya::maps::{LpmTrie, Map, MapData, MapInfo};
use aya::programs::{ProgramInfo, TestRun, TestRunOptions, Xdp, loaded_programs};
use ipnet::IpNet;

use crate::lab::Namespace;

/// The prefixes of the main table's routes with `proto xorp`.
pub fn kernel_prefixes(namespace: &Namespace) -> anyhow::Result<BTreeSet<IpNet>> {
    let mut prefixes = BTreeSet::new();
    for_each_route(namespace, |prefix, _| {
        prefixes.insert(prefix);
    })?;
    Ok(prefixes)
}

fn for_each_route(namespace: &Namespace, mut visit: impl FnMut(IpNet, &str)) -> anyhow::Result<()> {
    for (family, default) in [("-4", "0.0.0.0/0"), ("-6", "::/0")] {
        for line in namespace.run(&format!("ip -N -oneline {family} route show proto 14"))?.lines()
        {
            // A route's type may come first, and a host route has no length.
            let prefix = line.split(' ').take(2).find_map(|word| match word {
                "default" => default.parse().ok(),
                _ if word.contains('/') => word.parse().ok(),
                _ => word.parse::<IpAddr>().ok().map(IpNet::from),
            });
            visit(prefix.with_context(|| format!("cannot read the route {line:?}"))?, line);
        }
    }
    Ok(())
}

pub fn program(id: u32) -> anyhow::Result<ProgramInfo> {
    loaded_programs()
        .flatten()
        .find(|program| program.id() == id)
        .with_context(|| format!("there is no program {id}"))
}

pub fn map(program: &ProgramInfo, name: &str) -> anyhow::Result<MapData> {
    let mut ids = program.map_ids()?.unwrap_or_default().into_iter();
    let id = ids.find(|&id| MapInfo::from_id(id).is_ok_and(|map| map.name_as_str() == Some(name)));
    Ok(MapData::from_id(id.with_context(|| format!("the program has no map {name}"))?)?)
}

fn keys<const N: usize>(program: &ProgramInfo, name: &str) -> anyhow::Result<Vec<IpNet>>
where
    IpAddr: From<[u8; N]>,
{
    let trie = LpmTrie::<_, [u8; N], u16>::try_from(Map::LpmTrie(map(program, name)?))?;
    trie.keys()
        .map(|key| {
            key.map_err(Into::into)
                .and_then(|key| Ok(IpNet::new(key.data().into(), key.prefix_len().try_into()?)?))
        })
        .collect()
}

/// The prefixes in both tries of a loaded program.
pub fn trie_prefixes(program_id: u32) -> anyhow::Result<BTreeSet<IpNet>> {
    let program = program(program_id)?;
    Ok(keys::<4>(&program, "TRIE4")?.into_iter().chain(keys::<16>(&program, "TRIE6")?).collect())
}

pub const XDP_DROP: u32 = 1;
pub const XDP_PASS: u32 = 2;
pub const XDP_REDIRECT: u32 = 4;

/// The `struct xdp_md` of a frame that comes in on `r0`. It must run in the router's namespace.
pub fn context(frame: &[u8]) -> anyhow::Result<Vec<u8>> {
    // The data, its end, metadata, the ingress interface, its queue, and the egress.
    let fields = [0, u32::try_from(frame.len())?, 0, nix::net::if_::if_nametoindex("r0")?, 0, 0];
    Ok(fields.map(u32::to_ne_bytes).concat())
}

/// The router's program, to be run on frames that go nowhere.
pub struct DryRun(Xdp);

impl DryRun {
    pub fn new(router: &crate::lab::Router) -> anyhow::Result<Self> {
        let (info, kind) =
            (program(router.status()?.program_id)?, aya_obj::programs::XdpAttachType::Interface);
        Ok(Self(Xdp::from_program_info(info, "".into(), kind)?))
    }

    /// Returns the action, and the frame as it leaves. It must run in the router's namespace.
    pub fn run(&self, frame: &[u8], context: &[u8]) -> anyhow::Result<(u32, Vec<u8>)> {
        let mut after = frame.to_vec();
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut after),
            ctx_in: Some(context),
            ..TestRunOptions::default()
        };
        Ok((self.0.test_run(options)?.return_value, after))
    }
}

/// [`DryRun::run`] for each frame.
pub fn dry_run(
    router: &crate::lab::Router,
    frames: impl Iterator<Item = Vec<u8>> + Send,
) -> anyhow::Result<Vec<(u32, Vec<u8>)>> {
    let program = DryRun::new(router)?;
    router.namespace.enter(|| frames.map(|frame| program.run(&frame, &context(&frame)?)).collect())
}

/// The gateways, in order, of each route in the main table with `proto xorp`.
pub fn kernel_gateways(namespace: &Namespace) -> anyhow::Result<BTreeMap<IpNet, Vec<IpAddr>>> {
    let mut routes = BTreeMap::new();
    for_each_route(namespace, |prefix, line| {
        let after_via = line.split(" via ").skip(1).filter_map(|rest| rest.split(' ').next());
        let mut gateways: Vec<IpAddr> = after_via.filter_map(|word| word.parse().ok()).collect();
        gateways.sort();
        routes.insert(prefix, gateways);
    })?;
    Ok(routes)
}

/// A figure in kilobytes from a file such as `/proc/meminfo`.
pub fn kilobytes(file: &str, field: &str) -> anyhow::Result<u64> {
    let text = std::fs::read_to_string(file)?;
    let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    Ok(value
        .with_context(|| format!("{file} has no {field}"))?
        .trim_end_matches("kB")
        .trim()
        .parse()?)
}

/// The IPv4 routes in the main and local tables, counted without listing them.
pub fn count_kernel_routes(namespace: &Namespace) -> anyhow::Result<usize> {
    let figures = namespace.read("/proc/thread-self/net/fib_triestat")?;
    let count = figures.lines().find_map(|line| line.trim().strip_prefix("Prefixes:"));
    Ok(count.context("the kernel does not count its prefixes")?.trim().parse()?)
}
