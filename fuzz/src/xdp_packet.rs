//! The XDP program's parser and rewrite, checked against the RFCs byte by byte.

use fea_ebpf::MacBits;
use fea_ebpf::bond::HashPolicy;
use fea_ebpf::frame::Frame;
use fea_ebpf::header::{Family, Ipv4, Ipv6};
use fea_ebpf::interface::{Flags, Interface};
use fea_ebpf::link_header::LinkHeader;
use fea_ebpf::outcome::Outcome;
use fea_ebpf::packet::{Framing, Packet};

const IP: usize = 14;
const OWN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const NEIGHBOUR_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
const MTU: u16 = 1500;

/// The input is the port's flags in two bytes, and then a frame.
pub(crate) fn run(bytes: &[u8]) {
    let Some((&flags, frame)) = bytes.split_first_chunk() else { return };
    let flags = Flags::from_bits_retain(u16::from_le_bytes(flags).into());
    let mac = MacBits::from_octets(OWN_MAC);
    let port = Interface { ifindex: 1, mtu4: MTU, mtu6: MTU, mac, flags, ..Interface::default() };

    if let Some(sent) = forward::<Ipv4>(frame, &port) {
        let (old, new) = (&frame[IP..], &sent[IP..]);
        assert_eq!((old[0], new.len()), (0x45, usize::from(u16::from_be_bytes([old[2], old[3]]))));
        assert!(old[8] > 1 && new[8] == old[8] - 1);
        assert_eq!([checksum(&old[..20]), checksum(&new[..20])], [0xffff; 2]);
        assert_eq!((&new[..8], new[9], &new[12..]), (&old[..8], old[9], &old[12..new.len()]));
    }
    if let Some(sent) = forward::<Ipv6>(frame, &port) {
        let (old, new) = (&frame[IP..], &sent[IP..]);
        assert_eq!(
            (old[0] >> 4, new.len()),
            (6, 40 + usize::from(u16::from_be_bytes([old[4], old[5]])))
        );
        assert!(old[6] != 0 && old[7] > 1 && new[7] == old[7] - 1);
        assert_eq!((&new[..7], &new[8..]), (&old[..7], &old[8..new.len()]));
    }
}

/// Returns the frame that would be sent. One that would be passed up must be untouched.
fn forward<F: Family>(frame: &[u8], port: &Interface) -> Option<Vec<u8>> {
    let word = |pair: &[u8]| u16::from_ne_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
    let mut words: Vec<u16> = frame.chunks(2).map(word).collect();
    let length = rewrite::<F>(&mut words, frame.len(), port);

    let after: Vec<u8> =
        words.iter().flat_map(|word| word.to_ne_bytes()).take(frame.len()).collect();
    let Ok(length) = length else {
        assert_eq!(after, frame);
        return None;
    };
    assert!(length <= IP + usize::from(MTU));
    assert_eq!([&frame[..6], &after[..6], &after[6..12]], [OWN_MAC, NEIGHBOUR_MAC, OWN_MAC]);
    Some(after[..length].to_vec())
}

fn rewrite<F: Family>(
    words: &mut [u16],
    length: usize,
    port: &Interface,
) -> Result<usize, Outcome> {
    let packet = Packet::<F>::parse(Frame::new(words, length), Framing { length, tags: 0 }, port)?;
    packet.check_alive()?;
    std::hint::black_box(packet.flow_hash(port, 0));
    packet.check_fits(F::mtu([port.mtu4, port.mtu6]))?;
    packet.check_whole(port)?;
    packet.check_finished(port)?;

    let link = LinkHeader::new(port, MacBits::from_octets(NEIGHBOUR_MAC), || 0);
    std::hint::black_box(packet.bond_hash(HashPolicy::LAYER3_4, &link));
    let unpadded = link.length() + packet.header().length();
    assert!(link.write::<F>(Frame::new(words, length)).is_some());
    Ok(unpadded)
}

/// The ones' complement sum of RFC 1071.
fn checksum(header: &[u8]) -> u16 {
    header.as_chunks().0.iter().fold(0, |sum: u16, &word| {
        let (sum, carry) = sum.overflowing_add(u16::from_be_bytes(word));
        sum + u16::from(carry)
    })
}
