//! BGP speakers that only send a table or only count one, so that hundreds of them cost little.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddrV4, TcpStream};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use ipnet::Ipv4Net;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, SockaddrIn, bind, connect, socket};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::lab::wait_for;

const HEADER: usize = 19;
const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const KEEPALIVE: u8 = 4;
const NEXT_HOP: u8 = 3;
const COMMUNITIES: u8 = 8;
const EXTENDED_LENGTH: u8 = 0x10;
/// So many prefixes always fit one of our UPDATEs.
const PREFIXES_A_MESSAGE: usize = 700;

fn message(kind: u8, body: &[u8]) -> anyhow::Result<Vec<u8>> {
    let length = u16::try_from(HEADER + body.len())?.to_be_bytes();
    Ok([&[0xff; 16][..], &length, &[kind], body].concat())
}

/// Stands for a set of prefixes, whatever their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Checksum {
    count: usize,
    sum: u64,
}

impl Checksum {
    pub(super) fn of(prefixes: &[Ipv4Net]) -> Self {
        let mut checksum = Self::default();
        for prefix in prefixes {
            checksum.add(prefix.addr().to_bits(), prefix.prefix_len());
        }
        checksum
    }

    fn add(&mut self, address: u32, length: u8) {
        let mixed =
            (u64::from(address) << 8 | u64::from(length)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (self.count, self.sum) = (self.count + 1, self.sum.wrapping_add(mixed ^ mixed >> 29));
    }
}

/// The UPDATEs of a table with made-up paths, one for every `sharing` prefixes on average. Half of
/// the prefixes have the path of the one before, and the others a random one.
pub(super) fn updates(
    prefixes: &[Ipv4Net],
    sharing: usize,
    (next_hop, asn): (Ipv4Addr, u16),
) -> anyhow::Result<Vec<u8>> {
    let mut by_path = vec![Vec::new(); prefixes.len().div_ceil(sharing)];
    let (mut random, mut path) = (StdRng::seed_from_u64(4), 0);
    for &prefix in prefixes {
        if random.random() {
            path = random.random_range(0..by_path.len());
        }
        by_path[path].push(prefix);
    }

    let mut bytes = Vec::new();
    for (origin, prefixes) in (0_u32..).zip(by_path) {
        let as_path = [asn.into(), 1000 + origin / 5000, 10_000 + origin / 20, 200_000 + origin];
        let communities = [1000 << 16 | (origin / 100), 1001 << 16 | 1];
        let attributes = [
            &[0x40, 1, 1, 0, 0x40, 2, 18, 2, 4][..],
            as_path.map(u32::to_be_bytes).as_flattened(),
            &[0x40, NEXT_HOP, 4],
            &next_hop.octets(),
            &[0xc0, COMMUNITIES, 8],
            communities.map(u32::to_be_bytes).as_flattened(),
        ]
        .concat();
        for some in prefixes.chunks(PREFIXES_A_MESSAGE) {
            let mut body = [&[0, 0, 0, attributes.len().try_into()?][..], &attributes].concat();
            for prefix in some {
                body.push(prefix.prefix_len());
                body.extend(&prefix.addr().octets()[..prefix.prefix_len().div_ceil(8).into()]);
            }
            bytes.extend(message(UPDATE, &body)?);
        }
    }
    Ok(bytes)
}

/// What every route that a speaker receives must have.
#[derive(Clone, Copy)]
pub(super) struct Expected {
    pub prefixes: Checksum,
    pub next_hop: Ipv4Addr,
    pub community: u32,
}

/// A session for IPv4. Its hold time is zero, so it needs no keepalives.
pub(super) struct Speaker {
    own: (Ipv4Addr, u16),
    stream: BufReader<TcpStream>,
    body: Vec<u8>,
}

impl Speaker {
    /// Calls the router until it answers, and takes its OPEN. It must run in the speaker's namespace.
    pub(super) fn connect((own, asn): (Ipv4Addr, u16), router: Ipv4Addr) -> anyhow::Result<Self> {
        let stream = wait_for("the router to listen", || {
            let socket =
                socket(AddressFamily::Inet, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
            bind(socket.as_raw_fd(), &SockaddrIn::from(SocketAddrV4::new(own, 0)))?;
            let outcome =
                connect(socket.as_raw_fd(), &SockaddrIn::from(SocketAddrV4::new(router, 179)));
            Ok(outcome.ok().map(|()| TcpStream::from(socket)))
        })?;
        stream.set_read_timeout(Some(Duration::from_mins(5)))?;
        let stream = BufReader::with_capacity(256 << 10, stream);
        let mut speaker = Self { own: (own, asn), stream, body: Vec::new() };
        speaker.expect(OPEN).map(|()| speaker)
    }

    /// Sends our OPEN, and so brings the session up.
    pub(super) fn open(&mut self) -> anyhow::Result<()> {
        let (own, asn) = self.own;
        // The capabilities are IPv4 unicast and four-byte AS numbers.
        let (asn, capabilities) = (asn.to_be_bytes(), [14, 2, 12, 1, 4, 0, 1, 0, 1, 65, 4, 0, 0]);
        let open = [&[4][..], &asn, &[0, 0], &own.octets(), &capabilities, &asn].concat();
        self.send(&[message(OPEN, &open)?, message(KEEPALIVE, &[])?].concat())?;
        self.expect(KEEPALIVE)
    }

    fn expect(&mut self, kind: u8) -> anyhow::Result<()> {
        ensure!(self.read()? == kind, "{} was refused: {:?}", self.own.0, self.body);
        Ok(())
    }

    pub(super) fn send(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        Ok(self.stream.get_mut().write_all(bytes)?)
    }

    /// Reads a message into `body`, and returns its type.
    fn read(&mut self) -> anyhow::Result<u8> {
        let mut header = [0; HEADER];
        self.stream.read_exact(&mut header)?;
        let length = usize::from(u16::from_be_bytes([header[16], header[17]]));
        self.body.resize(length.checked_sub(HEADER).context("a message is too short")?, 0);
        self.stream.read_exact(&mut self.body)?;
        Ok(header[18])
    }

    /// Reads a message, and returns the attributes and the prefixes that it announces.
    fn read_routes(&mut self) -> anyhow::Result<(&[u8], &[u8])> {
        match (self.read()?, &self.body[..]) {
            (KEEPALIVE, _) => Ok((&[], &[])),
            (UPDATE, [0, 0, high, low, rest @ ..]) => rest
                .split_at_checked(u16::from_be_bytes([*high, *low]).into())
                .context("an UPDATE is too short"),
            (kind, body) => bail!("an unexpected message of type {kind}: {body:?}"),
        }
    }

    /// Returns when exactly the expected routes have come.
    pub(super) fn receive(&mut self, expected: Expected) -> anyhow::Result<()> {
        let mut received = Checksum::default();
        while received.count < expected.prefixes.count {
            let (attributes, mut prefixes) = self.read_routes()?;
            ensure!(
                prefixes.is_empty() || expected.fits(attributes),
                "wrong attributes: {attributes:?}"
            );
            while let [length, rest @ ..] = prefixes {
                let split = rest.split_at_checked(length.div_ceil(8).into());
                let (bytes, rest) = split.context("a prefix is cut short")?;
                let shifted =
                    bytes.iter().zip([24, 16, 8, 0]).map(|(&byte, by)| u32::from(byte) << by);
                received.add(shifted.sum(), *length);
                prefixes = rest;
            }
        }
        ensure!(received == expected.prefixes, "a peer has got other prefixes than the table's");
        Ok(())
    }

    /// Fails if the session has ended, or if any route has come.
    pub(super) fn ensure_no_routes(&mut self) -> anyhow::Result<()> {
        self.stream.get_ref().set_nonblocking(true)?;
        while !self
            .stream
            .fill_buf()
            .is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
        {
            ensure!(
                self.read_routes()?.1.is_empty(),
                "a route has passed a policy that rejects all"
            );
        }
        Ok(())
    }
}

impl Expected {
    fn fits(self, attributes: &[u8]) -> bool {
        let communities = attribute(attributes, COMMUNITIES).unwrap_or_default();
        attribute(attributes, NEXT_HOP) == Some(&self.next_hop.octets())
            && communities.as_chunks().0.contains(&self.community.to_be_bytes())
    }
}

/// The value of the path attribute of one type.
fn attribute(mut attributes: &[u8], wanted: u8) -> Option<&[u8]> {
    loop {
        let (kind, length, rest) = match attributes {
            [flags, kind, high, low, rest @ ..] if flags & EXTENDED_LENGTH != 0 => {
                (*kind, [*high, *low], rest)
            }
            [_, kind, length, rest @ ..] => (*kind, [0, *length], rest),
            _ => return None,
        };
        let (value, rest) = rest.split_at_checked(u16::from_be_bytes(length).into())?;
        if kind == wanted {
            return Some(value);
        }
        attributes = rest;
    }
}
