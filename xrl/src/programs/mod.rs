//! The programs that this crate is all of.

pub mod call_xrl;
pub mod finder;
