//! The chains and rules of nftables.

use std::collections::BTreeSet;

use super::{Effect, HEADER_BYTES, HOOKS};
use crate::kernel::Version;
use crate::kernel::socket::{NetlinkError, Socket, Unparsed, attribute, attributes, text};

const NFT_MSG_GETCHAIN: u16 = 10 << 8 | 4;
const NFT_MSG_GETRULE: u16 = 10 << 8 | 7;
/// The attribute that names the table, in chains and in rules.
const TABLE: u16 = 1;
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_EXPR_NAME: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NF_DROP: u32 = 0;

/// The expressions that are known to need neither connection tracking nor reassembly.
const STATELESS: [&str; 19] = [
    "bitwise",
    "byteorder",
    "cmp",
    "counter",
    "exthdr",
    "fib",
    "hash",
    "immediate",
    "limit",
    "log",
    "lookup",
    "meta",
    "notrack",
    "numgen",
    "payload",
    "quota",
    "range",
    "reject",
    "rt",
];

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ChainName {
    family: i32,
    table: String,
    chain: String,
}

impl ChainName {
    /// Reads the chain that a message is about, whose name is in the attribute `name`.
    fn parse(payload: &[u8], name: u16) -> Option<Self> {
        let fields = payload.get(HEADER_BYTES..)?;
        Some(Self {
            family: payload[0].into(),
            table: text(attribute(fields, TABLE)?),
            chain: text(attribute(fields, name)?),
        })
    }
}

struct BaseChain {
    name: ChainName,
    hook: usize,
    drops: bool,
}

impl BaseChain {
    fn parse(payload: &[u8]) -> Option<Self> {
        let number = |bytes, kind| attribute(bytes, kind)?.try_into().ok().map(u32::from_be_bytes);
        let fields = payload.get(HEADER_BYTES..)?;
        Some(Self {
            name: ChainName::parse(payload, NFTA_CHAIN_NAME)?,
            hook: number(attribute(fields, NFTA_CHAIN_HOOK)?, NFTA_HOOK_HOOKNUM)? as usize,
            drops: number(fields, NFTA_CHAIN_POLICY) == Some(NF_DROP),
        })
    }

    fn meets_forwarded(&self, version: Version) -> bool {
        const BRIDGE_OUTPUT: usize = 3;
        match self.name.family {
            libc::NFPROTO_NETDEV => true,
            // What is routed onto a bridge is that bridge's own output.
            libc::NFPROTO_BRIDGE => self.hook >= BRIDGE_OUTPUT,
            family => covers(family, version) && HOOKS.get(self.hook).is_some_and(Option::is_some),
        }
    }
}

/// Whether a table of netfilter's `family` sees packets of this IP version.
fn covers(family: i32, version: Version) -> bool {
    match family {
        libc::NFPROTO_IPV4 => version == Version::V4,
        libc::NFPROTO_IPV6 => version == Version::V6,
        family => family != libc::NFPROTO_ARP,
    }
}

#[derive(Default)]
pub(super) struct Ruleset {
    /// The base chains that have rules or drop by default.
    active: Vec<BaseChain>,
    /// The families of the tables that have a rule which may need connection tracking.
    stateful: BTreeSet<i32>,
}

impl Ruleset {
    pub(super) fn read(socket: &mut Socket) -> Result<Self, NetlinkError> {
        let request = |kind| Unparsed(kind, vec![0; HEADER_BYTES]);
        let chains =
            socket.dump(&request(NFT_MSG_GETCHAIN), |raw| Some(BaseChain::parse(raw.payload)));
        let chains = match chains {
            // The kernel has netfilter without nftables.
            Err(NetlinkError { errno: libc::EINVAL | libc::EOPNOTSUPP, .. }) => Vec::new(),
            chains => chains?,
        };

        let (mut with_rules, mut stateful) = (BTreeSet::new(), BTreeSet::new());
        if !chains.is_empty() {
            socket.dump(&request(NFT_MSG_GETRULE), |raw| {
                let chain = ChainName::parse(raw.payload, NFTA_RULE_CHAIN)?;
                stateful
                    .extend((!is_stateless(&raw.payload[HEADER_BYTES..])).then_some(chain.family));
                with_rules.insert(chain);
                None::<()>
            })?;
        }

        let is_active = |chain: &BaseChain| chain.drops || with_rules.contains(&chain.name);
        Ok(Self { active: chains.into_iter().flatten().filter(is_active).collect(), stateful })
    }

    pub(super) fn effect_on(&self, version: Version) -> Effect {
        let met = self.active.iter().find(|chain| chain.meets_forwarded(version));
        Effect {
            filter: met.map(|BaseChain { name: ChainName { table, chain, .. }, .. }| {
                format!("nftables filters forwarded traffic in chain {chain:?} of table {table:?}")
            }),
            may_reassemble: self.stateful.iter().any(|&family| covers(family, version)),
        }
    }
}

fn is_stateless(rule: &[u8]) -> bool {
    let expressions = attribute(rule, NFTA_RULE_EXPRESSIONS).unwrap_or_default();
    attributes(expressions).all(|(_, expression)| {
        let name = text(attribute(expression, NFTA_EXPR_NAME).unwrap_or_default());
        STATELESS.contains(&name.as_str())
    })
}
