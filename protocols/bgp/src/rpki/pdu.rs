//! The PDUs of the RPKI to Router protocol (RFC 8210, section 5), in its versions 0 and 1.

use std::net::IpAddr;
use std::time::Duration;

use bytes::{Buf, BufMut};
use ipnet::IpNet;
use kit::drops::{PacketError, take_array};
use policy_eval::{AsNumber, Roa};

const HEADER_LENGTH: usize = 8;
/// No PDU but an error report comes near this.
const MAX_LENGTH: usize = 1 << 16;

/// How often to ask, how long to wait after a failure, and how long the data lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Intervals {
    pub refresh: Duration,
    pub retry: Duration,
    pub expire: Duration,
}

impl Default for Intervals {
    fn default() -> Self {
        Self {
            refresh: Duration::from_hours(1),
            retry: Duration::from_mins(10),
            expire: Duration::from_hours(2),
        }
    }
}

/// What a cache sends.
#[derive(Debug, PartialEq, Eq)]
pub enum Pdu {
    SerialNotify,
    CacheResponse {
        session: u16,
    },
    Prefix {
        roa: Roa,
        is_announced: bool,
    },
    EndOfData {
        session: u16,
        serial: u32,
        intervals: Intervals,
    },
    CacheReset,
    /// This is for signed paths, which we do not validate.
    RouterKey,
    ErrorReport {
        code: u16,
    },
}

fn prefix<const N: usize>(mut body: &[u8]) -> Result<Pdu, PacketError>
where
    IpAddr: From<[u8; N]>,
{
    let [flags, length, max_length, _] = take_array(&mut body)?;
    let network = IpNet::new(take_array::<N>(&mut body)?.into(), length)
        .map_err(PacketError::malformed)?
        .trunc();
    if !(length..=network.max_prefix_len()).contains(&max_length) {
        return Err(PacketError::malformed(format_args!(
            "{network} has a maximum length of {max_length}"
        )));
    }
    Ok(Pdu::Prefix {
        roa: Roa { network, max_length, origin: AsNumber(body.try_get_u32()?) },
        is_announced: flags & 1 != 0,
    })
}

impl Pdu {
    /// Takes a PDU and its version off the front, if the whole of one has arrived.
    pub fn take(input: &mut &[u8]) -> Result<Option<(u8, Self)>, PacketError> {
        let Some(mut header) = input.get(..HEADER_LENGTH) else { return Ok(None) };
        let (version, kind, field, length) =
            (header.get_u8(), header.get_u8(), header.get_u16(), header.get_u32() as usize);
        if !(HEADER_LENGTH..=MAX_LENGTH).contains(&length) {
            return Err(PacketError::malformed(format_args!("a PDU has a length of {length}")));
        }
        let Some(mut body) = input.split_off(..length).map(|whole| &whole[HEADER_LENGTH..]) else {
            return Ok(None);
        };

        let pdu = match kind {
            0 => Self::SerialNotify,
            3 => Self::CacheResponse { session: field },
            4 => prefix::<4>(body)?,
            6 => prefix::<16>(body)?,
            7 => {
                let (serial, mut intervals) = (body.try_get_u32()?, Intervals::default());
                if version > 0 {
                    // The bounds are those of section 6.
                    let mut seconds = |low, high| {
                        body.try_get_u32()
                            .map(|one| Duration::from_secs(one.clamp(low, high).into()))
                    };
                    intervals = Intervals {
                        refresh: seconds(1, 86_400)?,
                        retry: seconds(1, 7200)?,
                        expire: seconds(600, 172_800)?,
                    };
                }
                Self::EndOfData { session: field, serial, intervals }
            }
            8 => Self::CacheReset,
            9 => Self::RouterKey,
            10 => Self::ErrorReport { code: field },
            other => {
                return Err(PacketError::malformed(format_args!("a PDU has the type {other}")));
            }
        };
        Ok(Some((version, pdu)))
    }
}

/// A Serial Query for what has changed since a session's serial number, or else a Reset Query.
pub(super) fn query(version: u8, since: Option<(u16, u32)>) -> Vec<u8> {
    let Some((session, serial)) = since else { return vec![version, 2, 0, 0, 0, 0, 0, 8] };
    let mut bytes = vec![version, 1];
    bytes.put_u16(session);
    bytes.put_u32(12);
    bytes.put_u32(serial);
    bytes
}
