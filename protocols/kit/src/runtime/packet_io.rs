//! Keeping a protocol's datagram sockets open in the FEA, and sending through them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;
use xrl::{Args, Channel, Error, Pending, Router, Value};

use super::arguments::{address, suffix};
use crate::Interfaces;
use crate::packet::{Encapsulation, Packet, Socket, SocketOptions, Sockets};

/// The packets that may wait for the FEA. Further ones are dropped, as a full link would drop them.
const SEND_QUEUE: usize = 4096;
/// The class selector for network control.
const DSCP_CS6: u8 = 0xc0;

/// What an open socket depends on. A change to any of it opens the socket anew.
#[derive(Clone, PartialEq, Eq)]
struct Binding {
    options: SocketOptions,
    source: IpAddr,
    ifindex: u32,
}

type Bindings = BTreeMap<Socket, Binding>;

/// The open UDP sockets, by the identifiers that the FEA has given them.
#[derive(Clone, Default)]
pub(super) struct UdpSockets(Rc<RefCell<BTreeMap<String, Socket>>>);

impl UdpSockets {
    pub(super) fn get(&self, id: &str) -> Option<Socket> {
        self.0.borrow().get(id).cloned()
    }
}

/// The event loop's end of the task that calls the FEA.
pub(super) struct PacketIo {
    wanted: Sockets,
    bindings: watch::Sender<Bindings>,
    queue: mpsc::Sender<Packet>,
    udp_sockets: UdpSockets,
    task: AbortOnDropHandle<()>,
}

impl PacketIo {
    pub(super) fn start(router: &Router, fea: &str) -> Self {
        let (bindings, changes) = watch::channel(Bindings::new());
        let (queue, packets) = mpsc::channel(SEND_QUEUE);
        let udp_sockets = UdpSockets::default();
        let client = FeaClient {
            channel: router.channel(fea),
            instance: router.instance().to_owned(),
            open: BTreeMap::new(),
            udp_sockets: udp_sockets.clone(),
        };
        let task = AbortOnDropHandle::new(tokio::task::spawn_local(client.run(changes, packets)));
        Self { wanted: Sockets::new(), bindings, queue, udp_sockets, task }
    }

    pub(super) fn udp_sockets(&self) -> UdpSockets {
        self.udp_sockets.clone()
    }

    pub(super) fn set(&mut self, wanted: Sockets, interfaces: &Interfaces) {
        self.wanted = wanted;
        self.follow(interfaces);
    }

    /// Has just those of the wanted sockets open whose interfaces can carry them.
    pub(super) fn follow(&self, interfaces: &Interfaces) {
        let bindings = self.wanted.iter().filter_map(|(socket, options)| {
            let interface = interfaces.0.get(&socket.interface).filter(|one| one.is_up())?;
            let source = interfaces.source_address(&socket.interface, socket.version)?;
            Some((
                socket.clone(),
                Binding { options: options.clone(), source, ifindex: interface.index },
            ))
        });
        self.bindings.send_replace(bindings.collect());
    }

    pub(super) fn send(&self, packet: Packet) {
        if self.queue.try_send(packet).is_err() {
            tracing::debug!("dropped a packet, since the FEA is not keeping up");
        }
    }

    /// Waits until the queued packets have been sent.
    pub(super) async fn drain(self) {
        drop(self.queue);
        drop(self.task.await);
    }
}

struct OpenSocket {
    binding: Binding,
    /// The FEA's identifier of a UDP socket. A raw receiver has none.
    id: String,
}

/// Calls `socket4/0.1`, `raw_packet4/0.1` and their IPv6 twins, which differ only in their types.
struct FeaClient {
    channel: Channel,
    instance: String,
    open: BTreeMap<Socket, OpenSocket>,
    udp_sockets: UdpSockets,
}

impl FeaClient {
    async fn run(
        mut self,
        mut changes: watch::Receiver<Bindings>,
        mut packets: mpsc::Receiver<Packet>,
    ) {
        loop {
            tokio::select! {
                // A packet may be for a socket that was asked for just before it.
                biased;
                Ok(()) = changes.changed() => {
                    let wanted = changes.borrow_and_update().clone();
                    self.reconcile(wanted).await;
                }
                packet = packets.recv() => {
                    let Some(packet) = packet else { return };
                    if let Err(error) = self.send(packet).await {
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
    async fn reconcile(&mut self, wanted: Bindings) {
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
        for (name, value) in
            [("ttl", ttl), ("multicast_ttl", ttl), ("multicast_loopback", 0), ("tos", DSCP_CS6)]
        {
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

    async fn send(&self, Packet { socket, remote, payload }: Packet) -> Result<(), Error> {
        let open = self.open.get(&socket).ok_or_else(|| Error::failed("its socket is not open"))?;
        let Encapsulation::Ip(protocol) = socket.encapsulation else {
            let args = Args::new()
                .with("sockid", &open.id)
                .with("remote_addr", address(remote.ip()))
                .with("remote_port", u32::from(remote.port()))
                .with("data", payload);
            return self.call(&socket, "send_to", &args).await.map(drop);
        };

        let mut args = Args::new()
            .with("if_name", &socket.interface)
            .with("vif_name", &socket.interface)
            .with("src_address", address(open.binding.source))
            .with("dst_address", address(remote.ip()))
            .with("ip_protocol", u32::from(protocol))
            .with("ip_ttl", i32::from(open.binding.options.ttl))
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
}
