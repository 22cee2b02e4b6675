//! Reading an UPDATE, with the error handling of RFC 7606.

use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use ipnet::IpNet;
use itertools::Itertools;
use policy_eval::{AsNumber, Community, LargeCommunity, Origin, Values};
use rustbgpd_wire::validate::{ErrorDisposition, validate_update_attributes};
use rustbgpd_wire::{AsPathSegment, Ipv4NlriEntry, NlriEntry, NotificationCode, PathAttribute};
use rustbgpd_wire::{Prefix, RawAttribute, Safi, UpdateMessage};

use super::{Notification, UpdateFormat};
use crate::attributes::{Attributes, OptionalAttributes};
use crate::config::Version;

const TRANSITIVE: u8 = 0x40;

#[derive(Debug, PartialEq, Eq)]
pub struct Announcement {
    pub attributes: Attributes,
    pub networks: Vec<IpNet>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Update {
    pub withdrawn: Vec<IpNet>,
    pub announced: Vec<Announcement>,
    /// The peer has sent all its routes of this family.
    pub end_of_rib: Option<Version>,
    /// What was wrong with it, though the session can go on.
    pub fault: Option<String>,
}

fn network(addr: impl Into<IpAddr>, length: u8) -> Option<IpNet> {
    IpNet::new(addr.into(), length).ok().map(|net| net.trunc())
}

fn classic(entries: &[Ipv4NlriEntry]) -> Vec<IpNet> {
    entries.iter().filter_map(|entry| network(entry.prefix.addr, entry.prefix.len)).collect()
}

fn multiprotocol(entries: &[NlriEntry]) -> impl Iterator<Item = IpNet> {
    entries.iter().filter_map(|entry| match entry.prefix {
        Prefix::V4(prefix) => network(prefix.addr, prefix.len),
        Prefix::V6(prefix) => network(prefix.addr, prefix.len),
    })
}

impl Update {
    pub fn read(message: &UpdateMessage, format: UpdateFormat) -> Result<Self, Notification> {
        let parsed = message.parse_revised(format.four_byte, format.internal, false, &[])?;
        let (mut attributes, malformed) = (parsed.update.attributes, parsed.malformed);
        let mut update = Self { withdrawn: classic(&parsed.update.withdrawn), ..Self::default() };
        // The announced prefixes, grouped by their next hop.
        let mut groups = Vec::new();
        let has_classic = !parsed.update.announced.is_empty();
        attributes.retain(|one| has_classic || !matches!(one, PathAttribute::NextHop(_)));
        // Only the global half of a next hop is used, so nothing can be wrong with the other.
        for attribute in &mut attributes {
            if let PathAttribute::MpReachNlri(reach) = attribute {
                reach.link_local_next_hop = None;
            }
        }
        let mut next_hop = None;
        for attribute in &attributes {
            match attribute {
                PathAttribute::NextHop(addr) => next_hop = Some(IpAddr::V4(*addr)),
                PathAttribute::MpReachNlri(reach) if reach.safi == Safi::Unicast => {
                    let fits = super::version_of(reach.afi) == Some(Version::of(reach.next_hop));
                    let networks = multiprotocol(&reach.announced).collect();
                    groups.push((fits.then_some(reach.next_hop), networks));
                }
                PathAttribute::MpUnreachNlri(gone) if gone.safi == Safi::Unicast => {
                    update.withdrawn.extend(multiprotocol(&gone.withdrawn));
                    if update.withdrawn.is_empty() && attributes.len() == 1 && !has_classic {
                        update.end_of_rib = super::version_of(gone.afi);
                    }
                }
                _ => {}
            }
        }
        groups.extend(has_classic.then(|| (next_hop, classic(&parsed.update.announced))));
        if message.path_attributes.is_empty() && update.withdrawn.is_empty() && !has_classic {
            update.end_of_rib = Some(Version::V4);
        }

        let invalid =
            validate_update_attributes(&attributes, !groups.is_empty(), has_classic, true);
        let invalid = invalid.err().map(|error| {
            let notification = Notification::new(NotificationCode::UpdateMessage, error.subcode);
            (error.disposition, notification.with_data(&error.data))
        });
        // An AS_SET is refused (RFC 9774) but well formed, so it hides no prefixes.
        let may_hide_prefixes = invalid.is_some()
            || malformed.iter().any(|one| {
                !matches!(one.error, rustbgpd_wire::DecodeError::ProhibitedAsSet { .. })
            });
        let faults =
            malformed.into_iter().map(|one| (one.disposition, Notification::from(one.error)));
        let is_usable = match faults.chain(invalid).max_by_key(|fault| fault.0) {
            None => true,
            Some((ErrorDisposition::SessionReset, notification)) => return Err(notification),
            // The prefixes to withdraw may lie in the part that cannot be read.
            Some((ErrorDisposition::TreatAsWithdraw, notification))
                if groups.is_empty() && may_hide_prefixes =>
            {
                return Err(notification);
            }
            Some((disposition, notification)) => {
                update.fault = Some(notification.to_string());
                disposition == ErrorDisposition::AttributeDiscard
            }
        };
        for (next_hop, networks) in groups {
            if let Some(next_hop) = next_hop.filter(|_| is_usable) {
                let attributes = from_wire_attributes(&attributes, next_hop, format.internal);
                update.announced.push(Announcement { attributes, networks });
            } else {
                update.fault.get_or_insert("the next hop is not of the routes' family".to_owned());
                update.withdrawn.extend(networks);
            }
        }
        Ok(update)
    }
}

fn from_wire_attributes(all: &[PathAttribute], next_hop: IpAddr, internal: bool) -> Attributes {
    let (mut values, mut optional) = (Values::plain(next_hop, 0), OptionalAttributes::default());
    for attribute in all {
        match attribute {
            PathAttribute::Origin(origin) => {
                values.origin = [Origin::Igp, Origin::Egp, Origin::Incomplete][*origin as usize];
            }
            PathAttribute::AsPath(path) => {
                // The codec has refused sets already, as RFC 9774 asks.
                let numbers = path.segments.iter().flat_map(|segment| match segment {
                    AsPathSegment::AsSequence(numbers) | AsPathSegment::AsSet(numbers) => numbers,
                });
                values.as_path = numbers.copied().map(AsNumber).collect();
            }
            PathAttribute::Med(med) => values.med = Some(*med),
            PathAttribute::LocalPref(pref) => values.local_pref = internal.then_some(*pref),
            PathAttribute::OriginatorId(id) => optional.originator = internal.then_some(*id),
            PathAttribute::ClusterList(ids) if internal => {
                Vec::<Ipv4Addr>::clone_from(&mut optional.clusters, ids);
            }
            PathAttribute::Communities(all) | PathAttribute::CommunitiesPartial(all) => {
                values.communities = all.iter().copied().map(Community).collect();
                optional.partial[0] = matches!(attribute, PathAttribute::CommunitiesPartial(_));
            }
            PathAttribute::LargeCommunities(all) | PathAttribute::LargeCommunitiesPartial(all) => {
                let all =
                    all.iter().map(|one| [one.global_admin, one.local_data1, one.local_data2]);
                values.large_communities = all.map(LargeCommunity).unique().collect();
                optional.partial[1] =
                    matches!(attribute, PathAttribute::LargeCommunitiesPartial(_));
            }
            // The data is copied, since a slice would keep the whole receive buffer alive.
            PathAttribute::Unknown(raw) if raw.flags & TRANSITIVE != 0 => {
                let data = Bytes::copy_from_slice(&raw.data);
                optional.others.push(PathAttribute::Unknown(RawAttribute { data, ..*raw }));
            }
            PathAttribute::Unknown(_)
            | PathAttribute::ClusterList(_)
            | PathAttribute::NextHop(_)
            | PathAttribute::MpReachNlri(_)
            | PathAttribute::MpUnreachNlri(_) => {}
            other => optional.others.push(other.clone()),
        }
    }
    Attributes::new(values, optional)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(withdrawn: &'static [u8], attributes: &[&[u8]]) -> Update {
        let message = UpdateMessage {
            withdrawn_routes: withdrawn.into(),
            path_attributes: attributes.concat().into(),
            nlri: Bytes::new(),
        };
        Update::read(&message, UpdateFormat { four_byte: true, internal: false }).unwrap()
    }

    #[test]
    fn a_withdrawal_with_an_as_set_keeps_the_session() {
        let update = read(&[15, 198, 18], &[&[0x40, 2, 6, 1, 1, 0, 0, 0xfd, 0xea]]);
        assert_eq!(update.withdrawn, ["198.18.0.0/15".parse().unwrap()]);
    }

    #[test]
    fn a_next_hop_with_a_link_local_half_of_zeros_is_used() {
        let global: std::net::Ipv6Addr = "2001:db8::2".parse().unwrap();
        let (origin, path) = ([0x40, 1, 1, 0], [0x40, 2, 6, 2, 1, 0, 0, 0xfd, 0xea]);
        let update = read(
            &[],
            &[
                &origin,
                &path,
                &[0x80, 14, 42, 0, 2, 1, 32],
                &global.octets(),
                &[0; 17],
                &[32, 0x20, 1, 0, 2],
            ],
        );
        assert_eq!((update.announced[0].attributes.next_hop, update.fault), (global.into(), None));
    }
}
