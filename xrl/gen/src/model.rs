//! What `.xif` and `.tgt` files declare.

use std::path::PathBuf;

use crate::Place;

#[derive(Clone, Debug, Default)]
pub struct Specification {
    pub interfaces: Vec<Interface>,
    pub targets: Vec<Target>,
    /// Every file that was read.
    pub files: Vec<PathBuf>,
}

#[derive(Clone, Debug)]
pub struct Interface {
    /// With the version: `rib/0.1`.
    pub name: String,
    pub doc: Vec<String>,
    pub methods: Vec<Method>,
    pub place: Place,
}

#[derive(Clone, Debug)]
pub struct Method {
    pub name: String,
    pub doc: Vec<String>,
    pub args: Vec<Field>,
    pub results: Vec<Field>,
    /// Its comment, or its interface's, says [`PUBLIC`].
    pub is_public: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    pub name: String,
    pub kind: Type,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Type {
    /// One of [`SCALARS`].
    Scalar(&'static str),
    /// A list, perhaps of a stated type.
    List(Option<Box<Type>>),
}

/// The tag of a method that any local user may call.
pub const PUBLIC: &str = "@public";

pub const SCALARS: [&str; 13] = [
    "i32", "u32", "i64", "u64", "fp64", "bool", "txt", "binary", "mac", "ipv4", "ipv4net", "ipv6",
    "ipv6net",
];

#[derive(Clone, Debug)]
pub struct Target {
    pub name: String,
    pub doc: Vec<String>,
    /// Indexes into [`Specification::interfaces`].
    pub implements: Vec<usize>,
}

impl Specification {
    pub fn interfaces_of<'a>(&'a self, target: &'a Target) -> impl Iterator<Item = &'a Interface> {
        target.implements.iter().map(|&index| &self.interfaces[index])
    }
}
