//! The task that keeps a protocol's sockets open in the FEA, and sends through them.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;

use itertools::Itertools;
use tokio::sync::{mpsc, watch};
use xrl::{Args, Channel, Error, Mac, Pending, Router, Value};
use xrl_interfaces::virtual_router_v0_1 as virtual_router;

use super::arguments::{address, suffix};
use crate::frame::{Frame, LinkSocket, VirtualRouter};
use crate::packet::{Encapsulation, Packet, Socket, SocketOptions};

/// The class selector for network control.
pub(super) const DSCP_CS6: u8 = 0xc0;

/// What an open socket depends on. A change to any of it opens the socket anew.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Binding {
    pub options: SocketOptions,
    pub source: IpAddr,
    pub ifindex: u32,
}

/// What the FEA is to hold for the protocol.
#[derive(Clone, Default)]
pub(super) struct Wanted {
    pub sockets: BTreeMap<Socket, Binding>,
    /// Each has its groups and the index of its interface.
    pub link_sockets: BTreeMap<LinkSocket, (BTreeSet<Mac>, u32)>,
    pub virtual_routers: Vec<VirtualRouter>,
}

pub(super) enum Outgoing {
    Packet(Packet),
    Frame(Frame),
}

/// The open UDP sockets, by the identifiers that the FEA has given them.
#[derive(Clone, Default)]
pub(super) struct UdpSockets(Rc<RefCell<BTreeMap<String, Socket>>>);

impl UdpSockets {
    pub(super) fn get(&self, id: &str) -> Option<Socket> {
        self.0.borrow().get(id).cloned()
    }
}

struct OpenSocket {
    binding: Binding,
    /// The FEA's identifier of a UDP socket. A raw receiver has none.
    id: String,
}

/// Calls `socket4/0.1`, `raw_packet4/0.1` and their IPv6 twins, which differ only in their types.
pub(super) struct FeaClient {
    channel: Channel,
    instance: String,
    open: BTreeMap<Socket, OpenSocket>,
    link_sockets: BTreeMap<LinkSocket, (BTreeSet<Mac>, u32)>,
    virtual_routers: Vec<VirtualRouter>,
    pub udp_sockets: UdpSockets,
}

impl FeaClient {
    pub(super) fn new(router: &Router, fea: &str) -> Self {
        let (open, link_sockets, virtual_routers, udp_sockets) = Default::default();
        let (channel, instance) = (router.channel(fea), router.instance().to_owned());
        Self { channel, instance, open, link_sockets, virtual_routers, udp_sockets }
    }

    pub(super) async fn run(
        mut self,
        mut changes: watch::Receiver<Wanted>,
        mut queue: mpsc::Receiver<Outgoing>,
    ) {
        loop {
            tokio::select! {
                // A packet may be for a socket that was asked for just before it.
                biased;
                Ok(()) = changes.changed() => {
                    let wanted = changes.borrow_and_update().clone();
                    self.reconcile(wanted.sockets).await;
                    self.reconcile_link_sockets(wanted.link_sockets).await;
                    self.set_virtual_routers(wanted.virtual_routers).await;
                }
                outgoing = queue.recv() => {
                    let sent = match outgoing {
                        Some(Outgoing::Packet(packet)) => self.send(packet).await,
                        Some(Outgoing::Frame(frame)) => self.send_frame(frame).await,
                        None => return,
                    };
                    if let Err(error) = sent {
                        tracing::debug!("cannot send a packet: {error}");
                    }
                }
            }
        }
    }

    fn call(&self, socket: &Socket, method: &str, args: &Args) -> Pending<Args> {
        let interface = match socket.encapsulation {
            Encapsulation::Udp(_) => "socket",
            Encapsulation::Ip(_) => "raw_packet",
        };
        self.channel.call_args(&format!("{interface}{}/0.1/{method}", suffix(socket.version)), args)
    }

    /// A socket that cannot be opened is tried again at the next change of any interface.
    async fn reconcile(&mut self, wanted: BTreeMap<Socket, Binding>) {
        let is_outdated =
            |socket: &Socket, open: &mut OpenSocket| wanted.get(socket) != Some(&open.binding);
        for (socket, open) in self.open.extract_if(.., is_outdated).collect::<Vec<_>>() {
            self.close(&socket, &open.id).await;
        }

        for (socket, binding) in wanted {
            if self.open.contains_key(&socket) {
                continue;
            }
            let mut id = String::new();
            let opened = match socket.encapsulation {
                Encapsulation::Udp(port) => self.open_udp(&socket, port, &binding, &mut id).await,
                Encapsulation::Ip(protocol) => self.open_raw(&socket, protocol, &binding).await,
            };
            if let Err(error) = opened {
                tracing::warn!(?socket, "cannot open a socket: {error}");
                self.close(&socket, &id).await;
            } else {
                self.open.insert(socket, OpenSocket { binding, id });
            }
        }
    }

    /// Sets `id` as soon as the socket exists, so that it can be closed if a later step fails.
    async fn open_udp(
        &self,
        socket: &Socket,
        port: u16,
        binding: &Binding,
        id: &mut String,
    ) -> Result<(), Error> {
        let bind = Args::new()
            .with("creator", &self.instance)
            .with("local_addr", address(socket.version.unspecified()))
            .with("local_port", u32::from(port))
            .with("local_dev", &socket.interface)
            .with("reuse", 1_u32);
        self.call(socket, "udp_open_and_bind", &bind).await?.text("sockid")?.clone_into(id);
        self.udp_sockets.0.borrow_mut().insert(id.clone(), socket.clone());

        let named = || Args::new().with("sockid", &*id);
        let ttl = binding.options.ttl;
        for (name, value) in [
            ("ttl", ttl),
            ("multicast_ttl", ttl),
            ("multicast_loopback", 0),
            ("tos", DSCP_CS6),
            ("send_broadcast", 1),
        ] {
            let option = named().with("optname", name).with("optval", u32::from(value));
            self.call(socket, "set_socket_option", &option).await?;
        }
        for &group in &binding.options.groups {
            let join = named()
                .with("mcast_addr", address(group))
                .with("join_if_addr", address(binding.source));
            self.call(socket, "udp_join_group", &join).await?;
        }
        Ok(())
    }

    /// The arguments that name a raw receiver.
    fn receiver(&self, socket: &Socket, protocol: u8) -> Args {
        Args::new()
            .with("xrl_target_instance_name", &self.instance)
            .with("if_name", &socket.interface)
            .with("vif_name", &socket.interface)
            .with("ip_protocol", u32::from(protocol))
    }

    async fn open_raw(
        &self,
        socket: &Socket,
        protocol: u8,
        binding: &Binding,
    ) -> Result<(), Error> {
        let register = self.receiver(socket, protocol).with("enable_multicast_loopback", false);
        self.call(socket, "register_receiver", &register).await?;
        for &group in &binding.options.groups {
            let join = self.receiver(socket, protocol).with("group_address", address(group));
            self.call(socket, "join_multicast_group", &join).await?;
        }
        Ok(())
    }

    async fn close(&self, socket: &Socket, id: &str) {
        self.udp_sockets.0.borrow_mut().remove(id);
        let closing = match socket.encapsulation {
            Encapsulation::Udp(_) => self.call(socket, "close", &Args::new().with("sockid", id)),
            Encapsulation::Ip(protocol) => {
                self.call(socket, "unregister_receiver", &self.receiver(socket, protocol))
            }
        };
        // This fails only if the FEA does not have the socket.
        drop(closing.await);
    }

    async fn send(&self, packet: Packet) -> Result<(), Error> {
        let Packet { socket, remote, local, ttl, payload } = packet;
        let open = self.open.get(&socket).ok_or_else(|| Error::failed("its socket is not open"))?;
        let Encapsulation::Ip(protocol) = socket.encapsulation else {
            let args = Args::new().with("sockid", &open.id);
            let (to, port) = (address(remote.ip()), u32::from(remote.port()));
            // Only an IPv4 address is sure to name one interface, as this method needs.
            let sending = if let Some(IpAddr::V4(from)) = local {
                let args =
                    args.with("group_addr", to).with("group_port", port).with("ifaddr", from);
                self.call(&socket, "send_from_multicast_if", &args.with("data", payload))
            } else {
                let args = args.with("remote_addr", to).with("remote_port", port);
                self.call(&socket, "send_to", &args.with("data", payload))
            };
            return sending.await.map(drop);
        };

        let mut args = Args::new()
            .with("if_name", &socket.interface)
            .with("vif_name", &socket.interface)
            .with("src_address", address(local.unwrap_or(open.binding.source)))
            .with("dst_address", address(remote.ip()))
            .with("ip_protocol", u32::from(protocol))
            .with("ip_ttl", i32::from(ttl.unwrap_or(open.binding.options.ttl)))
            .with("ip_tos", i32::from(DSCP_CS6))
            .with("ip_router_alert", false)
            .with("ip_internet_control", true);
        if remote.is_ipv6() {
            for name in ["ext_headers_type", "ext_headers_payload"] {
                args = args.with(name, Value::List(Vec::new()));
            }
        }
        self.call(&socket, "send", &args.with("payload", payload)).await.map(drop)
    }

    fn call_link(&self, socket: &LinkSocket, method: &str, more: Args) -> Pending<Args> {
        let args = more
            .with("if_name", &socket.interface)
            .with("vif_name", &socket.interface)
            .with("ether_type", u32::from(socket.ether_type));
        self.channel.call_args(&format!("raw_link/0.1/{method}"), &args)
    }

    async fn reconcile_link_sockets(&mut self, wanted: BTreeMap<LinkSocket, (BTreeSet<Mac>, u32)>) {
        let instance = self.instance.clone();
        let receiver =
            || Args::new().with("xrl_target_instance_name", &instance).with("filter_program", "");
        let old = std::mem::replace(&mut self.link_sockets, wanted);
        for (socket, _) in old.iter().filter(|&(key, old)| self.link_sockets.get(key) != Some(old))
        {
            drop(self.call_link(socket, "unregister_receiver", receiver()).await);
        }

        let new = self.link_sockets.iter().filter(|&(key, new)| old.get(key) != Some(new));
        for (socket, (groups, _)) in new {
            let register = receiver().with("enable_multicast_loopback", false);
            let mut opened = self.call_link(socket, "register_receiver", register).await;
            for &group in groups {
                let join = receiver().with("group_address", group);
                opened = opened.and(self.call_link(socket, "join_multicast_group", join).await);
            }
            if let Err(error) = opened {
                tracing::warn!(?socket, "cannot open a socket: {error}");
            }
        }
    }

    async fn send_frame(&self, frame: Frame) -> Result<(), Error> {
        let args = Args::new()
            .with("src_address", frame.source)
            .with("dst_address", frame.destination)
            .with("payload", frame.payload);
        self.call_link(&frame.socket, "send", args).await.map(drop)
    }

    async fn set_virtual_routers(&mut self, routers: Vec<VirtualRouter>) {
        if routers == self.virtual_routers {
            return;
        }
        let macs = routers.iter().map(|router| router.mac.to_string()).collect_vec();
        let addresses = routers.iter().map(|one| one.addresses.iter().join(" ")).collect_vec();
        let setting = virtual_router::Client(self.channel.clone()).set(
            &self.instance,
            routers.iter().map(|router| &*router.interface).collect(),
            macs.iter().map(String::as_str).collect(),
            addresses.iter().map(String::as_str).collect(),
        );
        if let Err(error) = setting.await {
            tracing::error!("cannot take over the virtual addresses: {error}");
        }
        self.virtual_routers = routers;
    }
}
