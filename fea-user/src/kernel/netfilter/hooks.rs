//! The functions that are registered on netfilter's hooks, whoever has put them there.

use super::{Effect, HEADER_BYTES, HOOKS};
use crate::kernel::Version;
use crate::kernel::socket::{NetlinkError, Socket, Unparsed, attribute, encode_attribute, text};

const NFNL_MSG_HOOK_GET: u16 = 12 << 8;
const NFNLA_HOOK_HOOKNUM: u16 = 1;
const NFNLA_HOOK_FUNCTION_NAME: u16 = 4;
const PREROUTING_FORWARD_POSTROUTING: [u8; 3] = [0, 2, 4];

const REASSEMBLERS: [&str; 2] = ["ipv4_conntrack_defrag", "ipv6_defrag"];

/// The starts of the names of functions that do nothing to a routed packet, or whose rules we read.
const ACCOUNTED_FOR: [&str; 17] = [
    "apparmor_",
    "ip6t_do_table",
    "ip6table_",
    "ip_sabotage_in",
    "ip_vs_",
    "ipt_do_table",
    "iptable_",
    "ipv4_confirm",
    "ipv4_conntrack_",
    "ipv6_confirm",
    "ipv6_conntrack_",
    "ipv6_defrag",
    "nf_confirm",
    "nf_nat_ipv",
    "nft_do_chain",
    "selinux_ip",
    "smack_ip",
];

/// Returns nothing if the kernel does not list its hooks by name.
pub(super) fn read(socket: &mut Socket, version: Version) -> Result<Option<Effect>, NetlinkError> {
    let mut effect = Effect::default();
    for hook in PREROUTING_FORWARD_POSTROUTING {
        let Some(functions) = functions_on(socket, version, hook)? else { return Ok(None) };
        for function in functions {
            effect.may_reassemble |= REASSEMBLERS.contains(&function.as_str());
            if !ACCOUNTED_FOR.iter().any(|known| function.starts_with(known)) {
                let hook = HOOKS[usize::from(hook)].unwrap_or_default();
                effect.filter = Some(format!("netfilter runs {function:?} at {hook}"));
            }
        }
    }
    Ok(Some(effect))
}

fn functions_on(
    socket: &mut Socket,
    version: Version,
    hook: u8,
) -> Result<Option<Vec<String>>, NetlinkError> {
    // Netfilter's numbers for the IP families are those of the sockets.
    let header = [version.netlink().into(), 0, 0, 0];
    let number = encode_attribute(NFNLA_HOOK_HOOKNUM, &u32::from(hook).to_be_bytes());
    let request = Unparsed(NFNL_MSG_HOOK_GET, [&header[..], &number].concat());

    let names = socket.dump(&request, |raw| {
        Some(attribute(raw.payload.get(HEADER_BYTES..)?, NFNLA_HOOK_FUNCTION_NAME).map(text))
    });
    match names {
        Err(NetlinkError { errno: libc::EINVAL | libc::EOPNOTSUPP, .. }) => Ok(None),
        names => Ok(names?.into_iter().collect()),
    }
}
