//! Sending and capturing whole frames on a test host's link.

use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::Context;
use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType,
    sockopt,
};
use nix::{libc, setsockopt_impl, sockopt_impl};

use super::Namespace;

sockopt_impl!(
    /// Has each frame come with the tag that the kernel has taken out of it.
    AuxData,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_AUXDATA,
    bool
);

pub struct Tap(OwnedFd);

impl Tap {
    /// Listens on the host's `eth0` from now on.
    pub fn open(host: &Namespace) -> anyhow::Result<Self> {
        Self::open_on(host, "eth0")
    }

    pub fn open_on(host: &Namespace, device: &str) -> anyhow::Result<Self> {
        host.enter(|| {
            let flags = SockFlag::SOCK_CLOEXEC;
            let tap =
                socket::socket(AddressFamily::Packet, SockType::Raw, flags, SockProtocol::EthAll)?;
            socket::setsockopt(&tap, sockopt::RcvBufForce, &(64 << 20))?;
            socket::setsockopt(&tap, AuxData, &true)?;
            let link = nix::ifaddrs::getifaddrs()?
                .filter(|one| one.interface_name == device)
                .find_map(|one| one.address?.as_link_addr().copied());
            socket::bind(
                tap.as_raw_fd(),
                &link.with_context(|| format!("the host has no {device}"))?,
            )?;
            Ok(Self(tap))
        })
    }

    pub fn send(&self, frame: &[u8]) -> nix::Result<()> {
        socket::send(self.0.as_raw_fd(), frame, MsgFlags::empty()).map(drop)
    }

    /// The frames that have come in since the last call, each with its tags.
    pub fn take(&self) -> anyhow::Result<Vec<Vec<u8>>> {
        let (mut frames, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
        let mut control = nix::cmsg_space!(libc::tpacket_auxdata);
        loop {
            let mut parts = [std::io::IoSliceMut::new(&mut buffer)];
            let flags = MsgFlags::MSG_DONTWAIT;
            match socket::recvmsg::<LinkAddr>(
                self.0.as_raw_fd(),
                &mut parts,
                Some(&mut control),
                flags,
            ) {
                Ok(got)
                    if got.address.is_some_and(|from| from.pkttype() == libc::PACKET_OUTGOING) => {}
                Ok(got) => {
                    let (length, tag) = (got.bytes, got.cmsgs()?.find_map(|one| removed_tag(&one)));
                    let (addresses, rest) = buffer[..length].split_at(length.min(12));
                    frames.push([addresses, &tag.unwrap_or_default(), rest].concat());
                }
                Err(Errno::EAGAIN) => return Ok(frames),
                Err(error) => return Err(error.into()),
            }
        }
    }
}

/// Reads the status and the last two fields of a `struct tpacket_auxdata`.
fn removed_tag(message: &ControlMessageOwned) -> Option<Vec<u8>> {
    let ControlMessageOwned::Unknown(message) = message else { return None };
    let (status, rest) = message.data_bytes.split_first_chunk()?;
    let [.., control, protocol] = *rest.as_chunks().0 else { return None };
    let tag = [protocol, control].map(|field| u16::from_ne_bytes(field).to_be_bytes());
    (u32::from_ne_bytes(*status) & libc::TP_STATUS_VLAN_VALID != 0).then(|| tag.concat())
}
