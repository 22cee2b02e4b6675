//! OPEN messages, and what two of them come to.

use std::net::Ipv4Addr;
use std::time::Duration;

use policy_eval::AsNumber;
use rustbgpd_wire::{Capability, GracefulRestartFamily, Message, NotificationCode};
use rustbgpd_wire::{OpenMessage, Safi};

use super::Notice;
use crate::config::{Terms, Version};

/// What stands for a four-byte AS number where two bytes must do.
const AS_TRANS: u16 = 23456;

/// One side's graceful restart capability (RFC 4724).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Restart {
    pub is_restarting: bool,
    pub seconds: u16,
    /// For each family that it can go on forwarding, whether it has done so this time.
    pub preserved: [Option<bool>; 2],
}

pub fn open(terms: &Terms, restart: Option<Restart>) -> Vec<u8> {
    let families = Version::BOTH.into_iter().filter(|&version| terms.families[version]);
    let safi = Safi::Unicast;
    let mut capabilities: Vec<_> =
        families.clone().map(|one| Capability::MultiProtocol { afi: one.afi(), safi }).collect();
    capabilities.push(Capability::RouteRefresh);
    let own = terms.own;
    capabilities.extend(own.four_byte.then_some(Capability::FourOctetAs { asn: own.asn.0 }));
    capabilities.extend(restart.map(|restart| {
        let family = |version: Version| {
            let forwarding_preserved = restart.preserved[version]?;
            Some(GracefulRestartFamily { afi: version.afi(), safi, forwarding_preserved })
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
        hold_time: terms.hold_seconds,
        bgp_identifier: own.id,
        capabilities,
    }))
}

/// What holds for a session once both sides have spoken.
#[derive(Clone, Copy, Debug)]
pub struct Agreement {
    pub id: Ipv4Addr,
    /// Zero for no timers.
    pub hold: Duration,
    pub families: [bool; 2],
    pub four_byte: bool,
    pub refresh: bool,
    /// The peer's.
    pub restart: Option<Restart>,
}

impl Agreement {
    pub fn reach(terms: &Terms, open: &OpenMessage) -> Result<Self, Notice> {
        let error = |subcode| Notice::new(NotificationCode::OpenMessage, subcode);
        let (id, asn) = (open.bgp_identifier, AsNumber(open.four_byte_as()));
        if asn != terms.asn {
            return Err(error(2).because(format_args!("it says AS {asn}, not {}", terms.asn)));
        } else if id.is_unspecified() || (terms.is_internal() && id == terms.own.id) {
            return Err(error(3).because(format_args!("its identifier is {id}")));
        } else if matches!(open.hold_time, 1 | 2) {
            return Err(error(6));
        }
        let hold = Duration::from_secs(open.hold_time.min(terms.hold_seconds).into());
        let mut agreed = Self {
            id,
            hold,
            families: [false; 2],
            four_byte: false,
            refresh: false,
            restart: None,
        };
        let unicast = |afi, safi| Version::of_afi(afi).filter(|_| safi == Safi::Unicast);
        let mut offered = None;
        for capability in &open.capabilities {
            match *capability {
                Capability::MultiProtocol { afi, safi } => {
                    let offered = offered.get_or_insert([false; 2]);
                    if let Some(version) = unicast(afi, safi) {
                        offered[version] = true;
                    }
                }
                Capability::FourOctetAs { .. } => agreed.four_byte = terms.own.four_byte,
                Capability::RouteRefresh => agreed.refresh = true,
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
                    agreed.restart = Some(Restart { is_restarting, seconds, preserved });
                }
                _ => {}
            }
        }
        // A peer that names no family speaks plain BGP-4.
        let offered = offered.unwrap_or([true, false]);
        agreed.families = Version::BOTH.map(|version| offered[version] && terms.families[version]);
        if agreed.families == [false; 2] {
            let wanted = [1, 4, 0, if terms.families[Version::V4] { 1 } else { 2 }, 0, 1];
            return Err(error(7).with_data(&wanted).because("it has none of our address families"));
        }
        Ok(agreed)
    }
}
