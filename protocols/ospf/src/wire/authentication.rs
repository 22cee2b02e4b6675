//! The checksum and authentication of a packet: appendix D and RFC 5709 for version 2, and the
//! trailer of RFC 7166 for version 3.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::Range;
use std::time::SystemTime;

use bytes::{Buf, BufMut};
use kit::drops::{PacketError, take};
use kit::keys::{Authentication, Key, Password, is_same};
use kit::{Version, checksum};

use super::{Options, PROTOCOL};

pub(crate) const PASSWORD_LENGTH: usize = 8;
const CHECKSUM: Range<usize> = 12..14;
const AU_TYPE: usize = 15;
const AUTHENTICATION: Range<usize> = 16..24;
const AU_TYPE_NAMES: [&str; 3] = ["none", "a simple password", "a key"];
const TRAILER_TYPE_HMAC: u16 = 1;
const TRAILER_HEADER_LENGTH: usize = 16;
/// RFC 7166 appends this to the key, so that a digest of another protocol does not fit.
const CRYPTOGRAPHIC_PROTOCOL_ID: [u8; 2] = [0, 1];

/// All that a packet's checksum and authentication depend on, besides its bytes.
pub(crate) struct Envelope<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub keys: &'a Authentication,
    pub now: SystemTime,
}

/// The bytes that follow a packet.
pub(crate) fn overhead(keys: &Authentication, version: Version, now: SystemTime) -> usize {
    keys.sending(now)
        .map_or(0, |(_, key)| key.algorithm.length() + [0, TRAILER_HEADER_LENGTH][version])
}

fn checksum_v2(packet: &[u8]) -> u16 {
    checksum::internet(&[&packet[..AUTHENTICATION.start], &packet[AUTHENTICATION.end..]])
}

fn expect_checksum(sum: u16) -> Result<Option<u64>, PacketError> {
    (sum == 0).then_some(None).ok_or_else(|| PacketError::new("checksum", "its checksum is wrong"))
}

fn digest_v3(key: &Key, source: Ipv6Addr, covered: &[u8]) -> Vec<u8> {
    let mut apad = key.algorithm.apad();
    apad[..16].copy_from_slice(&source.octets());
    key.algorithm
        .hmac(&[key.password.as_bytes(), &CRYPTOGRAPHIC_PROTOCOL_ID].concat(), &[covered, &apad])
}

/// The length of the link-local signalling (RFC 5613) between a version 3 packet and its trailer.
fn signalling_length(packet: &[u8], after: &[u8]) -> Option<usize> {
    let mut options = match packet[1] {
        1 => packet.get(20..)?,
        2 => packet.get(16..)?,
        _ => return None,
    };
    let is_present = Options::from_bits_retain(options.try_get_u32().ok()?).contains(Options::L);
    Some(usize::from(after.get(2..).filter(|_| is_present)?.try_get_u16().ok()?) * 4)
}

impl Envelope<'_> {
    fn au_type(&self) -> u8 {
        if self.keys.has_keys() { 2 } else { self.keys.password().is_some().into() }
    }

    fn expect_au_type(&self, theirs: u8) -> Result<(), PacketError> {
        let name = |au_type: u8| AU_TYPE_NAMES.get(usize::from(au_type)).unwrap_or(&"unknown");
        PacketError::expect_same("authentication", name(theirs), name(self.au_type()))
    }

    /// Completes a packet. `microseconds` is the time since 1970, and has to grow with each packet.
    /// Since it is the sequence number, that also grows across a restart.
    pub(crate) fn seal(&self, packet: &mut Vec<u8>, microseconds: u64) {
        match (self.source, self.keys.sending(self.now)) {
            (IpAddr::V4(_), Some((id, key))) => {
                let mut field =
                    vec![0, 0, id.to_be_bytes()[1], key.algorithm.length().try_into().unwrap_or(0)];
                field.put_u32((microseconds / 1_000_000).try_into().unwrap_or(u32::MAX));
                packet[AU_TYPE] = self.au_type();
                packet[AUTHENTICATION].copy_from_slice(&field);
                packet.extend(key.trailer(packet));
            }
            (IpAddr::V4(_), None) => {
                packet[AU_TYPE] = self.au_type();
                let password = self.keys.password().map(Password::padded::<PASSWORD_LENGTH>);
                packet[AUTHENTICATION].copy_from_slice(&password.unwrap_or_default());
                let sum = checksum_v2(packet);
                packet[CHECKSUM].copy_from_slice(&sum.to_be_bytes());
            }
            (IpAddr::V6(source), Some((id, key))) => {
                packet.put_u16(TRAILER_TYPE_HMAC);
                packet.put_u16(
                    (TRAILER_HEADER_LENGTH + key.algorithm.length()).try_into().unwrap_or(0),
                );
                packet.put_u32(id.into());
                packet.put_u64(microseconds);
                packet.extend(digest_v3(key, source, packet));
            }
            (IpAddr::V6(_), None) => {
                let sum =
                    checksum::with_pseudo_header(self.source, self.destination, PROTOCOL, packet);
                packet[CHECKSUM].copy_from_slice(&sum.to_be_bytes());
            }
        }
    }

    /// Verifies a datagram whose first `length` bytes are a packet with a whole header. Returns its
    /// cryptographic sequence number, if it has one.
    pub(crate) fn verify(
        &self,
        datagram: &[u8],
        length: usize,
    ) -> Result<Option<u64>, PacketError> {
        let (packet, mut after) = datagram.split_at(length);
        let IpAddr::V6(source) = self.source else { return self.verify_v2(packet, after) };

        let signalling = signalling_length(packet, after).unwrap_or(0);
        take(&mut after, signalling)?;
        self.expect_au_type(if after.is_empty() { 0 } else { 2 })?;
        if after.is_empty() {
            // With link-local signalling, routers disagree on what the checksum covers.
            let sum = |bytes| {
                checksum::with_pseudo_header(self.source, self.destination, PROTOCOL, bytes)
            };
            return expect_checksum(sum(datagram)).or_else(|_| expect_checksum(sum(packet)));
        }
        take(&mut after, 6)?;
        let (id, sequence) = (after.try_get_u16()?, after.try_get_u64()?);
        let covered = &datagram[..datagram.len() - after.len()];
        self.expect_digest(id, after, |key| digest_v3(key, source, covered))
            .map(|()| Some(sequence))
    }

    fn verify_v2(&self, packet: &[u8], mut after: &[u8]) -> Result<Option<u64>, PacketError> {
        self.expect_au_type(packet[AU_TYPE])?;
        let mut field = &packet[AUTHENTICATION];
        if self.keys.has_keys() {
            let ([_, _, id, length], sequence) = (field.get_u32().to_be_bytes(), field.get_u32());
            self.expect_digest(id.into(), take(&mut after, length.into())?, |key| {
                key.trailer(packet)
            })?;
            return Ok(Some(sequence.into()));
        }
        if self
            .keys
            .password()
            .is_some_and(|ours| !is_same(field, &ours.padded::<PASSWORD_LENGTH>()))
        {
            return Err(PacketError::authentication("its simple password is not ours"));
        }
        expect_checksum(checksum_v2(packet))
    }

    fn expect_digest(
        &self,
        id: u16,
        theirs: &[u8],
        ours: impl Fn(&Key) -> Vec<u8>,
    ) -> Result<(), PacketError> {
        match self.keys.receiving(id, self.now) {
            Some(key) if is_same(theirs, &ours(key)) => Ok(()),
            Some(_) => Err(PacketError::authentication(format_args!("its key {id} is not ours"))),
            None => Err(PacketError::authentication(format_args!("we have no current key {id}"))),
        }
    }
}
