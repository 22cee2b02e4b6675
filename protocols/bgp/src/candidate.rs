//! The candidate configuration, as the router manager's calls leave it, and its validation.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use policy_eval::{Compiler, Filter};
use xrl::Error;

use crate::config::{Config, Identity, Neighbour};
use crate::groups::Block;

/// The names in an `import` and an `export`.
pub(crate) type Policies = [String; 2];

pub(crate) struct SpeakerCandidate {
    pub own: Identity,
    pub policies: Policies,
    pub requires_policy: bool,
    pub multipath: usize,
}

#[derive(Clone)]
pub(crate) struct PeerCandidate {
    /// Validation fills in our identity, the prefix limit and the filters.
    pub neighbour: Neighbour,
    pub policies: Policies,
    pub originates_default: bool,
    /// These two are its group's, and count unless the peer has its own.
    pub prefix_limit: Option<u32>,
    pub bfd: Option<kit::bfd::Timers>,
}

pub(crate) enum Reflection {
    Cluster(Ipv4Addr),
    Off,
}

#[derive(Default)]
pub(crate) struct Candidate {
    pub speaker: Option<SpeakerCandidate>,
    /// Without a setting, routes are reflected for clients under our identifier.
    pub reflection: Option<Reflection>,
    pub restart_seconds: Option<u16>,
    /// The peers, by their addresses as the configuration writes them.
    pub peers: BTreeMap<String, PeerCandidate>,
    /// The peers that name a group. They become whole only when all blocks have arrived.
    pub members: BTreeMap<String, Block>,
    pub groups: BTreeMap<String, Block>,
    /// The port of each RPKI cache.
    pub caches: BTreeMap<IpAddr, u16>,
    /// A limit that is switched off overrides the group's too.
    pub limits: BTreeMap<String, Option<u32>>,
    pub bfd: BTreeMap<IpAddr, kit::bfd::Timers>,
}

impl Candidate {
    pub(crate) fn uses_policies(&self) -> bool {
        let (peers, own) = (
            self.all_peers().unwrap_or_default(),
            self.speaker.iter().flat_map(|speaker| &speaker.policies),
        );
        own.chain(peers.values().flat_map(|peer| &peer.policies)).any(|names| !names.is_empty())
    }

    /// The peers, with what they take from their groups.
    pub(crate) fn all_peers(&self) -> Result<BTreeMap<String, PeerCandidate>, Error> {
        let mut peers = self.peers.clone();
        for (name, block) in &self.members {
            let group_name = block.get("group").and_then(|name| name.as_str()).unwrap_or_default();
            let group = self
                .groups
                .get(group_name)
                .ok_or_else(|| Error::failed(format_args!("there is no group {group_name:?}")));
            let peer = group.and_then(|group| PeerCandidate::from_blocks(name, block, Some(group)));
            peers.insert(
                name.clone(),
                peer.map_err(|error| Error::failed(format_args!("peer {name}: {}", error.note)))?,
            );
        }
        Ok(peers)
    }

    pub(crate) fn validate(&self, compiler: &mut Compiler<'_>) -> Result<Config, Error> {
        let Some(speaker) = &self.speaker else { return Ok(Config::default()) };
        let mut filters = |place: &str, policies: Policies| -> Result<[Filter; 2], Error> {
            let [import, export] = [("import", 0), ("export", 1)].map(|(name, index)| {
                let filter = compiler.filter(&policies[index]);
                filter.map_err(|error| Error::failed(format_args!("{place}{name}: {error}")))
            });
            Ok([import?, export?])
        };
        filters("", speaker.policies.clone())?;

        let mut neighbours = BTreeMap::<IpAddr, Neighbour>::new();
        for (name, peer @ PeerCandidate { neighbour, policies, .. }) in &self.all_peers()? {
            let mut neighbour = Neighbour {
                prefix_limit: self.limits.get(name).copied().unwrap_or(peer.prefix_limit),
                ..neighbour.clone()
            };
            neighbour.terms.own = speaker.own;
            let is_internal = neighbour.terms.is_internal();
            let refuse = |error| Err(Error::failed(format_args!("peer {name}: {error}")));
            if neighbour.client && !is_internal {
                return refuse("a route reflector's client must be in our AS");
            } else if neighbours.contains_key(&neighbour.terms.address) {
                return refuse("another peer has the same address");
            }
            let rows =
                [0, 1].map(|index| format!("{},{}", policies[index], speaker.policies[index]));
            let is_closed =
                |filter: &Filter| filter.is_empty() && speaker.requires_policy && !is_internal;
            [neighbour.import, neighbour.export] = filters(&format!("peer {name} "), rows)?
                .map(|one| Some(one).filter(|one| !is_closed(one)));
            if peer.originates_default {
                neighbour.export = Some(Filter::originating_default(neighbour.export));
            }
            neighbours.insert(neighbour.terms.address, neighbour);
        }

        let cluster = match self.reflection {
            Some(Reflection::Cluster(id)) => Some(id),
            Some(Reflection::Off) => None,
            None => Some(speaker.own.id),
        };
        let (multipath, restart_seconds) = (speaker.multipath, self.restart_seconds);
        // The retention is the RIB's setting, and is filled in when this takes effect.
        let retention = [Duration::ZERO; 2];
        Ok(Config { cluster, multipath, restart_seconds, retention, neighbours })
    }
}
