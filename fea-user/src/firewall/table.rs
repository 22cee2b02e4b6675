//! Our table in nftables: `inet xorpedo`, with one chain on the forward hook. Its calls block.

use libc::{
    NFT_MSG_DELRULE, NFT_MSG_DELTABLE, NFT_MSG_GETCHAIN, NFT_MSG_GETRULE, NFT_MSG_GETTABLE,
};
use libc::{NFT_MSG_NEWCHAIN, NFT_MSG_NEWRULE, NFT_MSG_NEWTABLE};
use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE};

use super::expressions::{NFTA_RULE_EXPRESSIONS, NFTA_RULE_USERDATA, nested, number, string};
use crate::kernel::socket::{NetlinkError, Raw, Socket, Unparsed};
use crate::kernel::socket::{attribute, attributes, encode_attribute, text};

const TABLE: &str = "xorpedo";
const CHAIN: &str = "forward";

const NFNL_SUBSYS_NFTABLES: u8 = 10;
const NFPROTO_INET: u8 = 1;
/// The attribute that names the table, in a message about the table or anything in it.
const NFTA_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_RULE_CHAIN: u16 = 2;

/// The attributes of a rule's message that hold its expressions and its comment.
pub(super) type EncodedRule = Vec<u8>;

/// A message with its flags.
type Request = (Unparsed, u16);

/// The attributes of a message, if it is about our table or something in it.
pub(super) fn about_ours<'a>(message: &Raw<'a>) -> Option<&'a [u8]> {
    let [NFPROTO_INET, _, _, _, fields @ ..] = message.payload else { return None };
    (text(attribute(fields, NFTA_TABLE)?) == TABLE).then_some(fields)
}

/// Every message names our table, so none can touch another.
fn message(kind: i32, attributes: &[Vec<u8>]) -> Unparsed {
    let kind = u16::from_le_bytes([kind.to_le_bytes()[0], NFNL_SUBSYS_NFTABLES]);
    let header = vec![NFPROTO_INET, 0, 0, 0];
    Unparsed(kind, [header, string(NFTA_TABLE, TABLE), attributes.concat()].concat())
}

/// Lists what our table has of one kind. A kernel without nftables has nothing.
fn list<T>(
    socket: &mut Socket,
    kind: i32,
    keep: impl Fn(&[u8]) -> Option<T>,
) -> Result<Vec<T>, NetlinkError> {
    match socket.dump(&message(kind, &[]), |raw| keep(about_ours(raw)?)) {
        Err(NetlinkError { errno: libc::EINVAL | libc::EOPNOTSUPP, .. }) => Ok(Vec::new()),
        listed => listed,
    }
}

/// The rules of our chain, in a form that [`write()`] takes.
pub(super) fn read(socket: &mut Socket) -> Result<Vec<EncodedRule>, NetlinkError> {
    list(socket, NFT_MSG_GETRULE, |fields| {
        let kept = attributes(fields)
            .filter(|(kind, _)| [NFTA_RULE_EXPRESSIONS, NFTA_RULE_USERDATA].contains(kind));
        let rule = kept.flat_map(|(kind, value)| encode_attribute(kind, value)).collect();
        (text(attribute(fields, NFTA_RULE_CHAIN)?) == CHAIN).then_some(rule)
    })
}

/// Makes these all that the table holds, in one step. Without rules there is no table.
pub(super) fn write(socket: &mut Socket, rules: &[EncodedRule]) -> Result<(), NetlinkError> {
    if rules.is_empty() {
        let exists = !list(socket, NFT_MSG_GETTABLE, |_| Some(()))?.is_empty();
        return if exists { commit(socket, deletion()) } else { Ok(()) };
    }

    // A packet on its way from a new chain's hook to an old one's could miss the rules of both. So
    // the chain stays, unless somebody has changed the table in a way that only deleting it undoes.
    let chains =
        list(socket, NFT_MSG_GETCHAIN, |fields| attribute(fields, NFTA_CHAIN_NAME).map(text))?;
    if chains == [CHAIN] && commit(socket, contents(rules)).is_ok() {
        return Ok(());
    }
    commit(socket, deletion().into_iter().chain(contents(rules)))
}

/// Deleting a table that is not there would fail the batch, so it is first made.
fn deletion() -> [Request; 2] {
    [(message(NFT_MSG_NEWTABLE, &[]), NLM_F_CREATE), (message(NFT_MSG_DELTABLE, &[]), 0)]
}

/// Makes the table and the chain if they are missing, and replaces the rules.
fn contents(rules: &[EncodedRule]) -> impl Iterator<Item = Request> {
    const NFTA_TABLE_FLAGS: u16 = 2;
    const NFTA_CHAIN_HOOK: u16 = 4;
    const NFTA_CHAIN_POLICY: u16 = 5;
    const NFTA_CHAIN_TYPE: u16 = 7;
    const NFTA_HOOK_HOOKNUM: u16 = 1;
    const NFTA_HOOK_PRIORITY: u16 = 2;

    let hook = [
        number(NFTA_HOOK_HOOKNUM, libc::NF_INET_FORWARD),
        number(NFTA_HOOK_PRIORITY, libc::NF_IP_PRI_FILTER),
    ];
    let chain = [
        string(NFTA_CHAIN_NAME, CHAIN),
        string(NFTA_CHAIN_TYPE, "filter"),
        nested(NFTA_CHAIN_HOOK, &hook),
        number(NFTA_CHAIN_POLICY, libc::NF_ACCEPT),
    ];
    let empty_chain = [
        // Without flags, a dormant table wakes.
        (message(NFT_MSG_NEWTABLE, &[number(NFTA_TABLE_FLAGS, 0)]), NLM_F_CREATE),
        (message(NFT_MSG_NEWCHAIN, &chain), NLM_F_CREATE),
        (message(NFT_MSG_DELRULE, &[string(NFTA_RULE_CHAIN, CHAIN)]), 0),
    ];
    let append = |rule: &EncodedRule| {
        let attributes = [string(NFTA_RULE_CHAIN, CHAIN), rule.clone()];
        (message(NFT_MSG_NEWRULE, &attributes), NLM_F_CREATE | NLM_F_APPEND)
    };
    empty_chain.into_iter().chain(rules.iter().map(append))
}

/// The kernel carries out all of the requests or none.
fn commit(
    socket: &mut Socket,
    requests: impl IntoIterator<Item = Request>,
) -> Result<(), NetlinkError> {
    const NFNL_MSG_BATCH_BEGIN: u16 = 16;
    const NFNL_MSG_BATCH_END: u16 = 17;
    let mark = |kind| [(Unparsed(kind, vec![0, 0, 0, NFNL_SUBSYS_NFTABLES]), 0)];
    let batch = mark(NFNL_MSG_BATCH_BEGIN).into_iter().chain(requests);
    socket.send_together(batch.chain(mark(NFNL_MSG_BATCH_END)))
}
