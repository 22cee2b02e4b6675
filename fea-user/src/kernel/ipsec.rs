//! The IPsec policies that forwarded traffic would meet.

use netlink_packet_core::NLM_F_ACK;
use netlink_sys::protocols::NETLINK_XFRM;

use super::socket::{NetlinkError, Socket, Unparsed};

/// Says why IPsec may encrypt or drop a forwarded packet, if it may.
pub(super) fn obstacle() -> Result<Option<&'static str>, NetlinkError> {
    let Some(mut socket) = Socket::open_if_supported(NETLINK_XFRM)? else { return Ok(None) };
    if has_policy(&mut socket)? {
        return Ok(Some("there are IPsec policies"));
    }
    Ok(blocks_by_default(&mut socket)?.then_some("the default IPsec policy blocks traffic"))
}

fn has_policy(socket: &mut Socket) -> Result<bool, NetlinkError> {
    const XFRM_MSG_GETPOLICY: u16 = 0x15;
    /// The offset of `dir` in `struct xfrm_userpolicy_info`.
    const DIRECTION_OFFSET: usize = 160;
    const OUT_OR_FORWARD: [u8; 2] = [1, 2];

    let policies = socket.dump(&Unparsed(XFRM_MSG_GETPOLICY, Vec::new()), |raw| {
        OUT_OR_FORWARD.contains(raw.payload.get(DIRECTION_OFFSET)?).then_some(())
    })?;
    Ok(!policies.is_empty())
}

fn blocks_by_default(socket: &mut Socket) -> Result<bool, NetlinkError> {
    const XFRM_MSG_GETDEFAULT: u16 = 0x28;
    const XFRM_USERPOLICY_BLOCK: u8 = 1;

    // `struct xfrm_userpolicy_default` has a byte each for in, forward and out.
    let mut blocks = false;
    socket.exchange(&Unparsed(XFRM_MSG_GETDEFAULT, vec![0; 3]), NLM_F_ACK, |raw| {
        blocks |= raw.payload.get(1..3).is_none_or(|rest| rest.contains(&XFRM_USERPOLICY_BLOCK));
    })?;
    Ok(blocks)
}
