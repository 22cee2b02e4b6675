//! The binary form of atoms, read and written in place. Generated stubs are built on this.
//!
//! An argument list is `0xcc` and a 24-bit count. An atom is a header byte (name flag, data flag,
//! type), the name with a 16-bit length, and the data. Everything is big-endian.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};

use super::{Args, Atom, Kind, Mac, Value, check_list, check_name, missing};
use crate::ParseError;

const ARGS_MARK: u8 = 0xcc;
const HAS_NAME: u8 = 0x80;
const HAS_DATA: u8 = 0x40;

/// An argument list with no atoms.
pub(crate) const NO_ARGS: &[u8] = &[ARGS_MARK, 0, 0, 0];

/// A type that can be sent as an atom.
pub trait Encode {
    fn kind(&self) -> Kind;
    fn encode(&self, out: &mut Vec<u8>);
}

/// A type that can be read from an atom, perhaps borrowing from the frame.
pub trait Decode<'a>: Sized {
    /// The kind of atom that this type reads, or `None` for any.
    const KIND: Option<Kind>;
    fn decode(kind: Kind, reader: &mut Reader<'a>) -> Result<Self, ParseError>;
}

/// A position in a frame.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    rest: &'a [u8],
    depth: usize,
}

impl<'a> Reader<'a> {
    #[inline]
    fn bytes(&mut self, length: usize) -> Result<&'a [u8], ParseError> {
        self.rest.split_off(..length).ok_or_else(cut_short)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], ParseError> {
        let (array, rest) = self.rest.split_first_chunk().ok_or_else(cut_short)?;
        self.rest = rest;
        Ok(*array)
    }

    #[inline]
    fn length(&mut self) -> Result<usize, ParseError> {
        Ok(u32::from_be_bytes(self.array()?) as usize)
    }

    #[inline]
    fn counted(&mut self) -> Result<&'a [u8], ParseError> {
        let length = self.length()?;
        self.bytes(length)
    }

    /// Reads an atom up to its data.
    #[inline]
    fn head(&mut self) -> Result<(&'a [u8], Kind), ParseError> {
        let [header] = self.array()?;
        let kind = Kind::from_number(header & !(HAS_NAME | HAS_DATA))
            .filter(|_| header & HAS_DATA != 0)
            .ok_or_else(|| ParseError::new("an atom has an unknown type or no value"))?;
        let length = if header & HAS_NAME == 0 { 0 } else { u16::from_be_bytes(self.array()?) };
        Ok((self.bytes(length.into())?, kind))
    }

    #[inline]
    fn list<T>(
        &mut self,
        mut element: impl FnMut(&mut Self) -> Result<T, ParseError>,
    ) -> Result<Vec<T>, ParseError> {
        let length = self.length()?;
        check_list(self.depth, length)?;
        self.depth += 1;
        let elements = (0..length).map(|_| element(self)).collect();
        self.depth -= 1;
        elements
    }

    fn atom(&mut self) -> Result<Atom, ParseError> {
        let (name, kind) = self.head()?;
        let name = String::from_utf8_lossy(name);
        check_name(&name)?;
        Ok(Atom::new(name, Value::decode(kind, self)?))
    }

    /// Steps over an atom's data without building it.
    fn skip(&mut self, kind: Kind) -> Result<(), ParseError> {
        match kind {
            Kind::Txt | Kind::Binary => self.counted().map(drop),
            Kind::List => {
                self.list(|reader| reader.head().and_then(|(_, kind)| reader.skip(kind))).map(drop)
            }
            _ => Value::decode(kind, self).map(drop),
        }
    }
}

#[cold]
fn cut_short() -> ParseError {
    ParseError::new("an atom runs past the end of its frame")
}

/// Takes arguments by name. They are read in one pass when they come in the expected order.
pub struct ArgReader<'a> {
    start: Reader<'a>,
    next: Reader<'a>,
    count: usize,
    taken: usize,
}

impl<'a> ArgReader<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Result<Self, ParseError> {
        // XORP may send nothing at all for an empty list.
        let mut start = Reader { rest: if bytes.is_empty() { NO_ARGS } else { bytes }, depth: 0 };
        let [ARGS_MARK, high, middle, low] = start.array()? else {
            return Err(ParseError::new("an argument list lacks its marker"));
        };
        let count = u32::from_be_bytes([0, high, middle, low]) as usize;
        check_list(0, count)?;
        Ok(Self { start, next: start, count, taken: 0 })
    }

    /// Splits a request into its resolved XRL and its arguments.
    #[inline]
    pub(crate) fn request(bytes: &'a [u8]) -> Result<(&'a [u8], Self), ParseError> {
        let mut args = Self::new(bytes)?;
        let (Some(count), (_, Kind::Txt)) = (args.count.checked_sub(1), args.next.head()?) else {
            return Err(ParseError::new("a request does not start with its XRL"));
        };
        let xrl = args.next.counted()?;
        Ok((xrl, Self { start: args.next, count, ..args }))
    }

    #[inline]
    pub fn take<T: Decode<'a>>(&mut self, name: &str) -> Result<T, ParseError> {
        self.taken += 1;
        let mut reader = self.next;
        let kind = match reader.head() {
            Ok((found, kind)) if found == name.as_bytes() && fits::<T>(kind) => kind,
            _ => {
                let kind;
                (kind, reader) = self.search(name, T::KIND)?;
                kind
            }
        };
        let value = T::decode(kind, &mut reader)?;
        self.next = reader;
        Ok(value)
    }

    #[cold]
    fn search(&self, name: &str, wanted: Option<Kind>) -> Result<(Kind, Reader<'a>), ParseError> {
        let mut reader = self.start;
        for _ in 0..self.count {
            let (found, kind) = reader.head()?;
            if found == name.as_bytes() && wanted.is_none_or(|wanted| wanted == kind) {
                return Ok((kind, reader));
            }
            reader.skip(kind)?;
        }
        Err(missing(name, wanted.unwrap_or(Kind::List)))
    }

    /// Fails if there are arguments that nobody took.
    #[inline]
    pub fn finish(&self) -> Result<(), ParseError> {
        if self.taken == self.count {
            return Ok(());
        }
        Err(ParseError::new(format_args!("expected {} arguments, got {}", self.taken, self.count)))
    }

    /// Reads every argument, whatever its name and type.
    pub fn take_all(&mut self) -> Result<Args, ParseError> {
        let mut reader = self.start;
        let atoms = (0..self.count).map(|_| reader.atom()).collect::<Result<_, _>>()?;
        if !reader.rest.is_empty() {
            return Err(ParseError::new("there are bytes after the last atom"));
        }
        self.taken = self.count;
        Ok(Args(atoms))
    }
}

#[inline]
fn fits<'a, T: Decode<'a>>(kind: Kind) -> bool {
    T::KIND.is_none_or(|wanted| wanted == kind)
}

/// Appends an argument list to a frame.
pub struct ArgWriter<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    count: u32,
}

impl<'a> ArgWriter<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        let start = out.len();
        out.extend_from_slice(NO_ARGS);
        Self { out, start, count: 0 }
    }

    #[inline]
    pub fn put(&mut self, name: &str, value: &(impl Encode + ?Sized)) {
        put_atom(self.out, name, value);
        self.count += 1;
    }

    pub fn put_all(&mut self, args: &Args) {
        for atom in &args.0 {
            self.put(&atom.name, &atom.value);
        }
    }

    /// Appends the atoms of a list that an `ArgWriter` wrote earlier.
    pub(crate) fn put_written(&mut self, list: &[u8]) {
        if let Ok(args) = ArgReader::new(list) {
            self.out.extend_from_slice(args.start.rest);
            self.count += wire_length(args.count);
        }
    }
}

impl Drop for ArgWriter<'_> {
    #[inline]
    fn drop(&mut self) {
        self.out[self.start + 1..self.start + 4].copy_from_slice(&self.count.to_be_bytes()[1..]);
    }
}

#[inline]
fn put_atom(out: &mut Vec<u8>, name: &str, value: &(impl Encode + ?Sized)) {
    let header = HAS_DATA | value.kind() as u8;
    match u16::try_from(name.len()) {
        Ok(length @ 1..) => {
            let [high, low] = length.to_be_bytes();
            out.extend_from_slice(&[header | HAS_NAME, high, low]);
            out.extend_from_slice(name.as_bytes());
        }
        _ => out.push(header),
    }
    value.encode(out);
}

/// A length that does not fit makes a frame over the limit, which is never sent.
#[inline]
pub(crate) fn wire_length(length: usize) -> u32 {
    u32::try_from(length).unwrap_or(u32::MAX)
}

#[inline]
fn put_counted(out: &mut Vec<u8>, bytes: &[u8]) {
    wire_length(bytes.len()).encode(out);
    out.extend_from_slice(bytes);
}

macro_rules! encode {
    ($($type:ty: $kind:ident, |$value:ident, $out:ident| $body:expr;)*) => {$(
        impl Encode for $type {
            #[inline]
            fn kind(&self) -> Kind {
                Kind::$kind
            }

            #[inline]
            fn encode(&self, $out: &mut Vec<u8>) {
                let $value = self;
                $body;
            }
        }
    )*};
}

encode! {
    i32: I32, |value, out| out.extend_from_slice(&value.to_be_bytes());
    u32: U32, |value, out| out.extend_from_slice(&value.to_be_bytes());
    i64: I64, |value, out| out.extend_from_slice(&value.to_be_bytes());
    u64: U64, |value, out| out.extend_from_slice(&value.to_be_bytes());
    f64: Fp64, |value, out| out.extend_from_slice(&value.to_be_bytes());
    bool: Bool, |value, out| out.push(u8::from(*value));
    Ipv4Addr: Ipv4, |value, out| out.extend_from_slice(&value.octets());
    Ipv6Addr: Ipv6, |value, out| out.extend_from_slice(&value.octets());
    Ipv4Net: Ipv4Net, |net, out| { net.network().encode(out); out.push(net.prefix_len()) };
    Ipv6Net: Ipv6Net, |net, out| { net.network().encode(out); out.push(net.prefix_len()) };
    Mac: Mac, |value, out| value.to_wire().encode(out);
    str: Txt, |value, out| put_counted(out, value.as_bytes());
    String: Txt, |value, out| put_counted(out, value.as_bytes());
    [u8]: Binary, |value, out| put_counted(out, value);
    Vec<u8>: Binary, |value, out| put_counted(out, value);
}

macro_rules! decode {
    ($life:lifetime; $($type:ty: $kind:ident, |$reader:ident| $body:expr;)*) => {$(
        impl<$life> Decode<$life> for $type {
            const KIND: Option<Kind> = Some(Kind::$kind);

            #[inline]
            fn decode(_: Kind, $reader: &mut Reader<$life>) -> Result<Self, ParseError> {
                $body
            }
        }
    )*};
}

decode! { 'a;
    i32: I32, |reader| reader.array().map(Self::from_be_bytes);
    u32: U32, |reader| reader.array().map(Self::from_be_bytes);
    i64: I64, |reader| reader.array().map(Self::from_be_bytes);
    u64: U64, |reader| reader.array().map(Self::from_be_bytes);
    f64: Fp64, |reader| reader.array().map(Self::from_be_bytes);
    bool: Bool, |reader| reader.array().map(|[byte]| byte != 0);
    Ipv4Addr: Ipv4, |reader| reader.array::<4>().map(Self::from);
    Ipv6Addr: Ipv6, |reader| reader.array::<16>().map(Self::from);
    Ipv4Net: Ipv4Net, |reader| Self::new(reader.array::<4>()?.into(), reader.array::<1>()?[0])
        .map(|net| net.trunc()).map_err(ParseError::new);
    Ipv6Net: Ipv6Net, |reader| Self::new(reader.array::<16>()?.into(), reader.array::<1>()?[0])
        .map(|net| net.trunc()).map_err(ParseError::new);
    Mac: Mac, |reader| <&str>::decode(Kind::Txt, reader)?.parse();
    &'a str: Txt, |reader| str::from_utf8(reader.counted()?)
        .map_err(|_| ParseError::new("a txt atom is not UTF-8"));
    String: Txt, |reader| <&str>::decode(Kind::Txt, reader).map(Self::from);
    &'a [u8]: Binary, |reader| reader.counted();
    Vec<u8>: Binary, |reader| reader.counted().map(Self::from);
}

impl<T: Encode + ?Sized> Encode for &T {
    #[inline]
    fn kind(&self) -> Kind {
        T::kind(self)
    }

    #[inline]
    fn encode(&self, out: &mut Vec<u8>) {
        T::encode(self, out);
    }
}

impl<T: Encode> Encode for [T] {
    fn kind(&self) -> Kind {
        Kind::List
    }

    fn encode(&self, out: &mut Vec<u8>) {
        wire_length(self.len()).encode(out);
        for element in self {
            put_atom(out, "", element);
        }
    }
}

impl<T: Encode> Encode for Vec<T> {
    fn kind(&self) -> Kind {
        Kind::List
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.as_slice().encode(out);
    }
}

impl<'a, T: Decode<'a>> Decode<'a> for Vec<T> {
    const KIND: Option<Kind> = Some(Kind::List);

    fn decode(_: Kind, reader: &mut Reader<'a>) -> Result<Self, ParseError> {
        reader.list(|reader| match reader.head()? {
            (_, kind) if fits::<T>(kind) => T::decode(kind, reader),
            (_, kind) => Err(ParseError::new(format_args!("a list holds an unexpected {kind}"))),
        })
    }
}

impl Encode for Value {
    fn kind(&self) -> Kind {
        Value::kind(self)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::I32(value) => value.encode(out),
            Self::U32(value) => value.encode(out),
            Self::I64(value) => value.encode(out),
            Self::U64(value) => value.encode(out),
            Self::Fp64(value) => value.encode(out),
            Self::Ipv4(value) => value.encode(out),
            Self::Ipv6(value) => value.encode(out),
            Self::Ipv4Net(value) => value.encode(out),
            Self::Ipv6Net(value) => value.encode(out),
            Self::Mac(value) => value.encode(out),
            Self::Bool(value) => value.encode(out),
            Self::Txt(value) => value.encode(out),
            Self::Binary(value) => value.encode(out),
            Self::List(atoms) => {
                wire_length(atoms.len()).encode(out);
                for atom in atoms {
                    put_atom(out, &atom.name, &atom.value);
                }
            }
        }
    }
}

impl<'a> Decode<'a> for Value {
    const KIND: Option<Kind> = None;

    fn decode(kind: Kind, reader: &mut Reader<'a>) -> Result<Self, ParseError> {
        match kind {
            Kind::I32 => Decode::decode(kind, reader).map(Self::I32),
            Kind::U32 => Decode::decode(kind, reader).map(Self::U32),
            Kind::I64 => Decode::decode(kind, reader).map(Self::I64),
            Kind::U64 => Decode::decode(kind, reader).map(Self::U64),
            Kind::Fp64 => Decode::decode(kind, reader).map(Self::Fp64),
            Kind::Ipv4 => Decode::decode(kind, reader).map(Self::Ipv4),
            Kind::Ipv6 => Decode::decode(kind, reader).map(Self::Ipv6),
            Kind::Ipv4Net => Decode::decode(kind, reader).map(Self::Ipv4Net),
            Kind::Ipv6Net => Decode::decode(kind, reader).map(Self::Ipv6Net),
            Kind::Mac => Decode::decode(kind, reader).map(Self::Mac),
            Kind::Bool => Decode::decode(kind, reader).map(Self::Bool),
            Kind::Txt => Decode::decode(kind, reader).map(Self::Txt),
            Kind::Binary => Decode::decode(kind, reader).map(Self::Binary),
            Kind::List => reader.list(Reader::atom).map(Self::List),
        }
    }
}

impl Args {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ParseError> {
        ArgReader::new(bytes)?.take_all()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        ArgWriter::new(&mut bytes).put_all(self);
        bytes
    }
}
