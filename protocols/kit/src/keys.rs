//! The keys that authenticate a protocol's packets, and their digests.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, SystemTime};

use hmac::digest::core_api::BlockSizeUser;
use hmac::{Mac, SimpleHmac};
use md5::{Digest, Md5};
use serde::{Deserialize, Deserializer, de};
use sha1::Sha1;
use sha2::{Sha256, Sha384, Sha512};
use subtle::ConstantTimeEq;

/// The word that RFC 4822 and its successors repeat in the place of a digest while computing it.
const APAD: [u8; 4] = [0x87, 0x8f, 0xe1, 0xf3];
/// The length of a keyed MD5 secret.
const MD5_LENGTH: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub enum Algorithm {
    /// Keyed MD5 in RIP and OSPF, and HMAC-MD5 in IS-IS.
    #[default]
    #[serde(rename = "md5")]
    Md5,
    #[serde(rename = "hmac-sha-1")]
    Sha1,
    #[serde(rename = "hmac-sha-256")]
    Sha256,
    #[serde(rename = "hmac-sha-384")]
    Sha384,
    #[serde(rename = "hmac-sha-512")]
    Sha512,
}

/// Calls a function that is generic over the algorithm's hash function.
macro_rules! with_hash {
    ($algorithm:expr, $function:ident($($argument:expr),*)) => {
        match $algorithm {
            Algorithm::Md5 => $function::<Md5>($($argument),*),
            Algorithm::Sha1 => $function::<Sha1>($($argument),*),
            Algorithm::Sha256 => $function::<Sha256>($($argument),*),
            Algorithm::Sha384 => $function::<Sha384>($($argument),*),
            Algorithm::Sha512 => $function::<Sha512>($($argument),*),
        }
    };
}

fn length<H: Digest>() -> usize {
    <H as Digest>::output_size()
}

fn hmac<H: Digest + BlockSizeUser>(key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    // HMAC takes a key of any length.
    let Ok(mac) = <SimpleHmac<H> as Mac>::new_from_slice(key) else { return Vec::new() };
    parts.iter().fold(mac, Mac::chain_update).finalize().into_bytes().to_vec()
}

fn hash<H: Digest>(data: &[u8]) -> Vec<u8> {
    H::digest(data).to_vec()
}

impl Algorithm {
    /// The length of a digest.
    pub fn length(self) -> usize {
        with_hash!(self, length())
    }

    /// The HMAC (RFC 2104) of parts that follow each other.
    pub fn hmac(self, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
        with_hash!(self, hmac(key, parts))
    }

    /// What stands in the place of the digest while that is computed.
    pub fn apad(self) -> Vec<u8> {
        APAD.into_iter().cycle().take(self.length()).collect()
    }
}

/// A password, which no log shows.
#[derive(Clone, PartialEq, Eq, Deserialize)]
pub struct Password(String);

impl Password {
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// The password in a field of `N` bytes, cut off or padded with zeros.
    pub fn padded<const N: usize>(&self) -> [u8; N] {
        std::array::from_fn(|index| self.as_bytes().get(index).copied().unwrap_or(0))
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password")
    }
}

/// Compares secrets in a time that does not tell where they differ.
pub fn is_same(one: &[u8], other: &[u8]) -> bool {
    one.ct_eq(other).into()
}

/// Reads XORP's `YYYY-MM-DD.HH:MM`, as UTC.
fn time<'de, D: Deserializer<'de>>(input: D) -> Result<Option<SystemTime>, D::Error> {
    let text = String::deserialize(input)?;
    if text.is_empty() {
        return Ok(None);
    }
    let parsed = jiff::civil::DateTime::strptime("%Y-%m-%d.%H:%M", &text)
        .and_then(|time| jiff::tz::Offset::UTC.to_timestamp(time));
    let unreadable =
        |_| de::Error::custom(format_args!("{text:.40?} is not a time such as 2030-01-31.12:00"));
    let seconds = parsed.map_err(unreadable)?.as_second().try_into().unwrap_or(0);
    Ok(Some(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)))
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Key {
    #[serde(default)]
    pub algorithm: Algorithm,
    pub password: Password,
    #[serde(default, deserialize_with = "time")]
    start_time: Option<SystemTime>,
    #[serde(default, deserialize_with = "time")]
    end_time: Option<SystemTime>,
    /// How long before its start and after its end the key is accepted, for clocks that differ.
    #[serde(default, deserialize_with = "crate::config::seconds")]
    max_time_drift: Duration,
}

impl Key {
    /// The digest that follows a packet of RIP (RFC 4822) or OSPFv2 (RFC 2328 and RFC 5709).
    pub fn trailer(&self, packet: &[u8]) -> Vec<u8> {
        match self.algorithm {
            Algorithm::Md5 => {
                hash::<Md5>(&[packet, &self.password.padded::<MD5_LENGTH>()].concat())
            }
            sha => sha.hmac(self.password.as_bytes(), &[packet, &sha.apad()]),
        }
    }

    fn has_started(&self, now: SystemTime) -> bool {
        self.start_time.is_none_or(|start| start <= now)
    }

    fn has_ended(&self, now: SystemTime) -> bool {
        self.end_time.is_some_and(|end| end <= now)
    }
}

/// An `authentication` block of the configuration.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub struct Authentication {
    simple_password: Option<Password>,
    md5: BTreeMap<u16, Key>,
    key: BTreeMap<u16, Key>,
}

impl Authentication {
    /// Checks the block for a protocol whose simple passwords have up to this many bytes.
    pub fn validate(&self, max_password: usize) -> Result<(), String> {
        if self.password().is_some_and(|password| password.as_bytes().len() > max_password) {
            return Err(format!("a simple password has at most {max_password} characters"));
        }
        if self.password().is_some() && self.has_keys() {
            return Err("there is both a simple password and a key".to_owned());
        }
        if let Some((id, _)) = self.md5.iter().find(|(id, _)| self.key.contains_key(id)) {
            return Err(format!("there are two keys with the number {id}"));
        }
        let is_backwards = |key: &Key| key.start_time.is_some_and(|start| key.has_ended(start));
        match self.keys().find(|(_, key)| is_backwards(key)) {
            Some((id, _)) => Err(format!("key {id} ends before it starts")),
            None => Ok(()),
        }
    }

    pub fn password(&self) -> Option<&Password> {
        self.simple_password.as_ref().filter(|password| !password.0.is_empty())
    }

    pub fn has_keys(&self) -> bool {
        self.keys().next().is_some()
    }

    fn keys(&self) -> impl Iterator<Item = (u16, &Key)> {
        self.md5.iter().chain(&self.key).map(|(&id, key)| (id, key))
    }

    /// The key to send with: of the current ones, the one that started last. If none is current,
    /// it is the last to have ended, or else the first to start, so no packet goes without a key.
    pub fn sending(&self, now: SystemTime) -> Option<(u16, &Key)> {
        let started = || self.keys().filter(|(_, key)| key.has_started(now));
        let current = started().filter(|(_, key)| !key.has_ended(now));
        current
            .max_by_key(|&(id, key)| (key.start_time, id))
            .or_else(|| started().max_by_key(|(_, key)| key.end_time))
            .or_else(|| self.keys().min_by_key(|(_, key)| key.start_time))
    }

    /// The keys that a received packet may have.
    pub fn accepted(&self, now: SystemTime) -> impl Iterator<Item = (u16, &Key)> {
        let sending = self.sending(now).map(|(id, _)| id);
        self.keys().filter(move |&(id, key)| {
            let drift = key.max_time_drift;
            Some(id) == sending || (key.has_started(now + drift) && !key.has_ended(now - drift))
        })
    }

    /// The key with the number that a received packet names.
    pub fn receiving(&self, id: u16, now: SystemTime) -> Option<&Key> {
        self.accepted(now).find(|&(own, _)| own == id).map(|(_, key)| key)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn keys_roll_over_and_the_last_never_ends() {
        let keys: Authentication = serde_json::from_value(json!({ "md5": {
            "1": { "password": "a", "end-time": "1970-01-01.02:00" },
            "2": { "password": "b", "start-time": "1970-01-01.01:00", "end-time": "1970-01-01.03:00" },
        }}))
        .unwrap();
        let in_use = |minutes| {
            let now = SystemTime::UNIX_EPOCH + Duration::from_mins(minutes);
            (keys.sending(now).unwrap().0, keys.accepted(now).map(|key| key.0).collect::<Vec<_>>())
        };
        let expected = [(1, vec![1]), (2, vec![1, 2]), (2, vec![2]), (2, vec![2])];
        assert_eq!([30, 90, 150, 210].map(in_use), expected);
    }
}
