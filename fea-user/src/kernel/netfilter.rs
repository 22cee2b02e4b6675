//! Finding netfilter rules that forwarded traffic would meet.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsRawFd;

use netlink_sys::protocols::NETLINK_NETFILTER;
use socket2::{Domain, Type};

use super::socket::{Refusal, Socket, Unparsed, attribute, text};
use super::{ByVersion, Version};

/// The hooks of the IP families, by number. Forwarded traffic meets all but input and output.
const HOOKS: [Option<&str>; 6] =
    [Some("prerouting"), None, Some("forward"), None, Some("postrouting"), Some("ingress")];

/// For each family, the first thing found. What cannot be read counts as found.
pub(super) fn read() -> ByVersion<Option<String>> {
    let chains = read_nftables();
    ByVersion::from_fn(|version| {
        let nftables = match &chains {
            Ok(chains) => chains.iter().find(|chain| chain.meets(version)).map(|chain| {
                format!(
                    "nftables filters forwarded traffic in chain {:?} of table {:?}",
                    chain.name, chain.table
                )
            }),
            Err(error) => Some(format!("nftables cannot be read: {error}")),
        };
        nftables.or_else(|| {
            read_legacy(version)
                .unwrap_or_else(|error| Some(format!("iptables cannot be read: {error}")))
        })
    })
}

/// A base chain that has rules or drops by default.
struct Chain {
    family: i32,
    table: String,
    name: String,
    hook: usize,
}

impl Chain {
    fn meets(&self, version: Version) -> bool {
        const BRIDGE_OUTPUT: usize = 3;
        let on_forward_path = HOOKS.get(self.hook).is_some_and(Option::is_some);
        match self.family {
            libc::NFPROTO_IPV4 => on_forward_path && version == Version::V4,
            libc::NFPROTO_IPV6 => on_forward_path && version == Version::V6,
            libc::NFPROTO_INET => on_forward_path,
            libc::NFPROTO_NETDEV => true,
            // What is routed onto a bridge is that bridge's own output.
            libc::NFPROTO_BRIDGE => self.hook >= BRIDGE_OUTPUT,
            _ => false,
        }
    }
}

fn read_nftables() -> Result<Vec<Chain>, Refusal> {
    const GET_CHAINS: u16 = 10 << 8 | 4;
    const GET_RULES: u16 = 10 << 8 | 7;
    const TABLE: u16 = 1;
    const RULE_CHAIN: u16 = 2;
    const CHAIN_NAME: u16 = 3;
    const CHAIN_HOOK: u16 = 4;
    const CHAIN_POLICY: u16 = 5;
    const HOOK_NUMBER: u16 = 1;
    const DROP: u32 = 0;
    let number =
        |bytes: &[u8], kind| attribute(bytes, kind)?.try_into().ok().map(u32::from_be_bytes);
    // Each message starts with its family and three bytes more.
    let identify = |payload: &[u8], name| {
        let fields = payload.get(4..)?;
        Some((
            i32::from(payload[0]),
            text(attribute(fields, TABLE)?),
            text(attribute(fields, name)?),
        ))
    };

    let Ok(mut socket) = Socket::open(NETLINK_NETFILTER) else { return Ok(Vec::new()) };
    let chains = socket.dump(&Unparsed(GET_CHAINS, vec![0; 4]), |raw| {
        let fields = raw.payload.get(4..)?;
        let hook = number(attribute(fields, CHAIN_HOOK)?, HOOK_NUMBER)? as usize;
        Some((identify(raw.payload, CHAIN_NAME)?, hook, number(fields, CHAIN_POLICY) == Some(DROP)))
    });
    let chains = match chains {
        // The kernel has netfilter without nftables.
        Err(Refusal { errno: libc::EINVAL | libc::EOPNOTSUPP, .. }) => return Ok(Vec::new()),
        chains => chains?,
    };
    let mut with_rules = BTreeSet::new();
    if !chains.is_empty() {
        socket.dump(&Unparsed(GET_RULES, vec![0; 4]), |raw| {
            with_rules.extend(identify(raw.payload, RULE_CHAIN));
            None::<()>
        })?;
    }
    let active =
        chains.into_iter().filter(|(chain, _, drops)| *drops || with_rules.contains(chain));
    Ok(active.map(|((family, table, name), hook, _)| Chain { family, table, name, hook }).collect())
}

/// Asks the `getsockopt` interface of legacy iptables, which announces no changes.
fn read_legacy(version: Version) -> io::Result<Option<String>> {
    const GET_INFO: i32 = 64;
    const GET_ENTRIES: i32 = 65;
    // Offsets in `struct ipt_getinfo`, and the sizes of it and of `struct ipt_get_entries`.
    const VALID_HOOKS: usize = 32;
    const FIRST_RULES: usize = 36;
    const POLICIES: usize = 56;
    const TABLE_BYTES: usize = 80;
    const INFO_BYTES: usize = 84;
    const ENTRIES_HEADER_BYTES: usize = 40;
    const TARGET_HEADER_BYTES: usize = 32;
    const ACCEPT: u32 = (-2_i32).cast_unsigned();
    let (list, domain, level, entry_bytes) = match version {
        Version::V4 => ("/proc/net/ip_tables_names", Domain::IPV4, libc::IPPROTO_IP, 112),
        Version::V6 => ("/proc/net/ip6_tables_names", Domain::IPV6, libc::IPPROTO_IPV6, 168),
    };
    let word = |bytes: &[u8], at: usize| {
        bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |&word| u32::from_ne_bytes(word))
    };

    // Only tables in use are listed. Asking about another would load it.
    for table in std::fs::read_to_string(list).unwrap_or_default().lines() {
        let socket = socket2::Socket::new(domain, Type::DGRAM, None)?;
        let mut info = table.as_bytes().to_vec();
        info.resize(INFO_BYTES, 0);
        get_option(&socket, level, GET_INFO, &mut info)?;
        let mut entries = [&info[..VALID_HOOKS], &info[TABLE_BYTES..]].concat();
        entries.resize(ENTRIES_HEADER_BYTES + word(&info, TABLE_BYTES) as usize, 0);
        get_option(&socket, level, GET_ENTRIES, &mut entries)?;
        for (hook, name) in
            HOOKS.iter().enumerate().filter(|(hook, _)| word(&info, VALID_HOOKS) >> hook & 1 == 1)
        {
            let policy = word(&info, POLICIES + 4 * hook);
            let verdict =
                ENTRIES_HEADER_BYTES + policy as usize + entry_bytes + TARGET_HEADER_BYTES;
            if let Some(name) = name
                && (word(&info, FIRST_RULES + 4 * hook) != policy
                    || word(&entries, verdict) != ACCEPT)
            {
                return Ok(Some(format!(
                    "iptables filters forwarded traffic at {name} in table {table:?}"
                )));
            }
        }
    }
    Ok(None)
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
