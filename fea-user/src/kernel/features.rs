//! What each driver can do in XDP, from the generic netlink family `netdev` (Linux 6.3).

use std::collections::BTreeMap;

use netlink_packet_core::{NLM_F_ACK, NetlinkDeserializable, NetlinkHeader};
use netlink_packet_generic::GenlMessage;
use netlink_packet_generic::ctrl::nlas::{GenlCtrlAttrs, McastGrpAttrs};
use netlink_packet_generic::ctrl::{GenlCtrl, GenlCtrlCmd};
use netlink_sys::protocols::NETLINK_GENERIC;

use super::IfIndex;
use super::socket::{Socket, Unparsed, attribute};

/// The request `NETDEV_CMD_DEV_GET`, which is a `struct genlmsghdr` alone. No crate has this family.
const GET_DEVICES: [u8; 4] = [1, 1, 0, 0];
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_A_DEV_XDP_RX_METADATA_FEATURES: u16 = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Features {
    /// The bits of `enum netdev_xdp_act`.
    pub actions: u64,
    /// The bits of `enum netdev_xdp_rx_metadata`.
    pub metadata: u64,
}

impl Features {
    /// It runs a program in native mode, and can redirect from there.
    pub(crate) fn can_redirect(self) -> bool {
        self.actions & 0b11 == 0b11
    }

    /// It sends redirected frames. Some drivers do only while they run a program, and a veth does
    /// only while its peer has GRO on or a program.
    pub(crate) fn takes_redirects(self) -> bool {
        self.actions & 0b100 != 0
    }

    /// It hands the program a long frame in several buffers.
    pub(crate) fn receives_fragments(self) -> bool {
        self.actions & 0b10_0000 != 0
    }

    /// It sends a redirected frame in several buffers.
    pub(crate) fn sends_fragments(self) -> bool {
        self.actions & 0b100_0000 != 0
    }

    /// It tells a program that is bound to it which VLAN tag it has stripped (Linux 6.8).
    pub(crate) fn gives_vlan_tags(self) -> bool {
        self.metadata & 0b100 != 0
    }
}

fn number<const N: usize>(bytes: &[u8], kind: u16) -> Option<[u8; N]> {
    attribute(bytes, kind)?.try_into().ok()
}

/// Opens a socket, and asks the controller for the attributes that describe the family.
fn open() -> Option<(Socket, Vec<GenlCtrlAttrs>)> {
    let mut socket = Socket::open(NETLINK_GENERIC).ok()?;
    let nlas = vec![GenlCtrlAttrs::FamilyName("netdev".into())];
    let mut request = GenlMessage::from_payload(GenlCtrl { cmd: GenlCtrlCmd::GetFamily, nlas });
    request.finalize();

    let mut answer = None;
    let asked = socket.exchange(&request, NLM_F_ACK, |raw| {
        answer = GenlMessage::<GenlCtrl>::deserialize(&NetlinkHeader::default(), raw.payload).ok();
    });
    Some((socket, asked.ok().and(answer)?.payload.nlas))
}

/// Returns nothing if the kernel is too old to tell.
pub(crate) fn read() -> Option<BTreeMap<IfIndex, Features>> {
    let (mut socket, family) = open()?;
    let id = family.iter().find_map(|one| match one {
        GenlCtrlAttrs::FamilyId(id) => Some(*id),
        _ => None,
    })?;

    let devices = socket.dump(&Unparsed(id, GET_DEVICES.into()), |raw| {
        let device = raw.payload.get(GET_DEVICES.len()..)?;
        let index = IfIndex(u32::from_ne_bytes(number(device, NETDEV_A_DEV_IFINDEX)?));
        let bits = |kind| number(device, kind).map(u64::from_ne_bytes);
        let metadata = bits(NETDEV_A_DEV_XDP_RX_METADATA_FEATURES).unwrap_or_default();
        Some((index, Features { actions: bits(NETDEV_A_DEV_XDP_FEATURES)?, metadata }))
    });
    Some(devices.ok()?.into_iter().collect())
}

/// Opens a socket that gets a message whenever a device's features change.
pub(crate) fn subscribe() -> Option<Socket> {
    let (socket, family) = open()?;
    let groups = family.into_iter().find_map(|one| match one {
        GenlCtrlAttrs::McastGroups(groups) => Some(groups),
        _ => None,
    })?;

    let management =
        groups.iter().find(|group| group.contains(&McastGrpAttrs::Name("mgmt".into())))?;
    let id = management.iter().find_map(|one| match one {
        McastGrpAttrs::Id(id) => Some(*id),
        McastGrpAttrs::Name(_) => None,
    })?;
    socket.inner().add_membership(id).ok().map(|()| socket)
}
