//! `bgp_config/0.1`.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use policy_eval::{AsNumber, Definitions, Filter};
use xrl::{Error, Reply};
use xrl_interfaces::bgp_config_v0_1 as config;
use xrl_interfaces::mirror::specified;
use xrl_interfaces::rib_control_v0_1::{Client as RibControl, GetRestartResults};

use super::draft::{Draft, PeerDraft, Reflection, SpeakerDraft};
use super::{Service, rib, sockets};
use crate::config::{Config, Identity, Neighbour, SessionSettings, Transport, Version};

const MAX_PATHS: u32 = 64;
/// The capability has twelve bits for it.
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
    require(args.password.len() <= sockets::PASSWORD_BYTES, "md5-password has more than 80 bytes")?;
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

/// Warns once of each external peer that takes or gets every route.
fn warn_of_open_peers(old: &Config, new: &Config) {
    let open = |config: &Config, peer| {
        let one = config.neighbours.get(peer).filter(|one| !one.terms.is_internal());
        one.map_or([false; 2], |one| {
            [&one.import, &one.export].map(|filter| filter.as_ref().is_some_and(Filter::is_empty))
        })
    };
    for peer in new.neighbours.keys().filter(|peer| open(old, peer) != open(new, peer)) {
        let lack = match open(new, peer) {
            [true, true] => "no policy, so it can send us any route and gets all of ours",
            [true, false] => "no import policy, so it can send us any route",
            [false, true] => "no export policy, so it gets all our BGP routes",
            [false, false] => continue,
        };
        tracing::warn!(%peer, "the peer has {lack}; require-policy turns that off (RFC 8212)");
    }
}

impl Service {
    fn adopt(
        &mut self,
        definitions: &Definitions,
        restart: &GetRestartResults,
    ) -> Result<(), Error> {
        let retention = [restart.seconds4, restart.seconds6].map(|s| Duration::from_secs(s.into()));
        let config = self.draft.complete(definitions, retention)?;
        self.network
            .configure(&config)
            .map_err(|error| Error::failed(format_args!("{error:#}")))?;
        warn_of_open_peers(self.speaker.config(), &config);
        self.speaker.configure(config, Instant::now());
        if !std::mem::replace(&mut self.is_configured, true) {
            self.speaker.resume([restart.preserved4, restart.preserved6]);
        }
        self.follow_protocols();
        Ok(())
    }
}

impl config::Handler for Service {
    fn set_speaker(&mut self, args: config::SetSpeakerArgs<'_>) -> Reply<()> {
        let asn: AsNumber = args.local_as.parse().map_err(Error::failed)?;
        require(!args.id.is_unspecified(), "bgp-id cannot be 0.0.0.0")?;
        require(args.four_byte || asn.0 <= 0xffff, "this local-as needs enable-4byte-as-numbers")?;
        require((1..=MAX_PATHS).contains(&args.multipath), "multipath must be from 1 to 64")?;
        self.draft.speaker = Some(SpeakerDraft {
            own: Identity { id: args.id, asn, four_byte: args.four_byte },
            policies: [args.import, args.export].map(str::to_owned),
            requires_policy: args.require_policy,
            multipath: narrow("multipath", args.multipath)?,
        });
        let seconds = narrow::<u16>("restart-time", args.restart_time)?.min(MAX_RESTART_SECONDS);
        self.draft.restart_seconds = args.graceful_restart.then_some(seconds);
        Ok(())
    }

    fn delete_speaker(&mut self) -> Reply<()> {
        self.draft = Draft::default();
        Ok(())
    }

    fn set_reflector(&mut self, cluster_id: Ipv4Addr, enabled: bool) -> Reply<()> {
        self.draft.reflection =
            Some(if enabled { Reflection::Cluster(cluster_id) } else { Reflection::Off });
        Ok(())
    }

    fn delete_reflector(&mut self) -> Reply<()> {
        self.draft.reflection = None;
        Ok(())
    }

    fn set_peer(&mut self, args: config::SetPeerArgs<'_>) -> Reply<()> {
        let policies = [args.import, args.export].map(str::to_owned);
        let peer = PeerDraft { neighbour: neighbour(&args)?, policies };
        self.draft.peers.insert(args.peer.to_owned(), peer);
        Ok(())
    }

    fn delete_peer(&mut self, peer: &str) -> Reply<()> {
        self.draft.peers.remove(peer);
        self.set_prefix_limit(peer, 0, false)
    }

    fn set_prefix_limit(&mut self, peer: &str, maximum: u32, enabled: bool) -> Reply<()> {
        self.draft.limits.remove(peer);
        self.draft.limits.extend(enabled.then(|| (peer.to_owned(), maximum)));
        Ok(())
    }

    fn set_trace(&mut self, enabled: bool) -> Reply<()> {
        self.speaker.set_traced(enabled);
        Ok(())
    }

    fn apply(&mut self) -> Reply<()> {
        let (router, names_policies) = (self.router.clone(), self.draft.names_policies());
        let from_wire_attributes = async move {
            let definitions = if names_policies {
                Definitions::fetch(&router).await?
            } else {
                Definitions::default()
            };
            Ok::<_, Error>((definitions, RibControl::new(&router, rib::CLASS).get_restart().await?))
        };
        self.tasks.reply_after(from_wire_attributes, |service, gathered| {
            let (definitions, restart) = gathered?;
            service.adopt(&definitions, &restart)
        })
    }
}
