//! The template and configuration languages. No I/O.
//!
//! [`Templates`] say what can be configured and which calls do it. A [`Config`] is a tree of
//! values that fits them, and a [`CommitPlan`] lists the calls that lead from one such tree to another.

mod diagnostic;
mod encoding;
mod json;
mod lexer;
pub mod operational;
mod parser;
pub mod path;
pub mod plan;
mod render;
pub mod scope;
pub mod template;
pub mod tree;
mod value;

pub use diagnostic::{Diagnostic, Diagnostics, Place, suggest};
pub use encoding::decode;
pub use lexer::{Word, annotation, in_quotes, quote, split_words};
pub use plan::CommitPlan;
#[expect(deprecated, reason = "release 0.1.0 has this name here")]
pub use plan::Plan;
pub use render::{Delta, Detail, MASK};
pub use template::Templates;
pub use tree::Config;
pub use value::{Operator, Type};

/// What a file may ask of the parser.
pub mod limits {
    /// Bytes in a configuration or template file.
    pub const FILE_BYTES: usize = 256 << 20;
    /// Bytes in one word or string.
    pub const VALUE_BYTES: usize = 64 << 10;
    /// Blocks within blocks.
    pub const NESTING: usize = 32;
    /// Errors after which reading stops.
    pub const ERRORS: usize = 20;
}

/// The templates that the programs carry: each file's name and text.
pub const BUILT_IN_TEMPLATES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/tp"));

/// The operational commands that the shell carries.
pub const BUILT_IN_COMMANDS: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/cmds"));
