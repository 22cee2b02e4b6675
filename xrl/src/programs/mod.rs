//! The programs that this crate is all of, and what programs that print reports share.

pub mod call_xrl;
pub mod finder;
pub mod report;
