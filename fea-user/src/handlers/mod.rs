//! The FEA's XRL interfaces. Each handler borrows only the parts that its interface needs.

pub(crate) mod capture;
pub(crate) mod filters;
pub(crate) mod firewall;
pub(crate) mod fti;
pub(crate) mod ifmgr;
mod ifmgr_queries;
pub(crate) mod inspect;
pub(crate) mod kernel_routes;
pub(crate) mod links;
mod metrics;
pub(crate) mod routes;
pub(crate) mod sflow;
pub(crate) mod status;
