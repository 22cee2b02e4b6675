//! Sending and capturing whole frames on a test host's link.

use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::Context;
use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType, sockopt,
};

use super::Namespace;

pub struct Tap(OwnedFd);

impl Tap {
    /// Listens on the host's `eth0` from now on.
    pub fn open(host: &Namespace) -> anyhow::Result<Self> {
        host.enter(|| {
            let flags = SockFlag::SOCK_CLOEXEC;
            let tap =
                socket::socket(AddressFamily::Packet, SockType::Raw, flags, SockProtocol::EthAll)?;
            socket::setsockopt(&tap, sockopt::RcvBufForce, &(64 << 20))?;
            let link = nix::ifaddrs::getifaddrs()?
                .filter(|one| one.interface_name == "eth0")
                .find_map(|one| one.address?.as_link_addr().copied());
            socket::bind(tap.as_raw_fd(), &link.context("the host has no eth0")?)?;
            Ok(Self(tap))
        })
    }

    pub fn send(&self, frame: &[u8]) -> nix::Result<()> {
        socket::send(self.0.as_raw_fd(), frame, MsgFlags::empty()).map(drop)
    }

    /// The frames that have come in since the last call.
    pub fn take(&self) -> anyhow::Result<Vec<Vec<u8>>> {
        let (mut frames, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
        loop {
            let mut parts = [std::io::IoSliceMut::new(&mut buffer)];
            let flags = MsgFlags::MSG_DONTWAIT;
            match socket::recvmsg::<LinkAddr>(self.0.as_raw_fd(), &mut parts, None, flags) {
                Ok(got)
                    if got
                        .address
                        .is_some_and(|from| from.pkttype() == nix::libc::PACKET_OUTGOING) => {}
                Ok(got) => {
                    let length = got.bytes;
                    frames.push(buffer[..length].to_vec());
                }
                Err(Errno::EAGAIN) => return Ok(frames),
                Err(error) => return Err(error.into()),
            }
        }
    }
}
