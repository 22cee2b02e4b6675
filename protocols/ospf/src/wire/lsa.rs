//! An LSA as it is stored and flooded, and its header.

use std::cmp::Ordering;
use std::rc::Rc;

use bytes::{Buf, BufMut};
use kit::drops::{PacketError, take};
use kit::{Version, checksum};

use super::{Body, LinkStateId, Options, RouterId};

/// The age in seconds at which an LSA is removed.
pub const MAX_AGE: u16 = 3600;
/// Two instances whose ages differ by more than this are not the same.
const MAX_AGE_DIFF: u16 = 900;
/// This bit of the age belongs to demand circuits (RFC 1793), which we do not offer.
const DO_NOT_AGE: u16 = 0x8000;
/// The checksum covers all but the age.
const AGE_LENGTH: usize = 2;
const CHECKSUM_OFFSET: usize = 16;
/// The first byte of the Link State ID of a version 2 grace-LSA.
const OPAQUE_TYPE_GRACE: u8 = 3;

/// An LS type as it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LsType(pub u16);

/// What an LSA says, whatever number its version gives to that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Router,
    Network,
    /// Version 2 calls this a type 3 summary-LSA.
    InterAreaPrefix,
    /// Version 2 calls this a type 4 summary-LSA.
    InterAreaRouter,
    External,
    Nssa,
    Link,
    IntraAreaPrefix,
    Grace,
}

impl Function {
    /// The version 3 types. Those of version 2 are all below 12, and it has no use for the last three.
    const VERSION_3: [(Self, u16); 9] = [
        (Self::Router, 0x2001),
        (Self::Network, 0x2002),
        (Self::InterAreaPrefix, 0x2003),
        (Self::InterAreaRouter, 0x2004),
        (Self::External, 0x4005),
        (Self::Nssa, 0x2007),
        (Self::Link, 0x0008),
        (Self::IntraAreaPrefix, 0x2009),
        (Self::Grace, 0x000b),
    ];

    pub fn ls_type(self, version: Version) -> LsType {
        let number = Self::VERSION_3[self as usize].1;
        LsType(match (version, self) {
            (Version::V4, Self::Grace) => 9,
            (Version::V4, Self::Link | Self::IntraAreaPrefix) => 0,
            (Version::V4, _) => number & 0xff,
            (Version::V6, _) => number,
        })
    }
}

/// What tells one LSA from another within a flooding scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LsaId {
    pub ls_type: LsType,
    pub router: RouterId,
    pub id: LinkStateId,
}

impl LsaId {
    /// The Link State ID of a version 2 grace-LSA.
    pub const GRACE: LinkStateId = LinkStateId(u32::from_be_bytes([OPAQUE_TYPE_GRACE, 0, 0, 0]));

    /// An opaque or unknown LSA has no function.
    pub fn function(self, version: Version) -> Option<Function> {
        let mut functions = Function::VERSION_3.into_iter().map(|(function, _)| function);
        let found = functions.find(|function| function.ls_type(version) == self.ls_type)?;
        match (version, found) {
            (Version::V4, Function::Link | Function::IntraAreaPrefix) => None,
            (Version::V4, Function::Grace) if self.id.0.to_be_bytes()[0] != OPAQUE_TYPE_GRACE => {
                None
            }
            _ => Some(found),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SequenceNumber(pub i32);

impl SequenceNumber {
    pub const INITIAL: Self = Self(i32::MIN + 1);
    pub const MAX: Self = Self(i32::MAX);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LsaHeader {
    pub age: u16,
    /// Only version 2 has options here.
    pub options: u8,
    pub id: LsaId,
    pub sequence: SequenceNumber,
    pub checksum: u16,
    pub length: u16,
}

impl LsaHeader {
    pub const LENGTH: usize = 20;

    fn from_bytes(mut bytes: &[u8], version: Version) -> Self {
        let age = (bytes.get_u16() & !DO_NOT_AGE).min(MAX_AGE);
        let (options, ls_type) = match version {
            Version::V4 => (bytes.get_u8(), bytes.get_u8().into()),
            Version::V6 => (0, bytes.get_u16()),
        };
        let (id, router) = (LinkStateId(bytes.get_u32()), RouterId(bytes.get_u32()));
        let id = LsaId { ls_type: LsType(ls_type), router, id };
        let sequence = SequenceNumber(bytes.get_i32());
        Self { age, options, id, sequence, checksum: bytes.get_u16(), length: bytes.get_u16() }
    }

    pub(super) fn decode(bytes: &mut &[u8], version: Version) -> Result<Self, PacketError> {
        Ok(Self::from_bytes(take(bytes, Self::LENGTH)?, version))
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.put_u16(self.age);
        bytes.put_u16(u16::from(self.options) << 8 | self.id.ls_type.0);
        bytes.put_u32(self.id.id.0);
        bytes.put_u32(self.id.router.0);
        bytes.put_i32(self.sequence.0);
        bytes.put_u16(self.checksum);
        bytes.put_u16(self.length);
    }

    pub fn is_max_age(&self) -> bool {
        self.age >= MAX_AGE
    }

    /// Which of two instances of an LSA is the more recent (section 13.1).
    pub fn recency(&self, other: &Self) -> Ordering {
        let rank = |header: &Self| (header.sequence, header.checksum, header.is_max_age());
        let by_age = other.age.cmp(&self.age);
        let differs_in_age = self.age.abs_diff(other.age) > MAX_AGE_DIFF;
        rank(self).cmp(&rank(other)).then(if differs_in_age { by_age } else { Ordering::Equal })
    }
}

/// One instance of an LSA. Copies share its bytes, and each has an age of its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lsa {
    /// These are at least a header.
    bytes: Rc<[u8]>,
    version: Version,
    pub age: u16,
}

impl Lsa {
    /// Makes an instance of age 0. `options` are for a version 2 header.
    pub fn new(
        version: Version,
        id: LsaId,
        sequence: SequenceNumber,
        options: u8,
        body: &[u8],
    ) -> Self {
        let length = (LsaHeader::LENGTH + body.len()).try_into().unwrap_or(u16::MAX);
        let mut bytes = Vec::with_capacity(length.into());
        LsaHeader { age: 0, options, id, sequence, checksum: 0, length }.encode(&mut bytes);
        bytes.extend(body);
        checksum::set_fletcher(&mut bytes[AGE_LENGTH..], CHECKSUM_OFFSET - AGE_LENGTH);
        Self { bytes: bytes.into(), version, age: 0 }
    }

    pub(super) fn decode(bytes: &mut &[u8], version: Version) -> Result<Self, PacketError> {
        let header = LsaHeader::decode(&mut &**bytes, version)?;
        if usize::from(header.length) < LsaHeader::LENGTH {
            return Err(PacketError::malformed("an LSA is shorter than its header"));
        }
        Ok(Self { bytes: take(bytes, header.length.into())?.into(), version, age: header.age })
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.put_u16(self.age);
        bytes.extend(&self.bytes[AGE_LENGTH..]);
    }

    /// Checks the checksum and the sequence number, and the body if we know its function.
    pub fn validate(&self) -> Result<(), PacketError> {
        if !checksum::is_fletcher_valid(&self.bytes[AGE_LENGTH..]) {
            return Err(PacketError::new("checksum", "an LSA's checksum is wrong"));
        }
        if self.header().sequence < SequenceNumber::INITIAL {
            return Err(PacketError::malformed("an LSA has the reserved sequence number"));
        }
        // A router may leave out the body of an LSA that it flushes.
        if self.age >= MAX_AGE { Ok(()) } else { self.decode_body().map(drop) }
    }

    pub fn header(&self) -> LsaHeader {
        LsaHeader { age: self.age, ..LsaHeader::from_bytes(&self.bytes, self.version) }
    }

    /// A copy with another age, up to `MaxAge`.
    #[must_use]
    pub fn aged(&self, age: u16) -> Self {
        Self { age: age.min(MAX_AGE), ..self.clone() }
    }

    pub fn length(&self) -> usize {
        self.bytes.len()
    }

    /// The header's options and the bytes of the body, which are all that routes depend on.
    pub fn contents(&self) -> (u8, &[u8]) {
        (self.header().options, &self.bytes[LsaHeader::LENGTH..])
    }

    fn decode_body(&self) -> Result<Option<Body>, PacketError> {
        let (id, (options, body)) = (self.header().id, self.contents());
        let options = Options::from_bits_retain(options.into());
        id.function(self.version)
            .map(|function| Body::decode(body, self.version, function, id.id, options))
            .transpose()
    }

    /// The body, if we know its function.
    pub fn body(&self) -> Option<Body> {
        self.decode_body().ok().flatten()
    }
}
