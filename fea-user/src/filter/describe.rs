//! Rules in words, close to how nft prints them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use itertools::Itertools;

use super::flow::protocol_name;
use crate::kernel::nftables::expression::{
    Comparison, Expression, Header, Register, Source, Verdict,
};
use crate::kernel::nftables::set::Set;
use crate::kernel::nftables::xtables::{Invertible, Match};
use crate::kernel::nftables::{Base, Chain, Family, Rule, Table};
use crate::kernel::socket::text;

/// The elements of an anonymous set that are shown.
const SHOWN_ELEMENTS: usize = 4;

/// How the values of a field are written.
#[derive(Clone, Copy, PartialEq)]
enum Notation {
    Address,
    Number,
    NativeNumber,
    Hex,
    Name,
    Protocol,
    /// An `EtherType` or one of netfilter's families.
    Version,
}

use Notation::{Address, Hex, Name, NativeNumber, Number, Protocol};

/// The protocol, offset, length, name and notation of the fields of headers.
const FIELDS: [(&str, usize, usize, &str, Notation); 29] = [
    ("ether", 0, 6, "daddr", Hex),
    ("ether", 6, 6, "saddr", Hex),
    ("ether", 12, 2, "type", Notation::Version),
    ("ip", 1, 1, "tos", Hex),
    ("ip", 2, 2, "length", Number),
    ("ip", 4, 2, "id", Number),
    ("ip", 6, 2, "frag-off", Hex),
    ("ip", 8, 1, "ttl", Number),
    ("ip", 9, 1, "protocol", Protocol),
    ("ip", 12, 4, "saddr", Address),
    ("ip", 16, 4, "daddr", Address),
    ("ip6", 0, 2, "class", Hex),
    ("ip6", 4, 2, "length", Number),
    ("ip6", 6, 1, "nexthdr", Protocol),
    ("ip6", 7, 1, "hoplimit", Number),
    ("ip6", 8, 16, "saddr", Address),
    ("ip6", 24, 16, "daddr", Address),
    ("frag", 2, 2, "frag-off", Hex),
    ("icmp", 0, 1, "type", Number),
    ("icmp", 1, 1, "code", Number),
    ("icmpv6", 0, 1, "type", Number),
    ("icmpv6", 1, 1, "code", Number),
    ("tcp", 0, 2, "sport", Number),
    ("tcp", 2, 2, "dport", Number),
    ("tcp", 13, 1, "flags", Hex),
    ("udp", 0, 2, "sport", Number),
    ("udp", 2, 2, "dport", Number),
    ("th", 0, 2, "sport", Number),
    ("th", 2, 2, "dport", Number),
];

/// What a register holds.
#[derive(Clone)]
struct Loaded {
    name: String,
    notation: Notation,
    length: usize,
    mask: Option<Vec<u8>>,
}

impl Loaded {
    fn new(name: &str, notation: Notation, length: usize) -> Self {
        Self { name: name.into(), notation, length, mask: None }
    }

    fn subject(&self) -> String {
        match &self.mask {
            Some(mask) if self.notation != Address => format!("{} & {}", self.name, hex(mask)),
            _ => self.name.clone(),
        }
    }

    fn value(&self, bytes: &[u8]) -> String {
        let number = || bytes.iter().fold(0_u128, |number, &byte| number << 8 | u128::from(byte));
        match (self.notation, bytes) {
            (Address, _) => self.prefix(bytes),
            (Number, _) => number().to_string(),
            (NativeNumber, &[a, b, c, d]) => u32::from_ne_bytes([a, b, c, d]).to_string(),
            (Name, _) if bytes.contains(&0) => format!("{:?}", text(bytes)),
            (Name, _) => format!("{:?}", text(bytes) + "*"),
            (Protocol, &[number]) => protocol_name(number),
            (Notation::Version, [2] | [0x08, 0]) => "ip".into(),
            (Notation::Version, [10] | [0x86, 0xdd]) => "ip6".into(),
            _ => hex(bytes),
        }
    }

    fn prefix(&self, bytes: &[u8]) -> String {
        let masked =
            self.mask.as_ref().map(|mask| mask.iter().map(|byte| byte.count_ones() as usize).sum());
        let address = address(bytes, self.length);
        match masked.unwrap_or(8 * bytes.len()) {
            bits if bits == 8 * self.length => address.to_string(),
            bits => format!("{address}/{bits}"),
        }
    }

    fn range(&self, low: &[u8], high: &[u8]) -> String {
        if low == high {
            self.value(low)
        } else {
            format!("{}-{}", self.value(low), self.value(high))
        }
    }
}

fn address(bytes: &[u8], length: usize) -> IpAddr {
    let octet = |index| bytes.get(index).copied().unwrap_or_default();
    match length {
        4 => std::array::from_fn::<_, 4, _>(octet).into(),
        _ => std::array::from_fn::<_, 16, _>(octet).into(),
    }
}

fn hex(bytes: &[u8]) -> String {
    format!("0x{:02x}", bytes.iter().format(""))
}

fn verdict(verdict: &Verdict) -> String {
    match verdict {
        Verdict::Accept => "accept".into(),
        Verdict::Drop => "drop".into(),
        Verdict::Continue => "continue".into(),
        Verdict::Return => "return".into(),
        Verdict::Jump(chain) => format!("jump {chain}"),
        Verdict::Goto(chain) => format!("goto {chain}"),
        Verdict::Other => "queue".into(),
    }
}

struct Writer<'a> {
    table: &'a Table,
    registers: BTreeMap<Register, Loaded>,
    /// The protocols that the rule has asked for so far.
    network: String,
    transport: String,
    words: Vec<String>,
}

impl Writer<'_> {
    fn payload(&mut self, header: Header, offset: usize, length: usize) -> Loaded {
        let (protocol, raw) = match header {
            Header::Link => ("ether", "ll"),
            Header::Network => (self.network.as_str(), "nh"),
            Header::Transport => (self.transport.as_str(), "th"),
            Header::Fragment => ("frag", "frag"),
        };
        // nft loads only the first bytes of an address for a prefix.
        let field = FIELDS.iter().find(|&&(of, at, bytes, _, notation)| {
            [protocol, raw].contains(&of)
                && at == offset
                && (bytes == length || (notation == Address && bytes > length))
        });
        let Some(&(protocol, _, length, name, notation)) = field else {
            return Loaded::new(&format!("@{raw},{},{}", 8 * offset, 8 * length), Hex, length);
        };
        // The field's name implies the match on its protocol, which nft has put before it.
        self.words.retain(|word| {
            !(word.starts_with("meta ") && word.ends_with(&format!("proto {protocol}")))
        });
        Loaded::new(&format!("{protocol} {name}"), notation, length)
    }

    fn load(&mut self, source: &Source) -> Loaded {
        let (name, notation, length) = match *source {
            Source::Payload { header, offset, length } => {
                return self.payload(header, offset, length);
            }
            Source::HasFragmentHeader => ("exthdr frag", NativeNumber, 1),
            Source::ReversePath { is_strict: true, .. } => ("fib saddr . iif oif", NativeNumber, 4),
            Source::ReversePath { .. } => ("fib saddr oif", NativeNumber, 4),
            Source::DestinationType => ("fib daddr type", NativeNumber, 4),
            Source::Constant(_) => ("constant", Hex, 4),
            Source::Meta(key) => match key.cast_signed() {
                libc::NFT_META_LEN => ("meta length", NativeNumber, 4),
                libc::NFT_META_PROTOCOL | libc::NFT_META_NFPROTO => {
                    ("meta nfproto", Notation::Version, 4)
                }
                libc::NFT_META_L4PROTO => ("meta l4proto", Protocol, 1),
                libc::NFT_META_MARK => ("meta mark", NativeNumber, 4),
                libc::NFT_META_IIF => ("iif", NativeNumber, 4),
                libc::NFT_META_OIF => ("oif", NativeNumber, 4),
                libc::NFT_META_IIFNAME => ("iifname", Name, 16),
                libc::NFT_META_OIFNAME => ("oifname", Name, 16),
                _ => ("meta", Hex, 4),
            },
        };
        Loaded::new(name, notation, length)
    }

    fn loaded(&self, register: Register) -> Loaded {
        self.registers.get(&register).cloned().unwrap_or_else(|| Loaded::new("...", Hex, 4))
    }

    fn compare(&mut self, register: Register, comparison: Comparison, value: &[u8]) -> String {
        let loaded = self.loaded(register);
        let value = loaded.value(value);
        match (comparison, loaded.notation) {
            (Comparison::Equal, Protocol) => self.transport.clone_from(&value),
            (Comparison::Equal, Notation::Version) => self.network.clone_from(&value),
            _ => {}
        }
        let operator = ["", "!= ", "< ", "<= ", "> ", ">= "][comparison as usize];
        format!("{} {operator}{value}", loaded.subject())
    }

    fn look_up(&self, register: Register, operator: &str, name: &str) -> String {
        let set = self.table.sets.get(name);
        let (mut fields, mut at) = (Vec::new(), 0);
        while at < set.map_or(1, |set| set.key_bytes) {
            let loaded = self.loaded(Register(register.0 + at / 4));
            at += loaded.length.max(1).next_multiple_of(4);
            fields.push(loaded);
        }
        let members = set.filter(|set| set.is_anonymous()).map(|set| elements(set, &fields));
        let subject = fields.iter().map(Loaded::subject).join(" . ");
        format!("{subject} {operator}{}", members.unwrap_or_else(|| format!("@{name}")))
    }

    fn change(&mut self, from: Register, to: Register, change: impl FnOnce(&mut Loaded)) {
        let mut loaded = self.loaded(from);
        change(&mut loaded);
        self.registers.insert(to, loaded);
    }

    fn write(&mut self, expression: &Expression) {
        let not = |is_inverted| if is_inverted { "!= " } else { "" };
        let word = match expression {
            Expression::Load { source, to } => {
                let loaded = self.load(source);
                return self.change(*to, *to, |old| *old = loaded);
            }
            Expression::Mask { from, to, mask } => {
                return self.change(*from, *to, |loaded| loaded.mask = Some(mask.clone()));
            }
            Expression::ShiftRight { from, to, bits, .. } => {
                return self.change(*from, *to, |old| {
                    *old = Loaded::new(&format!("{} >> {bits}", old.subject()), Hex, 1);
                });
            }
            Expression::ByteOrder { from, to } => {
                return self.change(*from, *to, |old| old.notation = Number);
            }
            Expression::Compare { register, comparison, value } => {
                self.compare(*register, *comparison, value)
            }
            Expression::Range { register, low, high, is_inverted } => {
                let loaded = self.loaded(*register);
                format!("{} {}{}", loaded.subject(), not(*is_inverted), loaded.range(low, high))
            }
            Expression::Lookup { register, set, is_inverted, to } => {
                self.look_up(*register, if to.is_some() { "map " } else { not(*is_inverted) }, set)
            }
            Expression::VerdictMap { register, set } => self.look_up(*register, "vmap ", set),
            Expression::Verdict(own) => verdict(own),
            Expression::Counter(_) => "counter".into(),
            Expression::NoTrack => "notrack".into(),
            Expression::Match(test) => xtables_match(test),
            Expression::Nat { name, .. } => name.clone(),
            Expression::UpdateSet(name) => format!("update @{name}"),
            Expression::Opaque(opaque) => match opaque.writes {
                Some(to) => {
                    return self.change(to, to, |old| *old = Loaded::new(&opaque.name, Hex, 4));
                }
                None => opaque.name.clone(),
            },
        };
        self.words.push(word);
    }
}

fn elements(set: &Set, fields: &[Loaded]) -> String {
    let element = |(low, high): (&[u8], &[u8])| {
        let mut at = 0;
        let field = |loaded: &Loaded| {
            let bytes = at..at + loaded.length;
            at += loaded.length.next_multiple_of(4);
            loaded.range(low.get(bytes.clone()).unwrap_or(low), high.get(bytes).unwrap_or(high))
        };
        fields.iter().map(field).join(" . ")
    };
    let shown = |(index, (low, high, _)): (usize, (&[u8], smallvec::SmallVec<_>, _))| match index {
        SHOWN_ELEMENTS => "...".into(),
        _ => element((low, &high)),
    };
    format!("{{ {} }}", set.intervals().enumerate().take(SHOWN_ELEMENTS + 1).map(shown).join(", "))
}

fn xtables_match(test: &Match) -> String {
    let option = |name: &str, is_inverted: bool, value: String| {
        format!("{}--{name} {value}", if is_inverted { "! " } else { "" })
    };
    let ports = |name,
                 Invertible { value, is_inverted }: &Invertible<
        Vec<std::ops::RangeInclusive<u16>>,
    >| {
        let range =
            |one: &std::ops::RangeInclusive<u16>| [one.start(), one.end()].iter().dedup().join(":");
        (*value != [0..=u16::MAX] || *is_inverted)
            .then(|| option(name, *is_inverted, value.iter().map(range).join(",")))
    };
    match test {
        Match::Comment(comment) => format!("comment {comment:?}"),
        Match::Ports { source, destination, tcp_flags, .. } => {
            let flags = tcp_flags.as_ref().filter(|flags| flags.value[0] != 0).map(|flags| {
                option(
                    "tcp-flags",
                    flags.is_inverted,
                    format!("{:#04x}", flags.value.iter().format(" ")),
                )
            });
            let sides = [("sport", source), ("dport", destination)];
            sides
                .into_iter()
                .filter_map(|(name, own)| ports(name, own.as_ref()?))
                .chain(flags)
                .join(" ")
        }
        Match::EitherPort(own) => ports("ports", own).unwrap_or_default(),
        Match::Icmp(icmp) => option("icmp-type", icmp.is_inverted, icmp.value.0.to_string()),
        Match::AddressRanges(_) => "-m iprange".into(),
        Match::Length(own) => {
            option("length", own.is_inverted, format!("{}:{}", own.value.start(), own.value.end()))
        }
        Match::Dscp(dscp) => option("dscp", dscp.is_inverted, dscp.value.to_string()),
        Match::UnicastDestination(_) => "-m addrtype".into(),
        Match::ReversePath { .. } => "-m rpfilter".into(),
    }
}

pub(super) fn rule(table: &Table, rule: &Rule) -> String {
    let network = if table.name.family == Family::IP6 { "ip6" } else { "ip" }.into();
    let (registers, transport, words) = Default::default();
    let mut writer = Writer { table, registers, network, transport, words };
    rule.expressions.iter().for_each(|expression| writer.write(expression));
    writer.words.extend(rule.comment.as_ref().map(|comment| format!("comment {comment:?}")));
    writer.words.join(" ")
}

pub(super) fn policy(base: &Base) -> String {
    format!("policy {}", verdict(&base.policy))
}

pub(super) fn rule_in_place(table: &Table, chain: &Chain, own: &Rule) -> String {
    format!("{} {} handle {}: {}", table.name, chain.name, own.handle, rule(table, own))
}

pub(super) fn policy_in_place(table: &Table, chain: &Chain, base: &Base) -> String {
    format!("{} {}: {}", table.name, chain.name, policy(base))
}
