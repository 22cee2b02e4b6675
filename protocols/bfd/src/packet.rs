//! The BFD Control packet (RFC 5880, section 4.1).

use std::fmt;
use std::time::Duration;

use bytes::{Buf, BufMut};
use kit::drops::PacketError;

const VERSION: u8 = 1;
const LENGTH: u8 = 24;
const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const AUTHENTICATION_PRESENT: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    AdminDown,
    Down,
    Init,
    Up,
}

/// Why a session last left the Up state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Diagnostic(pub u8);

impl Diagnostic {
    pub const NONE: Self = Self(0);
    pub const DETECTION_TIME_EXPIRED: Self = Self(1);
    pub const NEIGHBOUR_SIGNALED_DOWN: Self = Self(3);
    pub const ADMINISTRATIVELY_DOWN: Self = Self(7);
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NONE => f.write_str("none"),
            Self::DETECTION_TIME_EXPIRED => f.write_str("detection time expired"),
            Self::NEIGHBOUR_SIGNALED_DOWN => f.write_str("neighbour signalled down"),
            Self::ADMINISTRATIVELY_DOWN => f.write_str("administratively down"),
            Self(code) => write!(f, "code {code}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Control {
    pub diagnostic: Diagnostic,
    pub state: State,
    pub poll: bool,
    pub is_final: bool,
    pub demand: bool,
    pub detect_multiplier: u8,
    pub my_discriminator: u32,
    /// This is zero until the sender has heard from the receiver.
    pub your_discriminator: u32,
    pub desired_min_tx: Duration,
    pub required_min_rx: Duration,
}

impl Control {
    /// Reads a packet, and makes those checks of section 6.8.6 that need no session.
    pub fn decode(mut bytes: &[u8]) -> Result<Self, PacketError> {
        let received = bytes.len();
        let [first, flags, detect_multiplier, length] = bytes.try_get_u32()?.to_be_bytes();
        PacketError::expect_same("version", &(first >> 5), &VERSION)?;
        if length < LENGTH || usize::from(length) > received {
            return Err(PacketError::truncated());
        }
        if flags & AUTHENTICATION_PRESENT != 0 {
            return Err(PacketError::authentication("BFD authentication is not supported"));
        }

        let packet = Self {
            diagnostic: Diagnostic(first & 0x1f),
            state: [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)],
            poll: flags & POLL != 0,
            is_final: flags & FINAL != 0,
            demand: flags & DEMAND != 0,
            detect_multiplier,
            my_discriminator: bytes.try_get_u32()?,
            your_discriminator: bytes.try_get_u32()?,
            desired_min_tx: Duration::from_micros(bytes.try_get_u32()?.into()),
            required_min_rx: Duration::from_micros(bytes.try_get_u32()?.into()),
        };
        let lacks_ours =
            packet.your_discriminator == 0 && matches!(packet.state, State::Init | State::Up);
        if detect_multiplier == 0 || packet.my_discriminator == 0 || lacks_ours {
            return Err(PacketError::malformed("a multiplier or a discriminator is zero"));
        }
        if flags & MULTIPOINT != 0 {
            return Err(PacketError::malformed("the multipoint bit is set"));
        }
        Ok(packet)
    }

    pub fn encode(&self) -> Vec<u8> {
        let bits = [(self.poll, POLL), (self.is_final, FINAL), (self.demand, DEMAND)];
        let flags =
            bits.iter().filter(|bit| bit.0).fold((self.state as u8) << 6, |all, bit| all | bit.1);
        let mut bytes =
            vec![VERSION << 5 | self.diagnostic.0, flags, self.detect_multiplier, LENGTH];
        bytes.put_u32(self.my_discriminator);
        bytes.put_u32(self.your_discriminator);
        // The last is the interval for Echo packets, and zero says that we take none.
        for interval in [self.desired_min_tx, self.required_min_rx, Duration::ZERO] {
            bytes.put_u32(interval.as_micros().try_into().unwrap_or(u32::MAX));
        }
        bytes
    }
}
