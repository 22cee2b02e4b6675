//! The packets of the interior protocols, VRRP, BFD and the RPKI. What is read must be the same when it has
//! been written and read again.

use std::net::IpAddr;

use kit::{Version, checksum};

pub(crate) fn bfd(bytes: &[u8]) {
    if let Ok(packet) = bfd::packet::Control::decode(bytes) {
        assert_eq!(bfd::packet::Control::decode(&packet.encode()), Ok(packet));
    }
}

pub(crate) fn rip(bytes: &[u8]) {
    use rip::packet::{Format, Message};
    for format in
        [Format::Version1("10.0.0.1/24".parse().unwrap()), Format::Version2, Format::Ripng]
    {
        let Ok(message) = Message::decode(bytes, format) else { continue };
        let networks = |message: &Message| {
            message.entries.iter().map(|entry| (entry.network, entry.tag)).collect::<Vec<_>>()
        };
        // A request for ::/0 with a metric of 16 is the request for the whole table.
        if message.command == rip::packet::Command::Response {
            assert_eq!(
                networks(&Message::decode(&message.encode(format), format).unwrap()),
                networks(&message)
            );
        }
    }
}

/// The checksum is made right first, or few inputs would get past it.
pub(crate) fn vrrp(bytes: &[u8]) {
    use vrrp::packet::{Advertisement, PROTOCOL, group};
    for source in ["10.0.0.1", "fe80::1"].map(|text| text.parse::<IpAddr>().unwrap()) {
        let (mut bytes, group) = (bytes.to_vec(), group(Version::of(source)));
        if bytes.len() >= 8 {
            bytes[6..8].fill(0);
            let sum = if source.is_ipv4() {
                checksum::internet(&[&bytes])
            } else {
                checksum::with_pseudo_header(source, group, PROTOCOL, &bytes)
            };
            bytes[6..8].copy_from_slice(&sum.to_be_bytes());
        }
        if let Ok(packet) = Advertisement::decode(&bytes, source, group) {
            let again = Advertisement::decode(&packet.encode(source), source, group).unwrap();
            assert_eq!(Advertisement { format: packet.format, ..again }, packet);
        }
    }
}

pub(crate) fn ospf(bytes: &[u8]) {
    use ospf::wire::{Header, Lsa, Message};
    for version in Version::BOTH {
        let Ok((header, kind, body)) = Header::decode(bytes, version) else { continue };
        let Ok(message) = Message::decode(kind, body, version) else { continue };
        let written = message.encode(header, version);
        let again = Message::decode(kind, &written[Header::length(version)..], version).unwrap();
        assert_eq!(again.encode(header, version), written);

        let Message::Update(lsas) = message else { continue };
        for (lsa, body) in lsas.iter().filter_map(|lsa| Some((lsa.header(), lsa.body()?))) {
            let remade = Lsa::new(
                version,
                lsa.id,
                ospf::wire::SequenceNumber::INITIAL,
                lsa.options,
                &body.encode(version),
            );
            assert_eq!((remade.validate(), remade.body()), (Ok(()), Some(body)));
        }
    }
}

/// An LSP is tried with a right checksum too.
pub(crate) fn isis(bytes: &[u8]) {
    use isis::wire::{Element, LSP_HEADER_LENGTH, Pdu, pack};
    let mut summed = bytes.to_vec();
    if summed.len() >= LSP_HEADER_LENGTH {
        Pdu::set_checksum(&mut summed);
    }
    for Pdu { header, tlvs, .. } in
        [bytes, &summed].into_iter().filter_map(|bytes| Pdu::decode(bytes).ok())
    {
        let prefixes = tlvs.prefixes.iter().copied().map(Element::prefix);
        let elements: Vec<_> =
            prefixes.chain(tlvs.neighbours.iter().copied().map(Element::neighbour)).collect();
        let mut written = header.encode(&pack(&elements));
        if matches!(header, isis::wire::Header::Lsp { .. }) {
            Pdu::set_checksum(&mut written);
        }
        let again = Pdu::decode(&written).unwrap().tlvs;
        assert_eq!((again.prefixes, again.neighbours), (tlvs.prefixes, tlvs.neighbours));
    }
}

pub(crate) fn rtr(mut bytes: &[u8]) {
    use bgp::rpki::pdu::Pdu;
    while let Ok(Some((_, pdu))) = Pdu::take(&mut bytes) {
        if let Pdu::Prefix { roa, .. } = pdu {
            assert!(
                roa.network == roa.network.trunc() && roa.max_length >= roa.network.prefix_len()
            );
        }
    }
}
