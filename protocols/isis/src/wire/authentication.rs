//! The authentication TLV: a password, HMAC-MD5 (RFC 5304) or HMAC-SHA (RFC 5310).

use std::ops::Range;
use std::time::SystemTime;

use kit::drops::PacketError;
use kit::keys::{Algorithm, Authentication, Key, is_same};

use super::pdu::{LSP_CHECKSUM, LSP_LIFETIME};
use super::tlv::{self, AUTHENTICATION};
use super::{Header, Pdu};

const CLEARTEXT: u8 = 1;
const GENERIC_CRYPTOGRAPHIC: u8 = 3;
const HMAC_MD5: u8 = 54;

/// What comes before the digest in the TLV's value.
fn preamble(id: u16, key: &Key) -> Vec<u8> {
    let [high, low] = id.to_be_bytes();
    if key.algorithm == Algorithm::Md5 {
        vec![HMAC_MD5]
    } else {
        vec![GENERIC_CRYPTOGRAPHIC, high, low]
    }
}

/// The TLV that a PDU is sent with, with zeros for its digest. It is empty without authentication.
pub(crate) fn blank_tlv(keys: &Authentication, now: SystemTime) -> Vec<u8> {
    let value = match (keys.password(), keys.sending(now)) {
        (Some(password), _) => [&[CLEARTEXT], password.as_bytes()].concat(),
        (None, Some((id, key))) => [preamble(id, key), vec![0; key.algorithm.length()]].concat(),
        (None, None) => return Vec::new(),
    };
    [vec![AUTHENTICATION, value.len().try_into().unwrap_or(u8::MAX)], value].concat()
}

/// The digest of a PDU, which has its place at `field`.
fn digest(header: &Header, pdu: &[u8], field: Range<usize>, key: &Key) -> Vec<u8> {
    let mut covered = pdu.to_vec();
    if matches!(header, Header::Lsp { .. }) {
        covered[LSP_LIFETIME].fill(0);
        covered[LSP_CHECKSUM].fill(0);
    }
    let filler =
        if key.algorithm == Algorithm::Md5 { vec![0; field.len()] } else { key.algorithm.apad() };
    covered.splice(field, filler);
    key.algorithm.hmac(key.password.as_bytes(), &[&covered])
}

/// Writes a whole PDU, with its authentication before its other TLVs and with any checksum.
pub(crate) fn seal(
    header: &Header,
    tlvs: &[u8],
    keys: &Authentication,
    now: SystemTime,
) -> Vec<u8> {
    let blank = blank_tlv(keys, now);
    let mut pdu = header.encode(&[&blank, tlvs].concat());
    if let Some((_, key)) = keys.sending(now) {
        let end = header.length() + blank.len();
        let field = end - key.algorithm.length()..end;
        pdu.splice(field.clone(), digest(header, &pdu, field, key));
    }
    if matches!(header, Header::Lsp { .. }) {
        Pdu::set_checksum(&mut pdu);
    }
    pdu
}

/// A PDU with authentication is accepted where we have none, which lets a network introduce it.
pub(crate) fn verify(pdu: &Pdu, keys: &Authentication, now: SystemTime) -> Result<(), PacketError> {
    if keys.password().is_none() && !keys.has_keys() {
        return Ok(());
    }
    let mut rest = &pdu.bytes[pdu.header.length()..];
    let found =
        std::iter::from_fn(|| tlv::next(&mut rest).ok()).find(|&(code, _)| code == AUTHENTICATION);
    let (_, value) =
        found.ok_or_else(|| PacketError::authentication("it has no password or key"))?;
    let end = pdu.bytes.len() - rest.len();

    let has_password = keys
        .password()
        .is_some_and(|ours| is_same(value, &[&[CLEARTEXT], ours.as_bytes()].concat()));
    let has_key = keys.accepted(now).any(|(id, key)| {
        let theirs = value.strip_prefix(&*preamble(id, key));
        theirs.is_some_and(|theirs| {
            is_same(theirs, &digest(&pdu.header, &pdu.bytes, end - theirs.len()..end, key))
        })
    });
    (has_password || has_key)
        .then_some(())
        .ok_or_else(|| PacketError::authentication("its password or key is not ours"))
}
