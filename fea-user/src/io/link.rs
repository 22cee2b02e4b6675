//! `raw_link/0.1`.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::rc::Rc;

use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio_util::task::AbortOnDropHandle;
use xrl::{Channel, Error, Mac, Reply};
use xrl_interfaces::{raw_link_client_v0_1 as client, raw_link_v0_1 as raw_link};

use super::{InterfaceTree, Io, MAX_SOCKETS, datagram, narrow, too_many};
use crate::kernel::IfIndex;

/// Below this, the field after the addresses is the length of an IEEE 802.2 frame.
const MIN_ETHER_TYPE: u16 = 0x0600;
/// What the kernel calls the protocol of all IEEE 802.2 frames.
const ETH_P_802_2: u16 = 4;
/// The longest payload that a length field can describe.
const MAX_LLC_LENGTH: u16 = 1500;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub target: String,
    interface: String,
    ether_type: u16,
}

pub(super) struct Receiver {
    socket: Rc<AsyncFd<Socket>>,
    link: IfIndex,
    _task: AbortOnDropHandle<()>,
}

pub(super) type Receivers = BTreeMap<Key, Receiver>;

/// The key that the arguments of a receiver's call name.
macro_rules! key {
    ($args:ident) => {
        Key {
            target: $args.xrl_target_instance_name.to_owned(),
            interface: $args.if_name.to_owned(),
            ether_type: narrow($args.ether_type, "an EtherType")?,
        }
    };
}

/// A socket that receives nothing until it is bound.
fn open() -> io::Result<Socket> {
    Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)
}

fn address(link: IfIndex, ether_type: u16) -> io::Result<SockAddr> {
    let protocol = if ether_type < MIN_ETHER_TYPE { ETH_P_802_2 } else { ether_type };
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is one of this platform's socket addresses.
    let address = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    address.sll_family = libc::AF_PACKET.try_into().map_err(io::Error::other)?;
    (address.sll_protocol, address.sll_ifindex) = (protocol.to_be(), link.0.cast_signed());
    let length = size_of::<libc::sockaddr_ll>().try_into().map_err(io::Error::other)?;
    // SAFETY: the storage holds a `sockaddr_ll`, which has that length.
    Ok(unsafe { SockAddr::new(storage, length) })
}

/// Splits a frame into its destination, source and payload, if it is of the wanted type.
fn split(frame: &[u8], wanted: u16) -> Option<(Mac, Mac, &[u8])> {
    let (destination, rest) = frame.split_first_chunk()?;
    let (source, rest) = rest.split_first_chunk()?;
    let (field, mut payload) = rest.split_first_chunk()?;
    let mut ether_type = u16::from_be_bytes(*field);
    if ether_type < MIN_ETHER_TYPE {
        payload = payload.get(..ether_type.into())?;
        ether_type = (*payload.first()?).into();
    }
    (ether_type == wanted).then_some((Mac(*destination), Mac(*source), payload))
}

async fn relay(socket: Rc<AsyncFd<Socket>>, to: Channel, names: (String, String), wanted: u16) {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let read = socket.async_io(Interest::READABLE, |mut socket| socket.read(&mut buffer));
        let length = match read.await {
            Ok(length) => length,
            // The socket reports once that its interface went down, and works when that is back.
            Err(error) if error.kind() == io::ErrorKind::NetworkDown => continue,
            Err(error) => return tracing::warn!(%error, "cannot receive frames"),
        };
        let Some((dst_address, src_address, payload)) = split(&buffer[..length], wanted) else {
            continue;
        };
        let (if_name, vif_name, ether_type) = (&*names.0, &*names.1, wanted.into());
        let frame =
            client::RecvArgs { if_name, vif_name, src_address, dst_address, ether_type, payload };
        if let Err(error) = client::Client(to.clone()).recv(frame).await {
            tracing::debug!(%error, "a receiver did not take a frame");
        }
    }
}

impl Receiver {
    fn set_membership(&self, group: Mac, is_member: bool) -> io::Result<()> {
        // This is a `packet_mreq`: the interface, the kind, the address's length and the address.
        const PACKET_MR_MULTICAST: u16 = 0;
        let kind = [PACKET_MR_MULTICAST.to_ne_bytes(), 6_u16.to_ne_bytes()].concat();
        let request = [&self.link.0.to_ne_bytes()[..], &kind, &group.0, &[0; 2]].concat();
        let option =
            if is_member { libc::PACKET_ADD_MEMBERSHIP } else { libc::PACKET_DROP_MEMBERSHIP };
        datagram::set_option(self.socket.get_ref(), libc::SOL_PACKET, option, &request)
    }
}

impl InterfaceTree {
    fn link(&self, name: &str) -> Result<IfIndex, Error> {
        self.named(name)?.ok_or_else(|| Error::failed("a frame needs an interface"))
    }
}

impl Io {
    fn set_link_group(&self, key: &Key, group: Mac, is_member: bool) -> Result<(), Error> {
        let receiver = self.link_receivers.get(key).ok_or_else(super::not_registered)?;
        receiver.set_membership(group, is_member).map_err(Error::failed)
    }
}

impl raw_link::Handler for Io {
    fn send(&mut self, args: raw_link::SendArgs<'_>) -> Reply<()> {
        let link = self.interfaces.link(args.if_name)?;
        let ether_type: u16 = narrow(args.ether_type, "an EtherType")?;
        let field = match u16::try_from(args.payload.len()) {
            _ if ether_type >= MIN_ETHER_TYPE => ether_type,
            Ok(length @ ..=MAX_LLC_LENGTH) => length,
            _ => Err(Error::bad_args("an IEEE 802.2 frame holds at most 1500 bytes"))?,
        };
        let source = Some(args.src_address).filter(|&source| source != Mac::default());
        let source = source.unwrap_or_else(|| self.interfaces.mac(link));
        let frame =
            [&args.dst_address.0[..], &source.0, &field.to_be_bytes(), args.payload].concat();

        // Closing a packet socket waits for the kernel's readers, so one sends for all callers.
        let sender = match &mut self.link_sender {
            Some(sender) => sender,
            none => none.insert(open().map_err(Error::failed)?),
        };
        let sent = address(link, ether_type).and_then(|to| sender.send_to(&frame, &to));
        Ok(sent.map(drop).map_err(|error| Error::failed(format_args!("cannot send: {error}")))?)
    }

    fn register_receiver(&mut self, args: raw_link::RegisterReceiverArgs<'_>) -> Reply<()> {
        let (key, link) = (key!(args), self.interfaces.link(args.if_name)?);
        if !args.filter_program.is_empty() {
            Err(Error::failed("filter programs are not supported"))?;
        }
        if self.link_receivers.contains_key(&key) {
            return Ok(());
        }
        if self.link_receivers.len() >= MAX_SOCKETS {
            Err(too_many())?;
        }

        let socket = open().and_then(|socket| {
            socket.bind(&address(link, key.ether_type)?)?;
            datagram::make_room_for_bursts(&socket);
            datagram::register(socket)
        });
        let socket = Rc::new(socket.map_err(Error::failed)?);
        drop(self.router.watch(&key.target));
        let (to, names) = (self.router.channel(&key.target), self.interfaces.names(link));
        let task = relay(Rc::clone(&socket), to, names.unwrap_or_default(), key.ether_type);
        let task = AbortOnDropHandle::new(tokio::task::spawn_local(task));
        self.link_receivers.insert(key, Receiver { socket, link, _task: task });
        Ok(())
    }

    fn unregister_receiver(&mut self, args: raw_link::UnregisterReceiverArgs<'_>) -> Reply<()> {
        Ok(self.link_receivers.remove(&key!(args)).map(drop).ok_or_else(super::not_registered)?)
    }

    fn join_multicast_group(&mut self, args: raw_link::JoinMulticastGroupArgs<'_>) -> Reply<()> {
        Ok(self.set_link_group(&key!(args), args.group_address, true)?)
    }

    fn leave_multicast_group(&mut self, args: raw_link::LeaveMulticastGroupArgs<'_>) -> Reply<()> {
        Ok(self.set_link_group(&key!(args), args.group_address, false)?)
    }
}
