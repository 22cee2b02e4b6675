//! The text form of atoms: `name:type=value`, joined by `&`.

use std::fmt::{self, Write};
use std::str::FromStr;

use ipnet::{Ipv4Net, Ipv6Net};

use super::{Args, Atom, Kind, Value, check_list, check_name};
use crate::ParseError;

const RESERVED: &[u8] = b"[]&=+%$,;{}#";

/// Escapes bytes as XORP does: a space becomes `+`, and other special bytes `%XX`.
pub(crate) fn escape(bytes: &[u8]) -> impl fmt::Display {
    fmt::from_fn(move |f| {
        bytes.iter().try_for_each(|&byte| match byte {
            b' ' => f.write_char('+'),
            _ if byte.is_ascii_graphic() && !RESERVED.contains(&byte) => f.write_char(byte.into()),
            _ => write!(f, "%{byte:02X}"),
        })
    })
}

fn unescape(text: &str) -> Result<Vec<u8>, ParseError> {
    let mut bytes = text.bytes();
    let mut plain = Vec::with_capacity(text.len());
    while let Some(byte) = bytes.next() {
        plain.push(match byte {
            b'+' => b' ',
            b'%' => {
                let digits = [(); 2].map(|()| bytes.next().unwrap_or_default());
                let mut byte = [0];
                hex::decode_to_slice(digits, &mut byte)
                    .map_err(|_| ParseError::expected("escaped properly: write % as %25", text))?;
                byte[0]
            }
            _ => byte,
        });
    }
    Ok(plain)
}

pub(crate) fn unescape_text(text: &str) -> Result<String, ParseError> {
    String::from_utf8(unescape(text)?).map_err(|_| ParseError::expected("UTF-8 text", text))
}

impl Value {
    /// Reads a value as a person writes it, with no escapes. A list is its elements' text form.
    pub fn parse(kind: Kind, text: &str) -> Result<Self, ParseError> {
        let value = match kind {
            Kind::I32 => text.parse().ok().map(Self::I32),
            Kind::U32 => text.parse().ok().map(Self::U32),
            Kind::I64 => text.parse().ok().map(Self::I64),
            Kind::U64 => text.parse().ok().map(Self::U64),
            Kind::Fp64 => parse_float(text).map(Self::Fp64),
            Kind::Ipv4 => text.parse().ok().map(Self::Ipv4),
            Kind::Ipv6 => text.parse().ok().map(Self::Ipv6),
            Kind::Ipv4Net => text.parse().ok().map(|net: Ipv4Net| Self::Ipv4Net(net.trunc())),
            Kind::Ipv6Net => text.parse().ok().map(|net: Ipv6Net| Self::Ipv6Net(net.trunc())),
            Kind::Mac => text.parse().ok().map(Self::Mac),
            Kind::Bool => match text.to_ascii_lowercase().as_str() {
                "true" | "t" | "1" => Some(Self::Bool(true)),
                "false" | "f" | "0" => Some(Self::Bool(false)),
                _ => None,
            },
            Kind::Txt => Some(text.into()),
            Kind::Binary => Some(Self::Binary(text.into())),
            Kind::List => return parse_list(text, 0),
        };
        value.ok_or_else(|| ParseError::expected(format_args!("a valid {kind}"), text))
    }

    /// The value as it stands in an XRL.
    fn escaped(&self) -> impl fmt::Display {
        fmt::from_fn(move |f| match self {
            Self::Binary(bytes) => write!(f, "{}", escape(bytes)),
            Self::List(_) => write!(f, "{self}"),
            _ => write!(f, "{}", escape(self.to_string().as_bytes())),
        })
    }
}

/// The value with no escapes, as [`Value::parse`] reads it.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::I32(value) => value.fmt(f),
            Self::U32(value) => value.fmt(f),
            Self::I64(value) => value.fmt(f),
            Self::U64(value) => value.fmt(f),
            Self::Fp64(value) => write_float(f, *value),
            Self::Ipv4(value) => value.fmt(f),
            Self::Ipv6(value) => value.fmt(f),
            Self::Ipv4Net(value) => value.fmt(f),
            Self::Ipv6Net(value) => value.fmt(f),
            Self::Mac(value) => value.fmt(f),
            Self::Bool(value) => value.fmt(f),
            Self::Txt(value) => value.fmt(f),
            Self::Binary(bytes) => String::from_utf8_lossy(bytes).fmt(f),
            Self::List(atoms) => write_joined(f, atoms, ',', |f, atom| match &atom.value {
                // Its commas would run into those of the outer list.
                inner @ Self::List(_) => {
                    write!(f, "{}:list={}", atom.name, escape(inner.to_string().as_bytes()))
                }
                _ => atom.fmt(f),
            }),
        }
    }
}

fn write_joined(
    f: &mut fmt::Formatter<'_>,
    atoms: &[Atom],
    separator: char,
    write: impl Fn(&mut fmt::Formatter<'_>, &Atom) -> fmt::Result,
) -> fmt::Result {
    for (index, atom) in atoms.iter().enumerate() {
        if index > 0 {
            f.write_char(separator)?;
        }
        write(f, atom)?;
    }
    Ok(())
}

fn parse_value(kind: Kind, text: &str, depth: usize) -> Result<Value, ParseError> {
    match kind {
        Kind::Binary => unescape(text).map(Value::Binary),
        // Every element has an `=`, so a list without one is escaped as a whole.
        Kind::List if text.contains('=') => parse_list(text, depth),
        Kind::List => parse_list(&unescape_text(text)?, depth),
        _ => Value::parse(kind, &unescape_text(text)?),
    }
}

fn parse_list(text: &str, depth: usize) -> Result<Value, ParseError> {
    check_list(depth, text.matches(',').count())?;
    let atoms = text.split_terminator(',').map(|atom| parse_atom(atom, depth + 1));
    atoms.collect::<Result<_, _>>().map(Value::List)
}

fn parse_atom(text: &str, depth: usize) -> Result<Atom, ParseError> {
    let (head, value) =
        text.split_once('=').ok_or_else(|| ParseError::expected("name:type=value", text))?;
    let (name, kind) = head.split_once(':').unwrap_or(("", head));
    check_name(name)?;
    Ok(Atom::new(name, parse_value(kind.parse()?, value, depth)?))
}

fn parse_float(text: &str) -> Option<f64> {
    text.parse().ok().or_else(|| hexf_parse::parse_hexf64(&text.to_lowercase(), false).ok())
}

/// Writes a float exactly, as C's `%A` does.
fn write_float(f: &mut fmt::Formatter<'_>, value: f64) -> fmt::Result {
    let sign = if value.is_sign_negative() { "-" } else { "" };
    if !value.is_finite() {
        return write!(f, "{sign}{}", if value.is_nan() { "NAN" } else { "INF" });
    }
    let fraction = value.to_bits() & ((1 << 52) - 1);
    let (whole, exponent) = match (value.to_bits() >> 52 & 0x7ff).cast_signed() {
        0 if fraction == 0 => (0, 0),
        0 => (0, -1022),
        biased => (1, biased - 1023),
    };
    let digits = format!(".{fraction:013X}");
    let digits = digits.trim_end_matches('0').trim_end_matches('.');
    write!(f, "{sign}0X{whole}{digits}P{exponent:+}")
}

impl fmt::Display for Atom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}={}", self.name, self.value.kind(), self.value.escaped())
    }
}

impl fmt::Display for Args {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_joined(f, &self.0, '&', |f, atom| atom.fmt(f))
    }
}

impl FromStr for Args {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let atoms = text.split_terminator('&').map(|atom| parse_atom(atom, 0));
        atoms.collect::<Result<_, _>>().map(Self)
    }
}
