//! Interface configuration: what is asked for, putting it into effect, and reporting the result.

pub(crate) mod config;
pub(crate) mod keeper;
pub(crate) mod originals;
pub(crate) mod tree;
