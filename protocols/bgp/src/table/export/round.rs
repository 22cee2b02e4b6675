//! The UPDATEs that come of one slice of the table, encoded once for a whole update group.

use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;
use kit::Version;

use super::advertised::Audience;
use crate::table::path::Peering;
use crate::wire::{self, EncodedAttributes};

/// The peers that get some messages: those of one audience that are not in another.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Recipients {
    pub audience: Audience,
    pub except: Option<Audience>,
}

impl Recipients {
    fn includes(&self, peer: IpAddr) -> bool {
        self.audience.includes(peer) && !self.except.is_some_and(|except| except.includes(peer))
    }

    fn is_nobody(&self) -> bool {
        self.except == Some(self.audience)
    }
}

/// Whole messages that all go to the same peers.
#[derive(Default)]
struct Section {
    recipients: Recipients,
    bytes: Vec<u8>,
    messages: u64,
    prefixes: usize,
    /// The places in `bytes` at which each peer gets our addresses in its session.
    own_next_hops: Vec<usize>,
}

/// A round has one route or withdrawal for each prefix and peer at most, so its order is free.
pub(super) struct Round(Vec<Section>);

impl Round {
    pub(super) fn end_of_rib(version: Version) -> Self {
        let mut section = Section { messages: 1, ..Section::default() };
        wire::end_of_rib(&mut section.bytes, version);
        Self(vec![section])
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many prefixes it has for one peer, or for any.
    pub(super) fn prefixes(&self, peer: Option<IpAddr>) -> usize {
        let is_meant = |one: &&Section| peer.is_none_or(|peer| one.recipients.includes(peer));
        self.0.iter().filter(is_meant).map(|section| section.prefixes).sum()
    }

    /// The bytes of memory that it takes.
    pub(super) fn size(&self) -> usize {
        let size = |section: &Section| {
            size_of::<Section>() + section.bytes.len() + size_of_val(&section.own_next_hops[..])
        };
        self.0.iter().map(size).sum()
    }

    /// Appends one peer's messages to `out`, and returns how many there are.
    pub(super) fn write(&self, to: &Peering, out: &mut Vec<u8>) -> u64 {
        let own = to.next_hop.map(|own| wire::next_hop_bytes(own, to.link_local));
        let own = own.unwrap_or_default();

        let mut messages = 0;
        for section in self.0.iter().filter(|section| section.recipients.includes(to.address)) {
            let start = out.len();
            out.extend_from_slice(&section.bytes);
            for &place in &section.own_next_hops {
                out[start + place..][..own.len()].copy_from_slice(&own);
            }
            messages += section.messages;
        }
        messages
    }
}

/// The prefixes for one section, each with the position of its attributes unless it is withdrawn.
type Changes = Vec<(Option<usize>, IpNet)>;

#[derive(Default)]
pub(super) struct RoundBuilder {
    /// Each set of attributes, and whether its next hop is ours.
    attributes: Vec<(EncodedAttributes, bool)>,
    sections: Vec<(Recipients, Changes)>,
    positions: HashMap<Recipients, usize>,
    /// The positions of the sections that got the last withdrawal and the last route.
    latest: [usize; 2],
}

impl RoundBuilder {
    /// Returns the position by which [`Self::announce`] names the attributes.
    pub(super) fn add_attributes(&mut self, encoded: EncodedAttributes, is_via_us: bool) -> usize {
        self.attributes.push((encoded, is_via_us));
        self.attributes.len() - 1
    }

    pub(super) fn announce(&mut self, recipients: Recipients, attributes: usize, net: IpNet) {
        self.add(recipients, Some(attributes), net);
    }

    pub(super) fn withdraw(&mut self, recipients: Recipients, net: IpNet) {
        self.add(recipients, None, net);
    }

    fn add(&mut self, recipients: Recipients, attributes: Option<usize>, net: IpNet) {
        if recipients.is_nobody() {
            return;
        }
        let latest = &mut self.latest[usize::from(attributes.is_some())];
        if self.sections.get(*latest).is_none_or(|section| section.0 != recipients) {
            *latest = *self.positions.entry(recipients).or_insert_with(|| {
                self.sections.push((recipients, Changes::new()));
                self.sections.len() - 1
            });
        }
        self.sections[*latest].1.push((attributes, net));
    }

    pub(super) fn finish(self, version: Version) -> Round {
        let mut networks = Vec::new();
        let encode = |(recipients, mut changes): (Recipients, Changes)| {
            let mut section = Section { recipients, prefixes: changes.len(), ..Section::default() };
            changes.sort_by_key(|change| change.0);
            for alike in changes.chunk_by(|one, next| one.0 == next.0) {
                networks.clear();
                networks.extend(alike.iter().map(|change| change.1));
                section.messages += match alike[0].0.map(|position| &self.attributes[position]) {
                    None => wire::withdraw(&mut section.bytes, version, &networks),
                    Some((attributes, is_via_us)) => {
                        attributes.announce(&mut section.bytes, &networks, |place| {
                            section.own_next_hops.extend(is_via_us.then_some(place));
                        })
                    }
                };
            }
            section.bytes.shrink_to_fit();
            section
        };
        Round(self.sections.into_iter().map(encode).collect())
    }
}
