//! Atoms: the named, typed values that calls carry.

pub mod binary;
mod mac;
mod text;

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{Ipv4Net, Ipv6Net};

use crate::ParseError;
pub use mac::Mac;
pub(crate) use text::{escape, unescape_text};

/// An atom's type, numbered as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Kind {
    I32 = 1,
    U32,
    Ipv4,
    Ipv4Net,
    Ipv6,
    Ipv6Net,
    Mac,
    Txt,
    List,
    Bool,
    Binary,
    I64,
    U64,
    Fp64,
}

/// In wire order.
const KINDS: [(Kind, &str); 14] = [
    (Kind::I32, "i32"),
    (Kind::U32, "u32"),
    (Kind::Ipv4, "ipv4"),
    (Kind::Ipv4Net, "ipv4net"),
    (Kind::Ipv6, "ipv6"),
    (Kind::Ipv6Net, "ipv6net"),
    (Kind::Mac, "mac"),
    (Kind::Txt, "txt"),
    (Kind::List, "list"),
    (Kind::Bool, "bool"),
    (Kind::Binary, "binary"),
    (Kind::I64, "i64"),
    (Kind::U64, "u64"),
    (Kind::Fp64, "fp64"),
];

impl Kind {
    #[inline]
    fn from_number(number: u8) -> Option<Self> {
        KINDS.get(usize::from(number).wrapping_sub(1)).map(|&(kind, _)| kind)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(KINDS[*self as usize - 1].1)
    }
}

impl FromStr for Kind {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let found = KINDS.iter().find(|&&(_, name)| name == text);
        found.map(|&(kind, _)| kind).ok_or_else(|| ParseError::expected("an XRL type", text))
    }
}

/// A value whose type is known only at run time.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    I32(i32),
    U32(u32),
    Ipv4(Ipv4Addr),
    Ipv4Net(Ipv4Net),
    Ipv6(Ipv6Addr),
    Ipv6Net(Ipv6Net),
    Mac(Mac),
    Txt(String),
    List(Vec<Atom>),
    Bool(bool),
    Binary(Vec<u8>),
    I64(i64),
    U64(u64),
    Fp64(f64),
}

impl Value {
    pub fn kind(&self) -> Kind {
        match self {
            Self::I32(_) => Kind::I32,
            Self::U32(_) => Kind::U32,
            Self::Ipv4(_) => Kind::Ipv4,
            Self::Ipv4Net(_) => Kind::Ipv4Net,
            Self::Ipv6(_) => Kind::Ipv6,
            Self::Ipv6Net(_) => Kind::Ipv6Net,
            Self::Mac(_) => Kind::Mac,
            Self::Txt(_) => Kind::Txt,
            Self::List(_) => Kind::List,
            Self::Bool(_) => Kind::Bool,
            Self::Binary(_) => Kind::Binary,
            Self::I64(_) => Kind::I64,
            Self::U64(_) => Kind::U64,
            Self::Fp64(_) => Kind::Fp64,
        }
    }

    /// A list of unnamed elements.
    pub fn list(values: impl IntoIterator<Item = impl Into<Value>>) -> Self {
        Self::List(values.into_iter().map(|value| Atom::new("", value)).collect())
    }
}

macro_rules! value_from {
    ($($variant:ident($type:ty)),*) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

value_from!(I32(i32), U32(u32), I64(i64), U64(u64), Fp64(f64), Bool(bool), Mac(Mac));
value_from!(Ipv4(Ipv4Addr), Ipv4Net(Ipv4Net), Ipv6(Ipv6Addr), Ipv6Net(Ipv6Net));
value_from!(Txt(String), Txt(&str), Txt(&String), Binary(Vec<u8>));

/// A value and its name. The elements of a list usually have an empty name.
#[derive(Clone, Debug, PartialEq)]
pub struct Atom {
    pub name: String,
    pub value: Value,
}

impl Atom {
    pub fn new(name: impl Into<String>, value: impl Into<Value>) -> Self {
        Self { name: name.into(), value: value.into() }
    }
}

/// The arguments or results of a call whose signature is known only at run time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Args(pub Vec<Atom>);

impl Args {
    pub fn new() -> Self {
        Self::default()
    }

    #[must_use]
    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.0.push(Atom::new(name, value));
        self
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        self.0.iter().find(|atom| atom.name == name).map(|atom| &atom.value)
    }

    pub fn text(&self, name: &str) -> Result<&str, ParseError> {
        match self.get(name) {
            Some(Value::Txt(text)) => Ok(text),
            _ => Err(missing(name, Kind::Txt)),
        }
    }

    pub fn flag(&self, name: &str) -> Result<bool, ParseError> {
        match self.get(name) {
            Some(&Value::Bool(flag)) => Ok(flag),
            _ => Err(missing(name, Kind::Bool)),
        }
    }

    /// The elements of a `list<txt>`.
    pub fn texts(&self, name: &str) -> Result<Vec<&str>, ParseError> {
        let Some(Value::List(atoms)) = self.get(name) else {
            return Err(missing(name, Kind::List));
        };
        let texts = atoms.iter().map(|atom| match &atom.value {
            Value::Txt(text) => Ok(text.as_str()),
            _ => Err(ParseError::new(format!("{name} is not a list of txt"))),
        });
        texts.collect()
    }
}

#[cold]
fn missing(name: &str, kind: Kind) -> ParseError {
    ParseError::new(format!("{name}:{kind} is missing"))
}

/// Refuses a name that the text form could not hold.
fn check_name(name: &str) -> Result<(), ParseError> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-';
    if name.len() <= crate::limits::NAME_BYTES && name.bytes().all(plain) {
        Ok(())
    } else {
        Err(ParseError::expected("an atom name", name))
    }
}

/// Refuses a list that lies `depth` lists deep or has `length` elements, if that is too much.
#[inline]
fn check_list(depth: usize, length: usize) -> Result<(), ParseError> {
    use crate::limits::{LIST_DEPTH, LIST_LENGTH};
    if depth >= LIST_DEPTH {
        Err(ParseError::new(format_args!("lists are nested more than {LIST_DEPTH} deep")))
    } else if length > LIST_LENGTH {
        Err(ParseError::new(format_args!("a list has more than {LIST_LENGTH} elements")))
    } else {
        Ok(())
    }
}
