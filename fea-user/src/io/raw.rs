//! `raw_packet4/0.1` and `raw_packet6/0.1`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use socket2::{Socket, Type};
use tokio::io::unix::AsyncFd;
use tokio_util::task::AbortOnDropHandle;
use xrl::{Channel, Error, Reply};
use xrl_interfaces::{raw_packet4_client_v0_1 as client4, raw_packet6_client_v0_1 as client6};
use xrl_interfaces::{raw_packet4_v0_1 as raw4, raw_packet6_v0_1 as raw6};

use super::datagram::{self, Datagram, Setting};
use super::{InterfaceTree, Io, MAX_SOCKETS, narrow, not_registered, too_many};
use crate::kernel::Version;

const INTERNET_CONTROL: u8 = 0xc0;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub target: String,
    version: Version,
    protocol: u8,
    interface: String,
}

pub(super) struct Receiver {
    socket: Rc<AsyncFd<Socket>>,
    loopback: bool,
    _task: AbortOnDropHandle<()>,
}

pub(super) type Receivers = BTreeMap<Key, Receiver>;

impl Key {
    fn new(version: Version, target: &str, interface: &str, protocol: u32) -> Result<Self, Error> {
        Ok(Self {
            target: target.to_owned(),
            version,
            protocol: narrow(protocol, "a protocol")?,
            interface: interface.to_owned(),
        })
    }
}

/// The arguments of `send`.
struct Outgoing<'a> {
    interface: &'a str,
    from: IpAddr,
    to: IpAddr,
    protocol: u32,
    ttl: i32,
    tos: i32,
    router_alert: bool,
    internet_control: bool,
    payload: &'a [u8],
}

fn open(version: Version, protocol: u8) -> std::io::Result<Socket> {
    datagram::open(version, Type::RAW, Some(i32::from(protocol).into()))
}

/// Takes IPv4's header off the data. The kernel has checked it.
fn unwrap_ipv4(packet: &mut Datagram) -> Option<()> {
    let (header, payload) = super::header::Ipv4Header::split(&packet.data)?;
    (packet.tos, packet.ttl) = (header.tos.into(), header.ttl.into());
    (packet.router_alert, packet.data) = (header.router_alert, payload.to_vec());
    Some(())
}

async fn relay(socket: Rc<AsyncFd<Socket>>, to: Channel, interfaces: InterfaceTree, protocol: u8) {
    macro_rules! tell {
        ($client:ident, $names:ident, $packet:ident, $from:ident, $to:ident $(, $none:ident)*) => {
            $client::Client(to.clone()).recv($client::RecvArgs {
                if_name: &$names.0,
                vif_name: &$names.1,
                src_address: $from,
                dst_address: $to,
                ip_protocol: protocol.into(),
                ip_ttl: $packet.ttl,
                ip_tos: $packet.tos,
                ip_router_alert: $packet.router_alert,
                ip_internet_control: $packet.tos == i32::from(INTERNET_CONTROL),
                payload: &$packet.data,
                $($none: Vec::new(),)*
            })
        };
    }
    while let Ok(mut packet) = datagram::receive(&socket).await {
        let Some(names) = interfaces.names(packet.link) else { continue };
        let told = match (packet.from.ip(), packet.to) {
            (IpAddr::V4(from), IpAddr::V4(dst)) if unwrap_ipv4(&mut packet).is_some() => {
                tell!(client4, names, packet, from, dst)
            }
            (IpAddr::V6(from), IpAddr::V6(dst)) => {
                tell!(client6, names, packet, from, dst, ext_headers_type, ext_headers_payload)
            }
            _ => continue,
        };
        if let Err(error) = told.await {
            tracing::debug!(%error, "a receiver did not take a packet");
        }
    }
}

impl Io {
    fn register(&mut self, key: &Key, loopback: bool) -> Result<(), Error> {
        if self.receivers.len() >= MAX_SOCKETS {
            return Err(too_many());
        }
        let link = self.interfaces.named(&key.interface)?;
        if let std::collections::btree_map::Entry::Vacant(place) = self.receivers.entry(key.clone())
        {
            let socket = open(key.version, key.protocol).and_then(|socket| {
                datagram::bind_to(&socket, link)?;
                datagram::make_room_for_bursts(&socket);
                datagram::register(socket)
            });
            let socket = Rc::new(socket.map_err(Error::failed)?);
            drop(self.router.watch(&key.target));
            let task = relay(
                Rc::clone(&socket),
                self.router.channel(&key.target),
                self.interfaces.clone(),
                key.protocol,
            );
            place.insert(Receiver {
                socket,
                loopback,
                _task: AbortOnDropHandle::new(tokio::task::spawn_local(task)),
            });
        }
        Ok(())
    }

    fn set_group(&self, key: &Key, group: IpAddr, member: bool) -> Result<(), Error> {
        let everywhere = Key { interface: String::new(), ..key.clone() };
        let receiver = self
            .receivers
            .get(key)
            .or(self.receivers.get(&everywhere))
            .ok_or_else(not_registered)?;
        let link = self
            .interfaces
            .named(&key.interface)?
            .ok_or_else(|| Error::failed("a group needs an interface"))?;
        match datagram::set_membership(receiver.socket.get_ref(), group, link, member) {
            Err(error) if error.kind() != std::io::ErrorKind::AddrInUse => {
                Err(Error::failed(error))
            }
            _ => Ok(()),
        }
    }

    /// Each packet has a socket of its own, so that its options affect no other.
    fn send_raw(&self, packet: &Outgoing<'_>) -> Result<(), Error> {
        let (version, protocol) = (Version::of(packet.to), narrow(packet.protocol, "a protocol")?);
        let link = self.interfaces.named(packet.interface)?;
        let loopback = self
            .receivers
            .iter()
            .any(|(key, one)| (key.version, key.protocol) == (version, protocol) && one.loopback);
        let is_local = packet.to.is_multicast() || packet.router_alert;
        let ttl = u32::try_from(packet.ttl).unwrap_or(if is_local { 1 } else { 64 });
        let tos = u32::try_from(packet.tos).unwrap_or(if packet.internet_control {
            INTERNET_CONTROL.into()
        } else {
            0
        });
        let send = || {
            let socket = open(version, protocol)?;
            let scope = if packet.to.is_multicast() { Setting::MulticastTtl } else { Setting::Ttl };
            for (setting, value) in
                [(scope, ttl), (Setting::Tos, tos), (Setting::MulticastLoopback, loopback.into())]
            {
                datagram::set(&socket, version, setting, value)?;
            }
            match version {
                _ if !packet.router_alert => {}
                Version::V4 => datagram::set_option(
                    &socket,
                    libc::IPPROTO_IP,
                    libc::IP_OPTIONS,
                    &[0x94, 4, 0, 0],
                )?,
                Version::V6 => datagram::set_option(
                    &socket,
                    libc::IPPROTO_IPV6,
                    libc::IPV6_HOPOPTS,
                    &[0, 0, 5, 2, 0, 0, 1, 0],
                )?,
            }
            datagram::send(
                &socket,
                (Some(packet.from), link),
                (packet.to, 0).into(),
                packet.payload,
            )
        };
        send().map_err(|error| Error::failed(format_args!("cannot send to {}: {error}", packet.to)))
    }
}

macro_rules! handler {
    ($raw:ident, $version:expr $(, $headers:ident)?) => {
        impl $raw::Handler for Io {
            fn send(&mut self, args: $raw::SendArgs<'_>) -> Reply<()> {
                $(if !args.$headers.is_empty() {
                    Err(Error::failed("extension headers are not supported"))?;
                })?
                Ok(self.send_raw(&Outgoing {
                    interface: args.if_name,
                    from: args.src_address.into(),
                    to: args.dst_address.into(),
                    protocol: args.ip_protocol,
                    ttl: args.ip_ttl,
                    tos: args.ip_tos,
                    router_alert: args.ip_router_alert,
                    internet_control: args.ip_internet_control,
                    payload: args.payload,
                })?)
            }

            fn register_receiver(&mut self, args: $raw::RegisterReceiverArgs<'_>) -> Reply<()> {
                let key = Key::new($version, args.xrl_target_instance_name, args.if_name, args.ip_protocol)?;
                Ok(self.register(&key, args.enable_multicast_loopback)?)
            }

            fn unregister_receiver(&mut self, target: &str, interface: &str, _vif: &str, protocol: u32) -> Reply<()> {
                let key = Key::new($version, target, interface, protocol)?;
                Ok(self.receivers.remove(&key).map(drop).ok_or_else(not_registered)?)
            }

            fn join_multicast_group(&mut self, args: $raw::JoinMulticastGroupArgs<'_>) -> Reply<()> {
                let key = Key::new($version, args.xrl_target_instance_name, args.if_name, args.ip_protocol)?;
                Ok(self.set_group(&key, args.group_address.into(), true)?)
            }

            fn leave_multicast_group(&mut self, args: $raw::LeaveMulticastGroupArgs<'_>) -> Reply<()> {
                let key = Key::new($version, args.xrl_target_instance_name, args.if_name, args.ip_protocol)?;
                Ok(self.set_group(&key, args.group_address.into(), false)?)
            }
        }
    };
}

handler!(raw4, Version::V4);
handler!(raw6, Version::V6, ext_headers_type);
