//! Checking a received packet, and handing it to its interface or neighbour (section 8.2).

use std::net::IpAddr;

use kit::Context;
use kit::drops::PacketError;
use kit::packet::Packet;

use super::Domain;
use crate::config::{Attachment, NetworkType};
use crate::ids::InterfaceId;
use crate::interface::{Link, State, all_d_routers};
use crate::wire::authentication::Envelope;
use crate::wire::{AreaId, Header, Message};

impl Link {
    fn is_on_subnet(&self, address: IpAddr) -> bool {
        let needs_subnet =
            !matches!(self.network_type(), NetworkType::PointToPoint | NetworkType::Virtual);
        address.is_ipv6() || !needs_subnet || self.device.address.contains(&address)
    }

    /// Checks all that does not depend on the neighbour. Returns any cryptographic sequence number.
    fn check(
        &self,
        packet: &Packet,
        header: Header,
        length: usize,
        cx: &Context,
    ) -> Result<Option<u64>, PacketError> {
        let source = packet.remote.ip();
        if !self.is_on_subnet(source) {
            let subnet = self.device.address.trunc();
            return Err(PacketError::new(
                "mask",
                format_args!("mask or subnet mismatch: it is not in {subnet}"),
            ));
        }
        PacketError::expect_same("instance", &header.instance, &self.header.instance)?;
        PacketError::expect_same("area", &header.area, &self.header.area)?;
        let destination = packet.local.unwrap_or(source);
        let envelope = Envelope {
            source,
            destination,
            keys: &self.settings().authentication,
            now: cx.wall_clock,
        };
        let sequence = envelope.verify(&packet.payload, length)?;
        if header.router == self.header.router {
            let message = format!("duplicate router identifier: it has ours, {}", header.router);
            return Err(PacketError::new("duplicate-identifier", message));
        }
        Ok(sequence)
    }
}

impl Domain {
    pub(crate) fn receive(&mut self, packet: &Packet, cx: &mut Context) {
        let (from, device) = (packet.remote.ip(), &packet.socket.interface);
        let links = || self.interfaces.values().map(|interface| &interface.link);
        let on_device =
            links().filter(|link| link.device.name == *device && link.device.far_end.is_none());
        let speaking = on_device.filter(|link| link.state != State::Passive);
        let Some(physical) = speaking.min_by_key(|link| !link.is_on_subnet(from)) else { return };

        let decoded = Header::decode(&packet.payload, self.version);
        let mut id = physical.id;
        if let Ok((header, ..)) = &decoded {
            let is_our_own = header.router == self.router_id()
                && links().any(|link| link.device.address.addr() == from);
            let is_for_others = packet.local == Some(all_d_routers(self.version))
                && !matches!(physical.state, State::Dr | State::Backup);
            // Two interfaces of ours on one link hear each other.
            if is_for_others || is_our_own {
                return;
            }
            let far_end = Attachment::VirtualLink(header.router);
            if header.area == AreaId::BACKBONE
                && physical.header.area != AreaId::BACKBONE
                && self.config.interfaces.contains_key(&far_end)
            {
                let Some(virtual_link) = links().find(|link| link.attachment == far_end) else {
                    return;
                };
                id = virtual_link.id;
            }
        }

        let outcome = decoded.and_then(|decoded| self.receive_on(id, packet, decoded, cx));
        if let (Err(error), Some(interface)) = (outcome, self.interfaces.get_mut(&id)) {
            let name = interface.link.name();
            interface.link.drops.record(&error, from, &name, cx.now);
        }
    }

    fn receive_on(
        &mut self,
        id: InterfaceId,
        packet: &Packet,
        (header, kind, body): (Header, u8, &[u8]),
        cx: &mut Context,
    ) -> Result<(), PacketError> {
        let Some(interface) = self.interfaces.get_mut(&id) else { return Ok(()) };
        let sequence =
            interface.link.check(packet, header, Header::length(self.version) + body.len(), cx)?;
        let message = Message::decode(kind, body, self.version)?;
        if let Some(neighbour) = interface.neighbours.get_mut(&header.router) {
            neighbour.check_sequence(&message, sequence)?;
        }
        if let Message::Hello(hello) = &message {
            return interface.receive_hello(
                hello,
                (header.router, packet.remote.ip()),
                self.is_restarting,
                cx,
            );
        }

        let Some(neighbour) = interface.neighbours.get_mut(&header.router) else { return Ok(()) };
        let (link, database) = (&mut interface.link, &self.database);
        match message {
            Message::Description(packet) => {
                return neighbour.receive_description(&packet, link, database, cx);
            }
            _ if !neighbour.is_flooded_to() => {}
            Message::Request(ids) => neighbour.receive_request(&ids, link, database, cx),
            Message::Update(lsas) => return self.receive_update(&lsas, (id, header.router), cx),
            Message::Acknowledgment(headers) => {
                for (key, header) in
                    headers.iter().filter_map(|header| Some((link.key(header.id)?, header)))
                {
                    if database
                        .get(&key)
                        .is_some_and(|ours| header.recency(&ours.header(cx.now)).is_eq())
                    {
                        neighbour.adjacency.retransmissions.remove(&key);
                    }
                }
            }
            Message::Hello(_) => {}
        }
        Ok(())
    }
}
