//! Turning the calls of the RIB and the FEA into a core's events.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use itertools::izip;
use xrl::{Error, Reply};
use xrl_interfaces::mirror::{Mirror, Tree};
use xrl_interfaces::{
    fea_ifmgr_mirror_v0_1 as mirror, raw_link_client_v0_1 as raw_link,
    raw_packet4_client_v0_1 as raw4, raw_packet6_client_v0_1 as raw6,
    rib_redist_client_v0_1 as redist, rib_watcher_v0_1 as watcher, route_failure_v0_1 as failure,
    socket4_user_v0_1 as udp4, socket6_user_v0_1 as udp6,
};

use super::fea_client::UdpSockets;
use super::redistribution::Redistribution;
use crate::frame::{Frame, LinkSocket};
use crate::packet::{Encapsulation, Packet, Socket};
use crate::routes::RedistributedRoute;
use crate::{Event, Handler, Version};

pub(super) struct Inbox {
    events: Vec<Event>,
    mirror: Mirror,
    redistribution: Redistribution,
    udp_sockets: UdpSockets,
}

impl Inbox {
    pub(super) const HANDLERS: &[Handler<Self>] =
        crate::handlers![mirror, watcher, redist, failure, udp4, udp6, raw4, raw6, raw_link];

    pub(super) fn new(udp_sockets: UdpSockets) -> Self {
        let (events, mirror, redistribution) = Default::default();
        Self { events, mirror, redistribution, udp_sockets }
    }

    pub(super) fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// The FEA's interfaces, if they have changed.
    pub(super) fn take_interfaces(&mut self) -> Option<Tree> {
        self.mirror.take_news()
    }

    /// Returns the RIB's names for the protocols to subscribe to, if they have changed.
    pub(super) fn set_redistributed(
        &mut self,
        wanted: BTreeSet<String>,
    ) -> Option<BTreeSet<String>> {
        self.redistribution.set_wanted(wanted, &mut self.events)
    }
}

impl AsMut<Mirror> for Inbox {
    fn as_mut(&mut self) -> &mut Mirror {
        &mut self.mirror
    }
}

fn parse<T: FromStr>(text: &str) -> Result<T, Error> {
    text.parse().map_err(|_| Error::failed(format_args!("{text:.80?} is no address or prefix")))
}

impl watcher::Handler for Inbox {
    fn next_hop_changed(&mut self, address: &str, reachable: bool, metric: u32) -> Reply<()> {
        let metric = reachable.then_some(metric);
        self.events.push(Event::NextHop { address: parse(address)?, metric });
        Ok(())
    }

    /// The kit subscribes through `rib_redist/0.1` instead, so these routes were not asked for.
    fn routes_changed(&mut self, _: watcher::RoutesChangedArgs<'_>) -> Reply<()> {
        Ok(())
    }
}

impl failure::Handler for Inbox {
    fn no_room(&mut self, networks: Vec<&str>, reason: &str) -> Reply<()> {
        let networks = networks.into_iter().map(parse).collect::<Result<_, _>>()?;
        self.events.push(Event::NoRoom { networks, reason: reason.to_owned() });
        Ok(())
    }
}

macro_rules! routes_changed {
    ($method:ident, $args:ident, $version:expr) => {
        fn $method(&mut self, args: redist::$args<'_>) -> Reply<()> {
            let Self { redistribution, events, .. } = self;
            if !redistribution.accepts_batch($version, args.dump_begins) {
                return Ok(());
            }
            let rows = izip!(args.networks, args.protocols, args.nexthops, args.metrics, args.tags);
            for (network, protocol, next_hop, metric, tag) in rows {
                let route = (!protocol.is_empty()).then(|| {
                    let protocol = redistribution.name(protocol, $version);
                    RedistributedRoute { protocol, next_hop: next_hop.into(), metric, tag }
                });
                redistribution.set_route(network.trunc().into(), route, events);
            }
            if args.dump_ends {
                redistribution.end_dump($version, events);
            }
            Ok(())
        }
    };
}

impl redist::Handler for Inbox {
    routes_changed!(routes_changed4, RoutesChanged4Args, Version::V4);
    routes_changed!(routes_changed6, RoutesChanged6Args, Version::V6);
}

impl raw_link::Handler for Inbox {
    fn recv(&mut self, args: raw_link::RecvArgs<'_>) -> Reply<()> {
        let ether_type = args.ether_type.try_into().map_err(Error::bad_args)?;
        self.events.push(Event::Frame(Frame {
            socket: LinkSocket { interface: args.if_name.to_owned(), ether_type },
            source: args.src_address,
            destination: args.dst_address,
            payload: args.payload.to_vec(),
        }));
        Ok(())
    }
}

macro_rules! packet_handlers {
    ($udp:ident, $raw:ident, $address:ty, $version:expr) => {
        impl $raw::Handler for Inbox {
            fn recv(&mut self, args: $raw::RecvArgs<'_>) -> Reply<()> {
                let protocol = args.ip_protocol.try_into().map_err(Error::bad_args)?;
                let socket = Socket {
                    interface: args.if_name.to_owned(),
                    version: $version,
                    encapsulation: Encapsulation::Ip(protocol),
                };
                let remote = SocketAddr::new(args.src_address.into(), 0);
                self.events.push(Event::Packet(Packet {
                    socket,
                    remote,
                    local: Some(args.dst_address.into()),
                    ttl: args.ip_ttl.try_into().ok(),
                    payload: args.payload.to_vec(),
                }));
                Ok(())
            }
        }

        impl $udp::Handler for Inbox {
            fn recv_event(&mut self, args: $udp::RecvEventArgs<'_>) -> Reply<()> {
                let Some(socket) = self.udp_sockets.get(args.sockid) else { return Ok(()) };
                let port = args.src_port.try_into().map_err(Error::bad_args)?;
                let remote = SocketAddr::new(args.src_host.into(), port);
                self.events.push(Event::Packet(Packet::new(socket, remote, args.data.to_vec())));
                Ok(())
            }

            fn error_event(&mut self, sockid: &str, error: &str, fatal: bool) -> Reply<()> {
                let socket = self.udp_sockets.get(sockid);
                tracing::warn!(?socket, fatal, "the FEA reports a socket error: {error:?}");
                Ok(())
            }

            // The remaining events are for TCP sockets, and the kit has the FEA open none.
            fn inbound_connect_event(
                &mut self,
                _: &str,
                _: $address,
                _: u32,
                _: &str,
            ) -> Reply<bool> {
                Ok(false)
            }

            fn outgoing_connect_event(&mut self, _: &str) -> Reply<()> {
                Ok(())
            }

            fn disconnect_event(&mut self, _: &str) -> Reply<()> {
                Ok(())
            }
        }
    };
}

packet_handlers!(udp4, raw4, Ipv4Addr, Version::V4);
packet_handlers!(udp6, raw6, Ipv6Addr, Version::V6);
