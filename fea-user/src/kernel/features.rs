//! What each driver can do in XDP, from the generic netlink family `netdev` (Linux 6.3).

use std::collections::BTreeMap;

use netlink_packet_core::NLM_F_ACK;
use netlink_sys::protocols::NETLINK_GENERIC;

use super::IfIndex;
use super::socket::{Socket, Unparsed, attribute, attributes};

/// The command, the version and two reserved bytes.
const HEADER_BYTES: usize = 4;
const CONTROLLER: u16 = 16;
const GET_FAMILY: u8 = 3;
const FAMILY_ID: u16 = 1;
const FAMILY_NAME: u16 = 2;
const FAMILY_GROUPS: u16 = 7;
const GROUP_NAME: u16 = 1;
const GROUP_ID: u16 = 2;
const GET_DEVICE: u8 = 1;
const DEVICE_INDEX: u16 = 1;
const DEVICE_XDP_FEATURES: u16 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Features(pub u64);

impl Features {
    /// It runs a program in native mode, and can redirect from there.
    pub(crate) fn can_redirect(self) -> bool {
        self.0 & 0b11 == 0b11
    }

    /// It sends redirected frames. Some drivers do only while they run a program, and a veth does
    /// only while its peer has GRO on or a program.
    pub(crate) fn takes_redirects(self) -> bool {
        self.0 & 0b100 != 0
    }

    /// It hands the program a long frame in several buffers.
    pub(crate) fn receives_fragments(self) -> bool {
        self.0 & 0b10_0000 != 0
    }
}

fn number<const N: usize>(bytes: &[u8], kind: u16) -> Option<[u8; N]> {
    attribute(bytes, kind)?.try_into().ok()
}

/// A socket, and the attributes that describe the family.
fn open() -> Option<(Socket, Vec<u8>)> {
    let mut socket = Socket::open(NETLINK_GENERIC).ok()?;
    let name = [&11_u16.to_ne_bytes()[..], &FAMILY_NAME.to_ne_bytes(), b"netdev\0\0"].concat();
    let request = Unparsed(CONTROLLER, [&[GET_FAMILY, 1, 0, 0][..], &name].concat());
    let mut family = None;
    socket
        .exchange(&request, NLM_F_ACK, |raw| {
            family = raw.payload.get(HEADER_BYTES..).map(Vec::from);
        })
        .ok()?;
    Some((socket, family?))
}

/// Nothing if the kernel is too old to tell.
pub(crate) fn read() -> Option<BTreeMap<IfIndex, Features>> {
    let (mut socket, family) = open()?;
    let request =
        Unparsed(u16::from_ne_bytes(number(&family, FAMILY_ID)?), vec![GET_DEVICE, 1, 0, 0]);
    let devices = socket.dump(&request, |raw| {
        let device = raw.payload.get(HEADER_BYTES..)?;
        let index = IfIndex(u32::from_ne_bytes(number(device, DEVICE_INDEX)?));
        Some((index, Features(u64::from_ne_bytes(number(device, DEVICE_XDP_FEATURES)?))))
    });
    Some(devices.ok()?.into_iter().collect())
}

/// A socket that gets a message whenever a device's features change.
pub(crate) fn subscribe() -> Option<Socket> {
    let (socket, family) = open()?;
    let mut groups = attributes(attribute(&family, FAMILY_GROUPS)?).map(|(_, group)| group);
    let group = groups.find(|group| attribute(group, GROUP_NAME) == Some(b"mgmt\0"))?;
    socket.inner().add_membership(u32::from_ne_bytes(number(group, GROUP_ID)?)).ok()?;
    Some(socket)
}
