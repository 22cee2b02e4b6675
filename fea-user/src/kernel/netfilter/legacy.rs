//! Legacy iptables, which is asked through `getsockopt` and announces no changes.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Type};

use super::{Effect, HOOKS};
use crate::kernel::{Version, read_module_file};

const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;
// These are offsets in `struct ipt_getinfo`, and then the sizes of three structures.
const VALID_HOOKS: usize = 32;
const FIRST_RULES: usize = 36;
const POLICIES: usize = 56;
const ENTRY_COUNT: usize = 76;
const TABLE_BYTES: usize = 80;
const INFO_BYTES: usize = 84;
const ENTRIES_HEADER_BYTES: usize = 40;
const TARGET_HEADER_BYTES: usize = 32;
const ACCEPT: u32 = (-2_i32).cast_unsigned();

pub(super) fn read(version: Version) -> io::Result<Effect> {
    let list = match version {
        Version::V4 => "/proc/net/ip_tables_names",
        Version::V6 => "/proc/net/ip6_tables_names",
    };

    // Only tables in use are listed. Asking about another would load it.
    let mut effect = Effect::default();
    for name in read_module_file(list)?.lines() {
        let table = Table::read(version, name)?;
        effect.may_reassemble |= table.has_rules();
        effect.filter = effect.filter.or(table
            .filtering_hook()
            .map(|hook| format!("iptables filters forwarded traffic at {hook} in table {name:?}")));
    }
    Ok(effect)
}

struct Table {
    info: Vec<u8>,
    entries: Vec<u8>,
    /// The size of `struct ipt_entry` or `struct ip6t_entry`.
    entry_bytes: usize,
}

impl Table {
    fn read(version: Version, name: &str) -> io::Result<Self> {
        let (domain, level, entry_bytes) = match version {
            Version::V4 => (Domain::IPV4, libc::IPPROTO_IP, 112),
            Version::V6 => (Domain::IPV6, libc::IPPROTO_IPV6, 168),
        };
        let socket = socket2::Socket::new(domain, Type::DGRAM, None)?;

        let mut info = name.as_bytes().to_vec();
        info.resize(INFO_BYTES, 0);
        get_option(&socket, level, GET_INFO, &mut info)?;

        let mut entries = [&info[..VALID_HOOKS], &info[TABLE_BYTES..]].concat();
        entries.resize(ENTRIES_HEADER_BYTES + word(&info, TABLE_BYTES) as usize, 0);
        get_option(&socket, level, GET_ENTRIES, &mut entries)?;
        Ok(Self { info, entries, entry_bytes })
    }

    /// An empty table has an entry for each chain's policy, and one that ends it.
    fn has_rules(&self) -> bool {
        word(&self.info, ENTRY_COUNT) > word(&self.info, VALID_HOOKS).count_ones() + 1
    }

    /// The first hook on the forwarding path whose chain has rules or does not accept by default.
    fn filtering_hook(&self) -> Option<&'static str> {
        let filters = |hook: usize| {
            let policy = word(&self.info, POLICIES + 4 * hook);
            let verdict =
                ENTRIES_HEADER_BYTES + policy as usize + self.entry_bytes + TARGET_HEADER_BYTES;
            word(&self.info, FIRST_RULES + 4 * hook) != policy
                || word(&self.entries, verdict) != ACCEPT
        };
        let valid = (0..HOOKS.len()).filter(|hook| word(&self.info, VALID_HOOKS) >> hook & 1 == 1);
        valid.filter(|&hook| filters(hook)).find_map(|hook| HOOKS[hook])
    }
}

fn word(bytes: &[u8], offset: usize) -> u32 {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).map_or(0, |&word| u32::from_ne_bytes(word))
}

/// `buffer` holds the question and receives the answer.
fn get_option(
    socket: &socket2::Socket,
    level: i32,
    option: i32,
    buffer: &mut [u8],
) -> io::Result<()> {
    let mut length = libc::socklen_t::try_from(buffer.len()).map_err(io::Error::other)?;
    // SAFETY: the kernel reads and writes at most `length` bytes of `buffer`.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            level,
            option,
            buffer.as_mut_ptr().cast(),
            &raw mut length,
        )
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
