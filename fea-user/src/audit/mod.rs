//! Checking that the FIB, the kernel and the XDP maps agree, on request and in the background.

pub(crate) mod check;
pub(crate) mod comparison;
pub(crate) mod explain;
pub(crate) mod flow;
mod listing;
pub(crate) mod statistics;
