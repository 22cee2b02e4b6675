//! `socket4/0.1` and `socket6/0.1`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;

use socket2::Type;
use xrl::{Error, Reply};
use xrl_interfaces::{socket4_v0_1 as socket4, socket6_v0_1 as socket6};

use super::datagram::{self, Setting};
use super::sockets::{Creator, OpenSocket};
use super::{Io, narrow};
use crate::kernel::Version;

type Outcome = Result<(), Error>;

fn endpoint(addr: impl Into<IpAddr>, port: u32) -> Result<SocketAddr, Error> {
    Ok(SocketAddr::new(addr.into(), narrow(port, "a port")?))
}

fn any(version: Version) -> IpAddr {
    if version == Version::V4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

fn reuse(open: &OpenSocket, wanted: bool) -> Outcome {
    open.socket().set_reuse_address(wanted).map_err(Error::failed)
}

impl Io {
    /// Makes a socket, which stays only if `prepare` succeeds.
    fn open(
        &self,
        creator: &str,
        (version, kind): (Version, Type),
        prepare: impl FnOnce(&Rc<OpenSocket>) -> Outcome,
    ) -> Reply<String> {
        drop(self.router.watch(creator));
        let creator =
            Creator { name: creator.to_owned(), channel: self.router.channel(creator), version };
        let open = self.sockets.hold(
            creator,
            datagram::open(version, kind, None).map_err(Error::failed)?,
            kind,
        )?;
        prepare(&open).inspect_err(|_| drop(self.sockets.close(&open.id)))?;
        Ok(open.id.clone())
    }

    fn bind_to_device(&self, open: &OpenSocket, name: &str) -> Outcome {
        datagram::bind_to(open.socket(), self.interfaces.named(name)?).map_err(Error::failed)
    }

    fn bind_socket(&self, open: &Rc<OpenSocket>, mut local: SocketAddr) -> Outcome {
        if matches!(local.ip(), IpAddr::V6(addr) if addr.is_unicast_link_local()) {
            if open.socket().device_index_v6().is_ok_and(|device| device.is_none()) {
                datagram::bind_to(open.socket(), Some(self.interfaces.holding(local.ip())?))
                    .map_err(Error::failed)?;
            }
            // Bound to the address, it would hear none of the groups that it joins.
            if open.kind == Type::DGRAM {
                open.source.set(Some(local.ip()));
                local.set_ip(any(Version::V6));
            }
        }
        if open.kind == Type::STREAM {
            reuse(open, true)?;
        }
        open.socket()
            .bind(&local.into())
            .map_err(|error| Error::failed(format_args!("cannot bind to {local}: {error}")))?;
        if open.kind == Type::DGRAM {
            open.receive_datagrams(self.interfaces.clone());
        }
        Ok(())
    }

    fn set_member(
        &self,
        open: &OpenSocket,
        group: impl Into<IpAddr>,
        own: impl Into<IpAddr>,
        member: bool,
    ) -> Outcome {
        datagram::set_membership(
            open.socket(),
            group.into(),
            self.interfaces.holding(own.into())?,
            member,
        )
        .map_err(Error::failed)
    }

    fn connect(
        &self,
        creator: &str,
        kind: Type,
        local: SocketAddr,
        remote: SocketAddr,
    ) -> Reply<String> {
        self.open(creator, (Version::of(local.ip()), kind), |open| {
            self.bind_socket(open, local)?;
            match open.socket().connect(&remote.into()) {
                Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => {
                    return Err(Error::failed(error));
                }
                _ => open.serve_stream(remote, true),
            }
            Ok(())
        })
    }

    fn send_data(&self, id: &str, data: &[u8]) -> Outcome {
        let open = self.sockets.get(id)?;
        if let Some(peer) = open.peer.get() {
            return open.send_to(peer, data);
        }
        if open.kind == Type::DGRAM {
            return open.socket().send(data).map(drop).map_err(Error::failed);
        }
        open.socket().peer_addr().map_err(Error::failed)?;
        open.outgoing
            .try_send(data.to_vec())
            .map_err(|_| Error::failed("the stream is broken, or its queue is full"))
    }

    fn set_option(&self, id: &str, name: &str, value: u32) -> Outcome {
        let open = self.sockets.get(id)?;
        let set = |setting| datagram::set(open.socket(), open.creator.version, setting, value);
        let outcome = match name.to_ascii_lowercase().as_str() {
            "multicast_loopback" => set(Setting::MulticastLoopback),
            "multicast_ttl" => set(Setting::MulticastTtl),
            "tos" => set(Setting::Tos),
            "ttl" => set(Setting::Ttl),
            "reuseport" => open.socket().set_reuse_port(value != 0),
            "send_broadcast" => open.socket().set_broadcast(value != 0),
            // Linux receives broadcasts, and sends limited ones, without being told to.
            "onesbcast" | "receive_broadcast" => Ok(()),
            _ => return Err(unknown_option(name)),
        };
        outcome.map_err(Error::failed)
    }

    fn open_for_broadcasts(&self, args: &socket4::UdpOpenBindBroadcastArgs<'_>) -> Reply<String> {
        let subnet = || {
            let tree = self.interfaces.0.borrow();
            let mut all = tree.get(args.ifname)?.vifs.get(args.vifname)?.addresses.iter();
            all.find_map(|(&addr, found)| {
                ipnet::IpNet::new(addr, found.prefix_len.try_into().ok()?)
                    .ok()
                    .filter(|_| addr.is_ipv4())
            })
        };
        let subnet = subnet().ok_or_else(|| Error::failed("the vif has no IPv4 address"))?;
        let everybody = if args.limited { Ipv4Addr::BROADCAST.into() } else { subnet.broadcast() };
        self.open(args.creator, (Version::V4, Type::DGRAM), |open| {
            reuse(open, args.reuse)?;
            open.socket().set_broadcast(true).map_err(Error::failed)?;
            self.bind_to_device(open, args.ifname)?;
            self.bind_socket(open, endpoint(any(Version::V4), args.local_port)?)?;
            // A socket that the kernel knows to be connected would hear only that address.
            open.peer.set(Some(endpoint(everybody, args.remote_port)?).filter(|_| args.connected));
            Ok(())
        })
    }
}

fn unknown_option(name: &str) -> Error {
    Error::failed(format_args!("there is no socket option {name:.40}"))
}

macro_rules! handler {
    ($xif:ident, $version:expr, $addr:ty; $($more:tt)*) => {
        impl $xif::Handler for Io {
            fn tcp_open(&mut self, creator: &str) -> Reply<String> {
                self.open(creator, ($version, Type::STREAM), |_| Ok(()))
            }

            fn udp_open(&mut self, creator: &str) -> Reply<String> {
                self.open(creator, ($version, Type::DGRAM), |_| Ok(()))
            }

            fn tcp_open_and_bind(&mut self, creator: &str, addr: $addr, port: u32) -> Reply<String> {
                self.open(creator, ($version, Type::STREAM), |open| self.bind_socket(open, endpoint(addr, port)?))
            }

            fn udp_open_and_bind(&mut self, args: $xif::UdpOpenAndBindArgs<'_>) -> Reply<String> {
                self.open(args.creator, ($version, Type::DGRAM), |open| {
                    reuse(open, args.reuse != 0)?;
                    self.bind_to_device(open, args.local_dev)?;
                    self.bind_socket(open, endpoint(args.local_addr, args.local_port)?)
                })
            }

            fn udp_open_bind_join(&mut self, args: $xif::UdpOpenBindJoinArgs<'_>) -> Reply<String> {
                self.open(args.creator, ($version, Type::DGRAM), |open| {
                    reuse(open, args.reuse)?;
                    let link = self.interfaces.holding(args.local_addr.into())?;
                    datagram::bind_to(open.socket(), Some(link)).map_err(Error::failed)?;
                    open.source.set(Some(args.local_addr.into()));
                    self.bind_socket(open, endpoint(any($version), args.local_port)?)?;
                    self.set_option(&open.id, "multicast_ttl", args.ttl)?;
                    self.set_option(&open.id, "multicast_loopback", 0)?;
                    self.set_member(open, args.mcast_addr, args.local_addr, true)
                })
            }

            fn tcp_open_bind_connect(&mut self, args: $xif::TcpOpenBindConnectArgs<'_>) -> Reply<String> {
                let local = endpoint(args.local_addr, args.local_port)?;
                self.connect(args.creator, Type::STREAM, local, endpoint(args.remote_addr, args.remote_port)?)
            }

            fn udp_open_bind_connect(&mut self, args: $xif::UdpOpenBindConnectArgs<'_>) -> Reply<String> {
                let local = endpoint(args.local_addr, args.local_port)?;
                self.connect(args.creator, Type::DGRAM, local, endpoint(args.remote_addr, args.remote_port)?)
            }

            fn bind(&mut self, id: &str, addr: $addr, port: u32) -> Reply<()> {
                Ok(self.bind_socket(&self.sockets.get(id)?, endpoint(addr, port)?)?)
            }

            fn udp_join_group(&mut self, id: &str, group: $addr, own: $addr) -> Reply<()> {
                Ok(self.set_member(&*self.sockets.get(id)?, group, own, true)?)
            }

            fn udp_leave_group(&mut self, id: &str, group: $addr, own: $addr) -> Reply<()> {
                Ok(self.set_member(&*self.sockets.get(id)?, group, own, false)?)
            }

            fn close(&mut self, id: &str) -> Reply<()> {
                Ok(self.sockets.close(id)?)
            }

            fn tcp_listen(&mut self, id: &str, backlog: u32) -> Reply<()> {
                let open = self.sockets.get(id)?;
                open.socket().listen(backlog.try_into().unwrap_or(i32::MAX)).map_err(Error::failed)?;
                open.accept_streams(self.sockets.clone());
                Ok(())
            }

            fn send(&mut self, id: &str, data: &[u8]) -> Reply<()> {
                Ok(self.send_data(id, data)?)
            }

            fn send_to(&mut self, id: &str, addr: $addr, port: u32, data: &[u8]) -> Reply<()> {
                Ok(self.sockets.get(id)?.send_to(endpoint(addr, port)?, data)?)
            }

            fn send_from_multicast_if(&mut self, args: $xif::SendFromMulticastIfArgs<'_>) -> Reply<()> {
                let from = (Some(args.ifaddr.into()), Some(self.interfaces.holding(args.ifaddr.into())?));
                let (open, to) = (self.sockets.get(args.sockid)?, endpoint(args.group_addr, args.group_port)?);
                Ok(datagram::send(open.socket(), from, to, args.data).map_err(Error::failed)?)
            }

            fn set_socket_option(&mut self, id: &str, name: &str, value: u32) -> Reply<()> {
                Ok(self.set_option(id, name, value)?)
            }

            $($more)*
        }
    };
}

handler! { socket4, Version::V4, Ipv4Addr;
    fn udp_open_bind_broadcast(&mut self, args: socket4::UdpOpenBindBroadcastArgs<'_>) -> Reply<String> {
        self.open_for_broadcasts(&args)
    }

    fn udp_enable_recv(&mut self, id: &str) -> Reply<()> {
        let open = Some(self.sockets.get(id)?).filter(|open| open.kind == Type::DGRAM);
        open.ok_or_else(|| Error::failed("it is no UDP socket"))?.receive_datagrams(self.interfaces.clone());
        Ok(())
    }

    fn set_socket_option_txt(&mut self, id: &str, name: &str, value: &str) -> Reply<()> {
        if !name.eq_ignore_ascii_case("bindtodevice") {
            Err(unknown_option(name))?;
        }
        Ok(self.bind_to_device(&*self.sockets.get(id)?, value)?)
    }
}
handler!(socket6, Version::V6, Ipv6Addr;);
