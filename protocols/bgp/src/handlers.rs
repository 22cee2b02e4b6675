//! The handlers of BGP's own XRL interfaces.

use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;
use std::time::{Duration, Instant};

use kit::tcp::PASSWORD_BYTES;
use policy_eval::AsNumber;
use serde_json::Value;
use xrl::{Error, Reply};
use xrl_interfaces::mirror::specified;
use xrl_interfaces::{
    bgp_bfd_v0_1 as bfd, bgp_blocks_v0_1 as blocks, bgp_config_v0_1 as config,
    bgp_control_v0_1 as control, bgp_query_v0_1 as query,
};

use crate::candidate::{Candidate, PeerCandidate, Reflection, SpeakerCandidate};
use crate::config::{Identity, Neighbour, SessionSettings, Transport, Version};
use crate::groups::{Block, PeerSettings};
use crate::instance::Bgp;
use crate::speaker::{ClearMode, View};

const MAX_PATHS: u32 = 64;
/// The graceful restart capability has twelve bits for the restart time.
const MAX_RESTART_SECONDS: u16 = 4095;

fn narrow<T: TryFrom<u32>>(name: &str, value: u32) -> Result<T, Error> {
    value.try_into().map_err(|_| Error::failed(format_args!("{name} cannot be {value}")))
}

fn require(condition: bool, otherwise: &str) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::failed(otherwise)) }
}

fn host(text: &str) -> Result<IpAddr, Error> {
    let addr =
        text.parse().map_err(|_| Error::failed(format_args!("{text:?} is not an IP address")))?;
    match addr {
        IpAddr::V6(v6) if v6.is_unicast_link_local() => {
            Err(Error::failed("link-local peerings are not supported; use global addresses"))
        }
        _ if addr.is_unspecified() || addr.is_multicast() || addr != addr.to_canonical() => {
            Err(Error::failed(format_args!("{addr} cannot be a router's address")))
        }
        _ => Ok(addr),
    }
}

fn transport(args: &config::SetPeerArgs<'_>, peer: IpAddr) -> Result<Transport, Error> {
    let given = |text: &str| (!text.is_empty()).then(|| text.to_owned());
    let local = given(args.local_ip).map(|text| host(&text)).transpose()?;
    let is_alike = local.is_none_or(|local| Version::of(local) == Version::of(peer));
    require(is_alike, "local-ip and the peer are of different families")?;
    require(local != Some(peer), "local-ip is the peer's own address")?;
    require(args.password.len() <= PASSWORD_BYTES, "md5-password has more than 80 bytes")?;
    Ok(Transport {
        local,
        device: given(args.local_dev),
        local_port: narrow("local-port", args.local_port)?,
        peer_port: narrow("peer-port", args.peer_port)?,
        password: given(args.password),
        max_hops: Some(narrow("ttl-security", args.max_hops)?).filter(|&hops| hops > 0),
    })
}

fn neighbour(args: &config::SetPeerArgs<'_>) -> Result<Neighbour, Error> {
    let address = host(args.peer)?;
    require(!matches!(args.holdtime, 1 | 2), "holdtime must be 0, or 3 or more")?;
    require(args.ipv4 || args.ipv6, "switch on ipv4-unicast or ipv6-unicast")?;
    let seconds = |seconds: u32| Duration::from_secs(seconds.into());
    let terms = SessionSettings {
        own: Identity { id: Ipv4Addr::UNSPECIFIED, asn: AsNumber(0), four_byte: false },
        address,
        asn: args.peer_as.parse().map_err(Error::failed)?,
        transport: transport(args, address)?,
        hold_seconds: narrow("holdtime", args.holdtime)?,
        families: [args.ipv4, args.ipv6],
    };
    Ok(Neighbour {
        terms,
        description: args.description.to_owned(),
        disabled: args.disabled,
        passive: args.passive,
        delay_open: seconds(args.delay_open),
        client: args.client,
        prefix_limit: None,
        next_hops: [specified(args.next_hop), specified(args.next_hop6)],
        import: None,
        export: None,
        interval: seconds(args.interval),
    })
}

fn parse<T: FromStr>(text: &str) -> Result<T, Error> {
    text.parse().map_err(|_| Error::failed(format_args!("{text:.80?} is no address or prefix")))
}

impl Bgp {
    fn peer(&self, text: &str) -> Result<IpAddr, Error> {
        let known =
            Some(parse(text)?).filter(|peer| self.speaker.config().neighbours.contains_key(peer));
        known.ok_or_else(|| Error::failed(format_args!("there is no peer {text}")))
    }
}

impl PeerCandidate {
    fn new(args: &config::SetPeerArgs<'_>) -> Result<Self, Error> {
        let policies = [args.import, args.export].map(str::to_owned);
        Ok(Self {
            neighbour: neighbour(args)?,
            policies,
            originates_default: false,
            prefix_limit: None,
            bfd: None,
        })
    }

    pub(crate) fn from_blocks(
        name: &str,
        peer: &Block,
        group: Option<&Block>,
    ) -> Result<Self, Error> {
        let settings = PeerSettings::new(peer, group)?;
        let prefix_limit = settings
            .prefix_limit
            .as_ref()
            .filter(|limit| !limit.disable)
            .map(|limit| limit.maximum);
        Ok(Self {
            originates_default: settings.default_originate,
            prefix_limit,
            bfd: settings.bfd,
            ..Self::new(&settings.arguments(name)?)?
        })
    }
}

fn block(config: &str) -> Result<Option<Block>, Error> {
    serde_json::from_str(config).map_err(Error::bad_args)
}

impl blocks::Handler for Bgp {
    fn set_peer(&mut self, peer: &str, config: &str) -> Reply<()> {
        let Some(block) = block(config)? else { return config::Handler::delete_peer(self, peer) };
        let Candidate { peers, members, .. } = &mut self.candidate;
        if block.contains_key("group") {
            host(peer)?;
            peers.remove(peer);
            members.insert(peer.to_owned(), block);
        } else {
            peers.insert(peer.to_owned(), PeerCandidate::from_blocks(peer, &block, None)?);
            members.remove(peer);
        }
        Ok(())
    }

    fn set_group(&mut self, name: &str, config: &str) -> Reply<()> {
        match block(config)? {
            Some(block) => self.candidate.groups.insert(name.to_owned(), block),
            None => self.candidate.groups.remove(name),
        };
        Ok(())
    }

    fn set_cache(&mut self, address: &str, config: &str) -> Reply<()> {
        match block(config)?
            .map(|block| block.get("port").and_then(|port| port.as_u64()?.try_into().ok()))
        {
            Some(port) => self.candidate.caches.insert(
                parse(address)?,
                port.ok_or_else(|| Error::failed("the cache has no port"))?,
            ),
            None => self.candidate.caches.remove(&parse(address)?),
        };
        Ok(())
    }
}

impl bfd::Handler for Bgp {
    fn set(&mut self, peer: &str, interval: u32, multiplier: u32) -> Reply<()> {
        self.candidate.bfd.insert(host(peer)?, kit::bfd::Timers::new(interval, multiplier)?);
        Ok(())
    }

    fn delete(&mut self, peer: &str) -> Reply<()> {
        self.candidate.bfd.remove(&host(peer)?);
        Ok(())
    }
}

impl config::Handler for Bgp {
    fn set_speaker(&mut self, args: config::SetSpeakerArgs<'_>) -> Reply<()> {
        let asn: AsNumber = args.local_as.parse().map_err(Error::failed)?;
        require(!args.id.is_unspecified(), "bgp-id cannot be 0.0.0.0")?;
        require(args.four_byte || asn.0 <= 0xffff, "this local-as needs enable-4byte-as-numbers")?;
        require((1..=MAX_PATHS).contains(&args.multipath), "multipath must be from 1 to 64")?;
        self.candidate.speaker = Some(SpeakerCandidate {
            own: Identity { id: args.id, asn, four_byte: args.four_byte },
            policies: [args.import, args.export].map(str::to_owned),
            requires_policy: args.require_policy,
            multipath: narrow("multipath", args.multipath)?,
        });
        let seconds = narrow::<u16>("restart-time", args.restart_time)?.min(MAX_RESTART_SECONDS);
        self.candidate.restart_seconds = args.graceful_restart.then_some(seconds);
        Ok(())
    }

    fn delete_speaker(&mut self) -> Reply<()> {
        self.candidate = Candidate::default();
        Ok(())
    }

    fn set_reflector(&mut self, cluster_id: Ipv4Addr, enabled: bool) -> Reply<()> {
        self.candidate.reflection =
            Some(if enabled { Reflection::Cluster(cluster_id) } else { Reflection::Off });
        Ok(())
    }

    fn delete_reflector(&mut self) -> Reply<()> {
        self.candidate.reflection = None;
        Ok(())
    }

    fn set_peer(&mut self, args: config::SetPeerArgs<'_>) -> Reply<()> {
        self.candidate.members.remove(args.peer);
        self.candidate.peers.insert(args.peer.to_owned(), PeerCandidate::new(&args)?);
        Ok(())
    }

    fn delete_peer(&mut self, peer: &str) -> Reply<()> {
        self.candidate.peers.remove(peer);
        self.candidate.members.remove(peer);
        self.candidate.bfd.retain(|address, _| peer.parse() != Ok(*address));
        self.set_prefix_limit(peer, 0, false)
    }

    fn set_prefix_limit(&mut self, peer: &str, maximum: u32, enabled: bool) -> Reply<()> {
        self.candidate.limits.remove(peer);
        // This is how the template says that the block has been deleted.
        if (maximum, enabled) != (0, false) {
            self.candidate.limits.insert(peer.to_owned(), enabled.then_some(maximum));
        }
        Ok(())
    }

    fn set_trace(&mut self, enabled: bool) -> Reply<()> {
        self.speaker.set_traced(enabled);
        Ok(())
    }

    fn apply(&mut self) -> Reply<()> {
        self.commits.request()
    }
}

impl query::Handler for Bgp {
    fn get_peers(&mut self) -> Reply<String> {
        Ok(self.speaker.report(Instant::now()).to_string())
    }

    fn list_routes(
        &mut self,
        view: &str,
        peer: &str,
        prefix: &str,
        after: &str,
    ) -> Reply<query::ListRoutesResults> {
        let view = match view {
            "all" => View::All,
            "received" => View::Received(self.peer(peer)?),
            "advertised" => View::Advertised(self.peer(peer)?),
            _ => Err(Error::bad_args("the view is all, received or advertised"))?,
        };
        let after = (!after.is_empty()).then(|| parse(after)).transpose()?;
        let (routes, resume) = self.speaker.list(view, parse(prefix)?, after);
        let resume = resume.map(|net| net.to_string()).unwrap_or_default();
        Ok(query::ListRoutesResults { resume, routes: Value::from(routes).to_string() })
    }
}

impl control::Handler for Bgp {
    fn clear(&mut self, peer: &str, how: &str) -> Reply<u32> {
        let mode = match how {
            "reset" => ClearMode::Reset,
            "in" => ClearMode::Inbound,
            "out" => ClearMode::Outbound,
            _ => Err(Error::bad_args("a peering is cleared by reset, in or out"))?,
        };
        let peers = match peer {
            "" => self.speaker.config().neighbours.keys().copied().collect(),
            _ => vec![self.peer(peer)?],
        };
        let now = Instant::now();
        Ok(peers.into_iter().map(|peer| u32::from(self.speaker.clear(peer, mode, now))).sum())
    }
}
