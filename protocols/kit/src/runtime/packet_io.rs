//! The event loop's end of the task that calls the FEA for packets and frames.

use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;
use xrl::Router;

use super::fea_client::{Binding, FeaClient, Outgoing, UdpSockets, Wanted};
use crate::frame::{Frame, LinkSockets, VirtualRouter};
use crate::packet::{Encapsulation, Packet, Sockets};
use crate::{Interfaces, Version};

/// The packets that may wait for the FEA. Further ones are dropped, as a full link would drop them.
const SEND_QUEUE: usize = 4096;

pub(super) struct PacketIo {
    sockets: Sockets,
    link_sockets: LinkSockets,
    wanted: watch::Sender<Wanted>,
    queue: mpsc::Sender<Outgoing>,
    udp_sockets: UdpSockets,
    task: AbortOnDropHandle<()>,
}

impl PacketIo {
    pub(super) fn start(router: &Router, fea: &str) -> Self {
        let (wanted, changes) = watch::channel(Wanted::default());
        let (queue, packets) = mpsc::channel(SEND_QUEUE);
        let client = FeaClient::new(router, fea);
        let udp_sockets = client.udp_sockets.clone();
        let task = AbortOnDropHandle::new(tokio::task::spawn_local(client.run(changes, packets)));
        let (sockets, link_sockets) = Default::default();
        Self { sockets, link_sockets, wanted, queue, udp_sockets, task }
    }

    pub(super) fn udp_sockets(&self) -> UdpSockets {
        self.udp_sockets.clone()
    }

    pub(super) fn set(&mut self, sockets: Sockets, interfaces: &Interfaces) {
        self.sockets = sockets;
        self.follow(interfaces);
    }

    pub(super) fn set_link_sockets(&mut self, sockets: LinkSockets, interfaces: &Interfaces) {
        self.link_sockets = sockets;
        self.follow(interfaces);
    }

    pub(super) fn set_virtual_routers(&self, routers: Vec<VirtualRouter>) {
        self.wanted.send_modify(|wanted| wanted.virtual_routers = routers);
    }

    /// Has just those of the wanted sockets open whose interfaces can carry them.
    pub(super) fn follow(&self, interfaces: &Interfaces) {
        let sockets = self.sockets.iter().filter_map(|(socket, options)| {
            let ifindex = interfaces.get_up(&socket.interface)?.index;
            // On an unnumbered link, each IPv4 packet names an address of another interface.
            let is_raw_ipv4 = matches!(
                (socket.version, socket.encapsulation),
                (Version::V4, Encapsulation::Ip(_))
            );
            let source = interfaces.source_address(&socket.interface, socket.version);
            let source = source.or(is_raw_ipv4.then_some(Version::V4.unspecified()))?;
            Some((socket.clone(), Binding { options: options.clone(), source, ifindex }))
        });
        let link_sockets = self.link_sockets.iter().filter_map(|(socket, groups)| {
            Some((socket.clone(), (groups.clone(), interfaces.get_up(&socket.interface)?.index)))
        });
        self.wanted.send_modify(|wanted| {
            (wanted.sockets, wanted.link_sockets) = (sockets.collect(), link_sockets.collect());
        });
    }

    pub(super) fn send(&self, packet: Packet) {
        self.enqueue(Outgoing::Packet(packet));
    }

    pub(super) fn send_frame(&self, frame: Frame) {
        self.enqueue(Outgoing::Frame(frame));
    }

    fn enqueue(&self, outgoing: Outgoing) {
        if self.queue.try_send(outgoing).is_err() {
            tracing::debug!("dropped a packet, since the FEA is not keeping up");
        }
    }

    /// Waits until the queued packets have been sent.
    pub(super) async fn drain(self) {
        drop(self.queue);
        drop(self.task.await);
    }
}
