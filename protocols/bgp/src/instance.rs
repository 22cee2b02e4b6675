//! The speaker as a core of the protocol kit.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;
use kit::routes::{NextHop, OriginTables, RedistributedRoute, Route, RouteBatch, Safi};
use kit::show::Table;
use kit::{Commits, Context, Event, Handler, Process, Protocol, Shutdown, Version, bfd, tcp};
use policy_eval::{Compiler, Filter};
use xrl::metrics::Metrics;
use xrl::process::{CapabilitySet, Privileges};
use xrl::{Error, TargetSpec};
use xrl_interfaces::{
    Family, bgp_bfd_v0_1, bgp_blocks_v0_1, bgp_config_v0_1, bgp_control_v0_1, bgp_query_v0_1,
    targets,
};

use crate::candidate::Candidate;
use crate::config::{Config, SessionSettings};
use crate::inspect;
use crate::peer::PathFailure;
use crate::rpki::Caches;
use crate::speaker::{BatchWithBackups, Speaker};
use crate::wire::Cease;

/// The name under which the speaker awaits the RIB's dump, which has the routes of all protocols.
const ALL_PROTOCOLS: &str = "all";

pub struct Bgp {
    pub(crate) speaker: Speaker,
    pub(crate) candidate: Candidate,
    pub(crate) commits: Commits,
    /// The external peers that are on a link which is up.
    direct_peers: BTreeSet<IpAddr>,
    caches: Caches,
    /// Whether any peer has `default-originate`.
    originates_default: bool,
    /// Whether another protocol's default route is being redistributed, for each family.
    has_other_default: [bool; 2],
    is_configured: bool,
}

impl Bgp {
    pub fn speaker(&self) -> &Speaker {
        &self.speaker
    }

    /// Ends the sessions of directly connected external peers whose links have gone.
    fn follow_links(&mut self, cx: &Context) {
        let external =
            self.speaker.config().neighbours.iter().filter(|(_, one)| !one.terms.is_internal());
        let (direct, others): (BTreeSet<_>, BTreeSet<_>) = external
            .map(|(&peer, _)| peer)
            .partition(|&peer| cx.interfaces.on_link(peer).is_some());
        for &peer in std::mem::replace(&mut self.direct_peers, direct).intersection(&others) {
            self.speaker.path_failed(peer, PathFailure::LinkDown, cx.now);
        }
    }

    /// Gives the speaker a default route to announce, where no other protocol has given it one.
    fn supply_default_routes(&mut self) {
        for version in Version::BOTH.into_iter().filter(|&version| !self.has_other_default[version])
        {
            if self.originates_default {
                let route = RedistributedRoute {
                    protocol: "default-originate".into(),
                    next_hop: version.unspecified(),
                    metric: 0,
                    tag: 0,
                };
                self.speaker.add_redistributed(version.default_route(), route);
            } else {
                self.speaker.remove_redistributed(version.default_route(), None);
            }
        }
    }

    fn follow_redistributed(&mut self, network: IpNet, route: Option<RedistributedRoute>) {
        let is_present = route.is_some();
        match route {
            Some(route) => self.speaker.add_redistributed(network, route),
            None => self.speaker.remove_redistributed(network, None),
        }
        if network.prefix_len() == 0 {
            self.has_other_default[Version::of(network.addr())] = is_present;
            self.supply_default_routes();
        }
    }

    /// Puts into effect the parts of the candidate that are not the speaker's.
    fn configure_services(&mut self, cx: &mut Context) {
        let peers = self.candidate.all_peers().unwrap_or_default();
        let watched = peers.values().filter(|peer| !peer.neighbour.disabled).filter_map(|peer| {
            let SessionSettings { address, ref transport, .. } = peer.neighbour.terms;
            let timers = self.candidate.bfd.get(&address).copied().or(peer.bfd)?;
            Some((bfd::Peer { address, interface: None, local: transport.local }, timers))
        });
        cx.set_bfd_sessions(watched.collect());
        self.caches.configure(
            &self.candidate.caches.iter().map(|(&address, &port)| (address, port).into()).collect(),
            cx,
        );

        let originates_default = peers.values().any(|peer| peer.originates_default);
        if std::mem::replace(&mut self.originates_default, originates_default) != originates_default
        {
            self.supply_default_routes();
        }
    }

    /// Has the policies that validate origins run again on every route.
    fn revalidate(&mut self, now: Instant) {
        let mut config = self.speaker.config().clone();
        for filter in
            config.neighbours.values_mut().flat_map(|one| [&mut one.import, &mut one.export])
        {
            *filter = filter.take().map(|filter| filter.revalidated(&self.caches.table));
        }
        self.speaker.configure(config, now);
    }

    /// Passes the speaker's outputs on to the kit.
    fn flush(&mut self, cx: &mut Context) {
        for command in self.speaker.take_commands() {
            cx.tcp(command);
        }
        cx.track_next_hops(self.speaker.take_next_hop_changes());
    }
}

impl Protocol for Bgp {
    type Config = Config;

    fn new(now: Instant, seed: u64) -> Self {
        let (candidate, commits, direct_peers, caches, originates_default, has_other_default) =
            Default::default();
        Self {
            speaker: Speaker::new(now, seed),
            candidate,
            commits,
            direct_peers,
            caches,
            originates_default,
            has_other_default,
            is_configured: false,
        }
    }

    fn tcp_peers(config: &Config) -> tcp::Peers {
        config.neighbours.iter().map(|(&peer, one)| (peer, one.terms.transport.clone())).collect()
    }

    fn configure(&mut self, config: Config, cx: &mut Context) {
        warn_of_open_peers(self.speaker.config(), &config);
        if let Some(speaker) = &self.candidate.speaker {
            self.caches.table.set_own_as(speaker.own.asn);
        }
        self.speaker.configure(Config { retention: cx.retention.time, ..config }, cx.now);
        if !std::mem::replace(&mut self.is_configured, true) {
            self.speaker.resume(cx.retention.preserved);
        }
        cx.redistribute(self.speaker.redistributed().into_iter().map(str::to_owned).collect());
        self.configure_services(cx);
        self.follow_links(cx);
    }

    fn handle(&mut self, event: Event, cx: &mut Context) {
        let speaker = &mut self.speaker;
        match event {
            Event::Tcp(event) => speaker.handle_tcp(event, cx.now),
            Event::InterfacesChanged => {
                speaker.update_addresses(&cx.interfaces);
                self.follow_links(cx);
            }
            Event::Bfd { peer, change: bfd::Change::Down } => {
                speaker.path_failed(peer.address, PathFailure::BfdDown, cx.now);
            }
            Event::NextHop { address, metric } => speaker.set_reachability(address, metric),
            Event::Redistributed { network, route } => self.follow_redistributed(network, route),
            Event::Stream(server, event) => self.caches.handle(server, event, cx.now),
            Event::RedistributionDump { version, is_running } => {
                speaker.set_awaited(version, ALL_PROTOCOLS, is_running);
            }
            Event::NoRoom { networks, reason } => {
                for network in networks {
                    speaker.no_room(network, &reason);
                }
            }
            Event::Packet(_)
            | Event::Frame(_)
            | Event::Bfd { .. }
            | Event::TrackedRoute { .. }
            | Event::Converged => {}
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        if self.caches.advance(cx) {
            self.revalidate(cx.now);
        }
        self.speaker.advance(cx.now);
        self.flush(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        self.speaker.deadline().into_iter().chain(self.caches.deadline()).min()
    }

    fn next_routes(&mut self) -> Option<RouteBatch> {
        // The smaller table goes first, so that the larger never keeps it waiting.
        let ipv6 = self.speaker.next_routes6().map(route_batch);
        ipv6.or_else(|| self.speaker.next_routes4().map(route_batch))
    }

    fn has_sent_all_routes(&mut self, version: Version) -> bool {
        self.is_configured && self.speaker.has_handed_over(version)
    }

    fn stop(&mut self, cx: &mut Context) -> Shutdown {
        let is_deconfigured = self.candidate.speaker.is_none();
        self.speaker.stop(match (is_deconfigured, self.speaker.can_restart()) {
            (true, _) => Some(Cease::Deconfigured),
            (false, true) => None,
            (false, false) => Some(Cease::Shutdown),
        });
        self.flush(cx);
        if is_deconfigured && self.is_configured {
            Shutdown::Permanent
        } else {
            Shutdown::MayRestart
        }
    }
}

impl Process for Bgp {
    const ABOUT: &'static str = "The Border Gateway Protocol";
    const SPEC: TargetSpec<'static> = targets::bgp::SPEC;
    const HANDLERS: &'static [Handler<Self>] = kit::handlers![
        bgp_bfd_v0_1,
        bgp_blocks_v0_1,
        bgp_config_v0_1,
        bgp_control_v0_1,
        bgp_query_v0_1
    ];
    const ORIGIN_TABLES: OriginTables =
        OriginTables { protocols: &["ebgp", "ibgp"], exterior: true, multicast: false };
    /// Listening on port 179 takes this capability.
    const PRIVILEGES: Privileges = Privileges::Only(CapabilitySet::NET_BIND_SERVICE);

    fn commits(&mut self) -> &mut Commits {
        &mut self.commits
    }

    fn uses_policies(&self) -> bool {
        self.candidate.uses_policies()
    }

    fn validate(&self, policies: &mut Compiler<'_>) -> Result<Config, Error> {
        policies.use_roas(&self.caches.table);
        self.candidate.validate(policies)
    }

    fn has_converged(&self) -> bool {
        self.is_configured && self.speaker.has_converged()
    }

    fn table(&self, name: &str, now: Instant) -> Option<Table> {
        match name {
            "peers" => Some(inspect::peer_table(&self.speaker.report(now))),
            "caches" => Some(self.caches.show(now)),
            _ => None,
        }
    }

    fn metrics(&self, metrics: &mut Metrics, now: Instant) {
        inspect::declare_metrics(&self.speaker.report(now), metrics);
        self.caches.declare_metrics(metrics);
    }
}

fn route_batch<F: Family>(BatchWithBackups { batch, backups }: BatchWithBackups<F>) -> RouteBatch {
    let mut routes = RouteBatch::new(Version::of_family::<F>(), Safi::Unicast);
    // Position 0 stands for a withdrawal.
    let mut groups = vec![None];
    for (group, backup) in batch.ways.iter().zip(backups) {
        let next_hops = group.next_hops.iter().map(|&gateway| NextHop::via(gateway.into()));
        // The RIB uses a next hop with a higher metric only when it cannot reach the others.
        let backup = backup.map(|gateway| NextHop { metric: 1, ..NextHop::via(gateway.into()) });
        groups.push(routes.add_group(group.internal.into(), next_hops.chain(backup).collect()));
    }

    let changes = batch.networks.into_iter().zip(batch.choices);
    routes
        .extend(changes.map(|(network, group)| Route::new(network.into(), groups[group as usize])));
    routes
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
