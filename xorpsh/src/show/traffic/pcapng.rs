//! Writing a pcapng file (draft-ietf-opsawg-pcapng), in this machine's byte order.

#![expect(clippy::cast_possible_truncation, reason = "frames, names and comments are short")]

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::Packet;

const SECTION_HEADER: u32 = 0x0a0d_0d0a;
const INTERFACE_DESCRIPTION: u32 = 1;
const ENHANCED_PACKET: u32 = 6;

const OPT_ENDOFOPT: u16 = 0;
const OPT_COMMENT: u16 = 1;
const SHB_USERAPPL: u16 = 4;
const IF_NAME: u16 = 2;
const IF_TSRESOL: u16 = 9;
const EPB_FLAGS: u16 = 2;
const EPB_VERDICT: u16 = 7;

const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
const LINKTYPE_ETHERNET: u16 = 1;
const NANOSECONDS: u8 = 9;
const INBOUND: u32 = 1;
const VERDICT_XDP: u8 = 2;

/// The body of a block.
#[derive(Default)]
struct Block(Vec<u8>);

impl Block {
    /// Adds bytes, and pads them to whole words.
    fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    fn word(self, word: u32) -> Self {
        self.bytes(&word.to_ne_bytes())
    }

    fn halves(self, halves: [u16; 2]) -> Self {
        self.bytes(halves.map(u16::to_ne_bytes).as_flattened())
    }

    fn option(self, code: u16, value: &[u8]) -> Self {
        self.halves([code, value.len() as u16]).bytes(value)
    }

    fn finish(self, kind: u32) -> Vec<u8> {
        let body = self.option(OPT_ENDOFOPT, &[]).0;
        let length = body.len() as u32 + 12;
        Self::default().word(kind).word(length).bytes(&body).word(length).0
    }
}

pub(super) struct Writer {
    file: File,
    snap_length: u32,
    /// The names of the interfaces that the file has described, in their order.
    interfaces: Vec<String>,
    /// The length of the blocks that are whole in the file.
    written: u64,
}

impl Writer {
    /// A new file is closed to other users, since it holds other people's traffic.
    pub(super) fn create(path: &Path, snap_length: u32) -> io::Result<Self> {
        const VERSION: [u16; 2] = [1, 0];
        const UNKNOWN_LENGTH: i64 = -1;

        let file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        let mut writer = Self { file, snap_length, interfaces: Vec::new(), written: 0 };
        let section = Block::default()
            .word(BYTE_ORDER_MAGIC)
            .halves(VERSION)
            .bytes(&UNKNOWN_LENGTH.to_ne_bytes())
            .option(SHB_USERAPPL, concat!("Xorpedo ", env!("CARGO_PKG_VERSION")).as_bytes());
        let mut blocks = section.finish(SECTION_HEADER);
        // libpcap refuses a file without an interface, and there may never be a packet.
        writer.interface("any", &mut blocks);
        writer.append(&blocks)?;
        Ok(writer)
    }

    pub(super) fn write(&mut self, packets: &[Packet]) -> io::Result<()> {
        let mut blocks = Vec::new();
        for packet in packets {
            let verdict = [&[VERDICT_XDP][..], &u64::from(packet.action).to_ne_bytes()].concat();
            let block = Block::default()
                .word(self.interface(&packet.ingress, &mut blocks))
                .word((packet.time >> 32) as u32)
                .word(packet.time as u32)
                .word(packet.frame.len() as u32)
                .word(packet.length)
                .bytes(&packet.frame)
                .option(OPT_COMMENT, packet.verdict().as_bytes())
                .option(EPB_FLAGS, &INBOUND.to_ne_bytes())
                .option(EPB_VERDICT, &verdict);
            blocks.extend(block.finish(ENHANCED_PACKET));
        }
        self.append(&blocks)
    }

    /// Returns an interface's number in the file, and adds its description to `blocks` if it is new.
    fn interface(&mut self, name: &str, blocks: &mut Vec<u8>) -> u32 {
        let known = self.interfaces.iter().position(|known| known == name);
        known.unwrap_or_else(|| {
            let description = Block::default()
                .halves([LINKTYPE_ETHERNET, 0])
                .word(self.snap_length)
                .option(IF_NAME, name.as_bytes())
                .option(IF_TSRESOL, &[NANOSECONDS]);
            blocks.extend(description.finish(INTERFACE_DESCRIPTION));
            self.interfaces.push(name.to_owned());
            self.interfaces.len() - 1
        }) as u32
    }

    /// If the disk is full, the file still ends with a whole block.
    fn append(&mut self, blocks: &[u8]) -> io::Result<()> {
        // A pipe cannot be cut, and the error that counts is the first.
        self.file.write_all(blocks).inspect_err(|_| drop(self.file.set_len(self.written)))?;
        self.written += blocks.len() as u64;
        Ok(())
    }
}
