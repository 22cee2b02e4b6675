//! RIP's simple passwords (RFC 2453, section 4.1) and digests (RFC 4822).

use std::time::SystemTime;

use bytes::{Buf, BufMut};
use kit::drops::{PacketError, take};
use kit::keys::{Authentication, is_same};

use crate::packet::{ENTRY_LENGTH, HEADER_LENGTH};

pub(crate) const PASSWORD_LENGTH: usize = 16;
/// The first entry begins with one of these if the message is authenticated.
const SIMPLE: [u8; 4] = [0xff, 0xff, 0, 2];
const CRYPTOGRAPHIC: [u8; 4] = [0xff, 0xff, 0, 3];
/// This stands between the last entry and the digest.
const TRAILER: [u8; 4] = [0xff, 0xff, 0, 1];

/// The bytes that authentication adds to a message.
pub(crate) fn overhead(keys: &Authentication, now: SystemTime) -> usize {
    match keys.sending(now) {
        Some((_, key)) => ENTRY_LENGTH + TRAILER.len() + key.algorithm.length(),
        None if keys.password().is_some() => ENTRY_LENGTH,
        None => 0,
    }
}

pub(crate) fn add(message: Vec<u8>, keys: &Authentication, now: SystemTime) -> Vec<u8> {
    let (header, entries) = message.split_at(HEADER_LENGTH);
    if let Some(password) = keys.password() {
        return [header, &SIMPLE, &password.padded::<PASSWORD_LENGTH>(), entries].concat();
    }
    let Some((id, key)) = keys.sending(now) else { return message };

    let mut packet = [header, &CRYPTOGRAPHIC].concat();
    packet.put_u16((message.len() + ENTRY_LENGTH).try_into().unwrap_or(u16::MAX));
    packet.put_u8(id.try_into().unwrap_or(u8::MAX));
    packet.put_u8(key.algorithm.length().try_into().unwrap_or(u8::MAX));
    // The time of day never decreases, even across a restart.
    let seconds = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    packet.put_u32(seconds.try_into().unwrap_or(u32::MAX));
    packet.put_u64(0);
    packet.extend([entries, &TRAILER].concat());
    packet.extend(key.trailer(&packet));
    packet
}

/// Verifies a packet. Returns it without its authentication, and its sequence number if it has one.
pub(crate) fn remove(
    packet: &[u8],
    keys: &Authentication,
    now: SystemTime,
) -> Result<(Vec<u8>, Option<u32>), PacketError> {
    let mut rest = packet;
    let header = take(&mut rest, HEADER_LENGTH)?;
    if let Some(mut rest) = rest.strip_prefix(&SIMPLE) {
        let (theirs, ours) = (take(&mut rest, PASSWORD_LENGTH)?, keys.password());
        if !ours.is_some_and(|ours| is_same(theirs, &ours.padded::<PASSWORD_LENGTH>())) {
            return Err(PacketError::authentication("its simple password is not ours"));
        }
        return Ok(([header, rest].concat(), None));
    }
    let Some(mut rest) = rest.strip_prefix(&CRYPTOGRAPHIC) else {
        if keys.password().is_some() || keys.has_keys() {
            return Err(PacketError::authentication("it has no password or key"));
        }
        return Ok((packet.to_vec(), None));
    };

    // Routers disagree on whether the digest's length includes the trailer, so it is not read.
    let (length, id, _) =
        (usize::from(rest.try_get_u16()?), rest.try_get_u8()?, rest.try_get_u8()?);
    let sequence = rest.try_get_u32()?;
    let key = keys.receiving(id.into(), now);
    let key = key
        .ok_or_else(|| PacketError::authentication(format_args!("we have no current key {id}")))?;
    let (covered, digest) =
        packet.split_at_checked(length + TRAILER.len()).ok_or_else(PacketError::truncated)?;
    if !is_same(digest, &key.trailer(covered)) {
        return Err(PacketError::authentication(format_args!("its key {id} is not ours")));
    }
    let entries =
        packet.get(HEADER_LENGTH + ENTRY_LENGTH..length).ok_or_else(PacketError::truncated)?;
    Ok(([header, entries].concat(), Some(sequence)))
}
