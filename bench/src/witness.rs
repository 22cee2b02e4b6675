//! What the kernel and the XDP maps hold, read without the router's help.

use std::collections::BTreeSet;

use anyhow::Context;
use aya::maps::{LpmTrie, Map, MapData, MapInfo};
use aya::programs::{ProgramInfo, loaded_programs};
use ipnet::IpNet;

use crate::lab::Namespace;

/// The prefixes of the main table's routes with `proto xorp`.
pub fn kernel_prefixes(namespace: &Namespace) -> anyhow::Result<BTreeSet<IpNet>> {
    let mut prefixes = BTreeSet::new();
    for (family, default) in [("-4", "0.0.0.0/0"), ("-6", "::/0")] {
        for line in namespace.run(&format!("ip -N -oneline {family} route show proto 14"))?.lines()
        {
            // A route's type may come first, and a host route has no length.
            let prefix = line.split(' ').take(2).find_map(|word| match word {
                "default" => default.parse().ok(),
                _ if word.contains('/') => word.parse().ok(),
                _ => word.parse::<std::net::IpAddr>().ok().map(IpNet::from),
            });
            prefixes.insert(prefix.with_context(|| format!("cannot read the route {line:?}"))?);
        }
    }
    Ok(prefixes)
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
    std::net::IpAddr: From<[u8; N]>,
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
