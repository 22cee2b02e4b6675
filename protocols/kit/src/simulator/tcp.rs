//! TCP between neighbours: bytes arrive in order, and a lost segment arrives late.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::topology::{Input, LinkId, RouterId, Topology};
use crate::Version;
use crate::tcp::{Connection, ConnectionId, Peers, TcpCommand, TcpEvent, Transport};

/// The delay that each loss of a segment adds.
const RETRANSMISSION_TIMEOUT: Duration = Duration::from_millis(200);
/// The losses of one segment after which its connection falls silent.
const MAX_RETRANSMISSIONS: u32 = 15;
/// The local port of every outgoing connection.
const EPHEMERAL_PORT: u16 = 49152;

struct Endpoint {
    router: RouterId,
    id: ConnectionId,
    /// When the last event for this end arrives. No later one may overtake it.
    busy_until: Instant,
}

struct Stream {
    link: LinkId,
    ends: [Endpoint; 2],
}

impl Stream {
    /// Sends an event over the link to the end that is not `sender`. Returns whether it gets there.
    fn send_from(
        &mut self,
        sender: RouterId,
        topology: &mut Topology,
        event: impl FnOnce(ConnectionId) -> TcpEvent,
    ) -> bool {
        let Some(losses) = (0..MAX_RETRANSMISSIONS).find(|_| !topology.loses_packet(self.link))
        else {
            return false;
        };
        let arrival = topology.arrival_time(self.link) + RETRANSMISSION_TIMEOUT * losses;
        let receiver = &mut self.ends[usize::from(self.ends[0].router == sender)];
        receiver.busy_until = receiver.busy_until.max(arrival);
        topology.schedule(receiver.busy_until, receiver.router, Input::Tcp(event(receiver.id)));
        true
    }

    fn close_from(mut self, sender: RouterId, topology: &mut Topology) {
        let reason = "the peer closed the connection".to_owned();
        self.send_from(sender, topology, |id| TcpEvent::Lost(id, reason));
    }
}

#[derive(Default)]
pub(super) struct TcpLayer {
    listeners: BTreeMap<RouterId, Peers>,
    /// The connections that carry bytes, by the serial number that both their ends have.
    streams: BTreeMap<u64, Stream>,
    serial: u64,
}

impl TcpLayer {
    pub(super) fn listen(&mut self, router: RouterId, peers: Peers) {
        self.listeners.insert(router, peers);
    }

    pub(super) fn execute(
        &mut self,
        router: RouterId,
        command: TcpCommand,
        topology: &mut Topology,
    ) {
        match command {
            TcpCommand::Connect(peer, transport) => {
                if self.connect(router, peer, &transport, topology).is_none() {
                    let refusal = TcpEvent::CannotConnect(peer, "connection refused".to_owned());
                    topology.schedule(topology.now, router, Input::Tcp(refusal));
                }
            }
            // An attempt is decided when it begins, so the core gets the connection and closes it.
            TcpCommand::Abandon(_) => {}
            TcpCommand::Send(id, bytes) => {
                let Some(stream) = self.streams.get_mut(&id.serial) else { return };
                topology.schedule(
                    topology.now,
                    router,
                    Input::Tcp(TcpEvent::Sent(id, bytes.len())),
                );
                if !stream.send_from(router, topology, |id| TcpEvent::Received(id, bytes.into())) {
                    self.streams.remove(&id.serial);
                }
            }
            TcpCommand::Close(id) => {
                if let Some(stream) = self.streams.remove(&id.serial) {
                    stream.close_from(router, topology);
                }
            }
        }
    }

    fn connect(
        &mut self,
        client: RouterId,
        peer: IpAddr,
        transport: &Transport,
        topology: &mut Topology,
    ) -> Option<()> {
        let (link, server) = topology.neighbour(client, peer)?;
        let local = topology.address(client, link, Version::V4);
        let listener = self.listeners.get(&server)?.get(&local)?;
        if listener.local_port != transport.peer_port || listener.password != transport.password {
            return None;
        }

        self.serial += 1;
        let sides =
            [(client, (local, EPHEMERAL_PORT), peer), (server, (peer, transport.peer_port), local)];
        let ends = sides.map(|(router, local, peer)| {
            let (id, arrival) =
                (ConnectionId { peer, serial: self.serial }, topology.arrival_time(link));
            let connection =
                Connection::new(id, router == client, local.into(), &topology.interfaces(router));
            topology.schedule(arrival, router, Input::Tcp(TcpEvent::Connected(connection)));
            Endpoint { router, id, busy_until: arrival }
        });
        self.streams.insert(self.serial, Stream { link, ends });
        Some(())
    }

    /// Has the connections on a link carry nothing more, without telling their ends.
    pub(super) fn silence(&mut self, link: LinkId) {
        self.streams.retain(|_, stream| stream.link != link);
    }

    pub(super) fn reset(&mut self, link: LinkId, topology: &mut Topology) {
        let streams = self.streams.extract_if(.., |_, stream| stream.link == link);
        for end in streams.flat_map(|(_, stream)| stream.ends) {
            let event = TcpEvent::Lost(end.id, "the connection was reset".to_owned());
            topology.schedule(end.busy_until.max(topology.now), end.router, Input::Tcp(event));
        }
    }

    /// Closes a router's connections, as its kernel does when the process dies.
    pub(super) fn close_all(&mut self, router: RouterId, topology: &mut Topology) {
        let is_its =
            |_: &u64, stream: &mut Stream| stream.ends.iter().any(|end| end.router == router);
        for (_, stream) in self.streams.extract_if(.., is_its) {
            stream.close_from(router, topology);
        }
    }
}
