//! The far end of a [`Socket`], on which a test plays the kernel.

use std::os::unix::net::UnixDatagram;

use netlink_packet_core::NLMSG_ERROR;

use super::socket::{DATAGRAM_BYTES, Socket, messages};
use super::transport::as_netlink;

pub(crate) struct MockKernel(UnixDatagram);

impl MockKernel {
    pub(crate) fn new() -> (Self, Socket) {
        let (ours, theirs) = UnixDatagram::pair().unwrap();
        ours.set_read_timeout(Some(std::time::Duration::from_mins(1))).unwrap();
        (Self(ours), Socket::over(as_netlink(theirs.into()), 0))
    }

    pub(crate) fn send(&self, kind: u16, flags: u16, sequence: u32, payload: &[u8]) {
        let length = u32::try_from(16 + payload.len()).unwrap().to_ne_bytes();
        let header =
            [&length[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &sequence.to_ne_bytes()];
        self.0.send(&[&header.concat(), &[0; 4][..], payload].concat()).unwrap();
    }

    /// Refuses the request with that sequence number. `attributes` extend the answer.
    pub(crate) fn refuse(&self, sequence: u32, errno: i32, attributes: &[u8]) {
        self.send(
            NLMSG_ERROR,
            0,
            sequence,
            &[&(-errno).to_ne_bytes()[..], &[0; 16], attributes].concat(),
        );
    }

    /// Waits for a datagram of requests.
    pub(crate) fn receive(&self) -> Vec<netlink_packet_route::RouteNetlinkMessage> {
        let mut datagram = vec![0; 2 * DATAGRAM_BYTES];
        let length = self.0.recv(&mut datagram).unwrap();
        messages(&datagram[..length]).map(|request| request.parse().unwrap()).collect()
    }
}
