//! The formats of PDUs and their TLVs.

pub(crate) mod authentication;
mod pdu;
mod tlv;

pub use pdu::{
    DISCRIMINATOR, Header, Hello, HelloKind, LSP_HEADER_LENGTH, LspFlags, LspSummary, Pdu,
};
pub use tlv::{Element, IsReach, PrefixReach, ThreeWay, ThreeWayState, Tlvs, Topology, pack};

pub use crate::ids::{AreaAddress, Level, Levels, LspId, NodeId, SystemId};
