//! OPEN messages, and the capabilities that two of them negotiate.

use std::net::Ipv4Addr;
use std::time::Duration;

use policy_eval::AsNumber;
use rustbgpd_wire::{Capability, GracefulRestartFamily, Message, NotificationCode};
use rustbgpd_wire::{OpenMessage, Safi};

use super::Notification;
use crate::config::{SessionSettings, Version};

/// What stands for a four-byte AS number where two bytes must do.
const AS_TRANS: u16 = 23456;

/// One side's graceful restart capability (RFC 4724).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GracefulRestart {
    pub is_restarting: bool,
    pub seconds: u16,
    /// For each family that it can go on forwarding, whether it has done so this time.
    pub preserved: [Option<bool>; 2],
}

pub fn open(settings: &SessionSettings, restart: Option<GracefulRestart>) -> Vec<u8> {
    let families = Version::BOTH.into_iter().filter(|&version| settings.families[version]);
    let safi = Safi::Unicast;
    let mut capabilities: Vec<_> = families
        .clone()
        .map(|one| Capability::MultiProtocol { afi: super::afi_of(one), safi })
        .collect();
    capabilities.push(Capability::RouteRefresh);
    let own = settings.own;
    capabilities.extend(own.four_byte.then_some(Capability::FourOctetAs { asn: own.asn.0 }));
    capabilities.extend(restart.map(|restart| {
        let family = |version: Version| {
            let forwarding_preserved = restart.preserved[version]?;
            Some(GracefulRestartFamily { afi: super::afi_of(version), safi, forwarding_preserved })
        };
        Capability::GracefulRestart {
            restart_state: restart.is_restarting,
            notification: false,
            restart_time: restart.seconds,
            families: families.filter_map(family).collect(),
        }
    }));
    super::bytes(&Message::Open(OpenMessage {
        version: 4,
        my_as: own.asn.0.try_into().unwrap_or(AS_TRANS),
        hold_time: settings.hold_seconds,
        bgp_identifier: own.id,
        capabilities,
    }))
}

/// The parameters of a session once both sides have sent their OPEN.
#[derive(Clone, Copy, Debug)]
pub struct NegotiatedCapabilities {
    pub id: Ipv4Addr,
    /// The hold time. Zero means no hold timer and no keepalives.
    pub hold: Duration,
    pub families: [bool; 2],
    pub four_byte: bool,
    pub refresh: bool,
    /// The peer's graceful restart capability.
    pub restart: Option<GracefulRestart>,
}

impl NegotiatedCapabilities {
    #[deprecated(note = "renamed to `negotiate`")]
    pub fn reach(settings: &SessionSettings, open: &OpenMessage) -> Result<Self, Notification> {
        Self::negotiate(settings, open)
    }

    /// Checks the peer's OPEN against our settings. An error is the NOTIFICATION to send.
    pub fn negotiate(settings: &SessionSettings, open: &OpenMessage) -> Result<Self, Notification> {
        let error = |subcode| Notification::new(NotificationCode::OpenMessage, subcode);
        let (id, asn) = (open.bgp_identifier, AsNumber(open.four_byte_as()));
        if asn != settings.asn {
            return Err(error(2).because(format_args!("it says AS {asn}, not {}", settings.asn)));
        } else if id.is_unspecified() || (settings.is_internal() && id == settings.own.id) {
            return Err(error(3).because(format_args!("its identifier is {id}")));
        } else if matches!(open.hold_time, 1 | 2) {
            return Err(error(6));
        }
        let hold = Duration::from_secs(open.hold_time.min(settings.hold_seconds).into());
        let mut negotiated = Self {
            id,
            hold,
            families: [false; 2],
            four_byte: false,
            refresh: false,
            restart: None,
        };
        let unicast = |afi, safi| super::version_of(afi).filter(|_| safi == Safi::Unicast);
        let mut offered = None;
        for capability in &open.capabilities {
            match *capability {
                Capability::MultiProtocol { afi, safi } => {
                    let offered = offered.get_or_insert([false; 2]);
                    if let Some(version) = unicast(afi, safi) {
                        offered[version] = true;
                    }
                }
                Capability::FourOctetAs { .. } => negotiated.four_byte = settings.own.four_byte,
                Capability::RouteRefresh => negotiated.refresh = true,
                Capability::GracefulRestart {
                    restart_state, restart_time, ref families, ..
                } => {
                    let preserved = Version::BOTH.map(|version| {
                        let is_it = |one: &&GracefulRestartFamily| {
                            unicast(one.afi, one.safi) == Some(version)
                        };
                        families.iter().find(is_it).map(|one| one.forwarding_preserved)
                    });
                    let (is_restarting, seconds) = (restart_state, restart_time);
                    negotiated.restart =
                        Some(GracefulRestart { is_restarting, seconds, preserved });
                }
                _ => {}
            }
        }
        // A peer that names no family speaks plain BGP-4.
        let offered = offered.unwrap_or([true, false]);
        negotiated.families =
            Version::BOTH.map(|version| offered[version] && settings.families[version]);
        if negotiated.families == [false; 2] {
            let wanted = [1, 4, 0, if settings.families[Version::V4] { 1 } else { 2 }, 0, 1];
            return Err(error(7).with_data(&wanted).because("it has none of our address families"));
        }
        Ok(negotiated)
    }
}
