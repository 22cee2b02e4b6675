//! The expressions that a rule consists of.

use std::net::IpAddr;

use fea_ebpf::outcome::Counter;

use super::{Attributes, xtables};

/// The number of a 32-bit register. A longer value goes on in the next ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Register(pub usize);

impl Register {
    /// Returns nothing for the verdict register. The first four others have 128 bits each.
    fn parse(fields: Attributes<'_>, kind: u16) -> Option<Self> {
        match fields.u32(kind)? as usize {
            number @ 1..=4 => Some(Self(4 * (number - 1))),
            number @ 8..=23 => Some(Self(number - 8)),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Accept,
    Drop,
    Continue,
    Return,
    Jump(String),
    Goto(String),
    /// A verdict that only the kernel can carry out, such as `queue`.
    Other,
}

impl Verdict {
    /// Reads the `NFTA_DATA_VERDICT` in `data`.
    pub(super) fn parse(data: Attributes<'_>) -> Option<Self> {
        let verdict = data.nested(2)?;
        Some(match (verdict.u32(1).map(u32::cast_signed), verdict.text(2)) {
            (Some(0), _) => Self::Drop,
            (Some(1), _) => Self::Accept,
            (Some(-1), _) => Self::Continue,
            (Some(-3), Some(chain)) => Self::Jump(chain),
            (Some(-4), Some(chain)) => Self::Goto(chain),
            (Some(-5), _) => Self::Return,
            _ => Self::Other,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Header {
    Link,
    Network,
    Transport,
    /// IPv6's fragment header.
    Fragment,
}

/// What an expression loads into a register.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Payload {
        header: Header,
        offset: usize,
        length: usize,
    },
    /// Whether an IPv6 packet has a fragment header.
    HasFragmentHeader,
    /// One of the `NFT_META_` keys.
    Meta(u32),
    /// The interface that leads back to the source, or with `is_boolean` whether there is one.
    ReversePath {
        is_strict: bool,
        is_boolean: bool,
    },
    /// The route type of the destination.
    DestinationType,
    Constant(Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

/// The address that a NAT statement translates to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum NatAddress {
    /// One of the router's own, as with `masquerade` and `redirect`.
    Local,
    /// From the first register's to the second's.
    Registers(Register, Register),
    Range(IpAddr, IpAddr),
    Unknown,
}

/// An expression that only the kernel can evaluate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Opaque {
    pub name: String,
    /// It may need connection tracking.
    pub is_stateful: bool,
    /// It does more than to match or to load a register.
    pub has_effect: bool,
    /// The register that it loads.
    pub writes: Option<Register>,
}

impl Opaque {
    pub(super) fn load(name: impl Into<String>, writes: Option<Register>) -> Self {
        Self { name: name.into(), is_stateful: false, has_effect: false, writes }
    }

    pub(super) fn statement(name: impl Into<String>) -> Self {
        Self { has_effect: true, ..Self::load(name, None) }
    }

    pub(super) fn stateful(self) -> Expression {
        Expression::Opaque(Self { is_stateful: true, ..self })
    }

    pub(super) fn stateless(self) -> Expression {
        Expression::Opaque(self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Expression {
    Load {
        source: Source,
        to: Register,
    },
    Mask {
        from: Register,
        to: Register,
        mask: Vec<u8>,
    },
    ShiftRight {
        from: Register,
        to: Register,
        length: usize,
        bits: u32,
    },
    /// Swaps the bytes of a 32-bit number, on a little-endian machine.
    ByteOrder {
        from: Register,
        to: Register,
    },
    Compare {
        register: Register,
        comparison: Comparison,
        value: Vec<u8>,
    },
    Range {
        register: Register,
        low: Vec<u8>,
        high: Vec<u8>,
        is_inverted: bool,
    },
    /// A test for membership. With `to` it also loads what a map has for the member.
    Lookup {
        register: Register,
        set: String,
        is_inverted: bool,
        to: Option<Register>,
    },
    VerdictMap {
        register: Register,
        set: String,
    },
    Verdict(Verdict),
    /// A counter with its figures, which a named one lacks.
    Counter(Option<Counter>),
    /// It changes nothing about a packet that meets only stateless rules.
    NoTrack,
    /// A match of iptables.
    Match(xtables::Match),
    Nat {
        name: String,
        is_source: bool,
        address: NatAddress,
    },
    /// A statement that changes the elements of this set, unannounced.
    UpdateSet(String),
    Opaque(Opaque),
}

impl Expression {
    pub(super) fn parse(expression: Attributes<'_>) -> Self {
        let name = expression.text(1).unwrap_or_default();
        let fields = expression.nested(2).unwrap_or_default();
        Self::parse_known(&name, fields).unwrap_or_else(|| Self::opaque(name, fields))
    }

    fn parse_known(name: &str, fields: Attributes<'_>) -> Option<Self> {
        const NFT_OBJECT_COUNTER: u32 = 1;
        let register = |kind| Register::parse(fields, kind);
        let value = |kind| fields.value(kind).map(<[u8]>::to_vec);
        let load = |source| Some(Self::Load { source, to: register(1)? });
        match name {
            "payload" => load(payload(fields)?),
            "exthdr" => load(extension_header(fields)?),
            "meta" => load(Source::Meta(fields.u32(2)?)),
            "fib" => load(fib(fields)?),
            "immediate" => match value(2) {
                Some(constant) => load(Source::Constant(constant)),
                None => Verdict::parse(fields.nested(2)?).map(Self::Verdict),
            },
            "bitwise" => bitwise(fields),
            "byteorder" if (fields.u32(4)?, fields.u32(5)?) == (4, 4) => {
                Some(Self::ByteOrder { from: register(1)?, to: register(2)? })
            }
            "cmp" => {
                use Comparison::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual, NotEqual};
                let all = [Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual];
                let comparison = *all.get(fields.u32(2)? as usize)?;
                Some(Self::Compare { register: register(1)?, comparison, value: value(3)? })
            }
            "range" => Some(Self::Range {
                register: register(1)?,
                is_inverted: fields.u32(2)? != 0,
                low: value(3)?,
                high: value(4)?,
            }),
            "lookup" if fields.u32(3) == Some(0) => {
                Some(Self::VerdictMap { register: register(2)?, set: fields.text(1)? })
            }
            "lookup" => Some(Self::Lookup {
                register: register(2)?,
                set: fields.text(1)?,
                is_inverted: fields.u32(5).is_some_and(|flags| flags & 1 != 0),
                to: register(3),
            }),
            "counter" => Some(Self::Counter(fields.counter())),
            "objref" if fields.u32(1)? == NFT_OBJECT_COUNTER => Some(Self::Counter(None)),
            "notrack" => Some(Self::NoTrack),
            "dynset" => fields.text(1).map(Self::UpdateSet),
            "nat" | "masq" | "redir" => nat(name, fields),
            "match" => {
                Some(xtables::parse_match(fields.text(1)?, fields.u32(2)?, fields.bytes(3)?))
            }
            "target" => {
                Some(xtables::parse_target(fields.text(1)?, fields.u32(2)?, fields.bytes(3)?))
            }
            _ => None,
        }
    }

    /// An expression that we know nothing of counts as a statement that needs connection tracking.
    fn opaque(name: String, fields: Attributes<'_>) -> Self {
        const QUOTA_OR_LIMIT: [u32; 2] = [2, 4];
        let load_or_statement = |kind| match Register::parse(fields, kind) {
            Some(register) => Opaque::load(&name, Some(register)),
            None => Opaque::statement(&name),
        };
        match name.as_str() {
            "payload" | "exthdr" | "meta" | "fib" | "rt" | "osf" => {
                load_or_statement(1).stateless()
            }
            "bitwise" | "byteorder" | "hash" => load_or_statement(2).stateless(),
            "ct" => load_or_statement(1).stateful(),
            "objref" if fields.u32(1).is_some_and(|kind| QUOTA_OR_LIMIT.contains(&kind)) => {
                Opaque::statement("a named limit or quota").stateless()
            }
            "dup" | "fwd" | "last" | "limit" | "log" | "numgen" | "quota" | "reject" => {
                Opaque::statement(name).stateless()
            }
            _ => Opaque::statement(name).stateful(),
        }
    }

    /// Whether it may need connection tracking, which reassembles fragments.
    pub(crate) fn is_stateful(&self) -> bool {
        match self {
            Self::Opaque(opaque) => opaque.is_stateful,
            other => matches!(other, Self::Nat { .. }),
        }
    }
}

fn payload(fields: Attributes<'_>) -> Option<Source> {
    let header = *[Header::Link, Header::Network, Header::Transport].get(fields.u32(2)? as usize)?;
    Some(Source::Payload {
        header,
        offset: fields.u32(3)? as usize,
        length: fields.u32(4)? as usize,
    })
}

fn extension_header(fields: Attributes<'_>) -> Option<Source> {
    const NFT_EXTHDR_OP_IPV6: u32 = 0;
    let is_fragment = fields.u32(6)? == NFT_EXTHDR_OP_IPV6
        && fields.bytes(2)? == [fea_ebpf::header::IPV6_FRAGMENT];
    let (offset, length) = (fields.u32(3)? as usize, fields.u32(4)? as usize);
    is_fragment.then_some(match fields.u32(5)? {
        0 => Source::Payload { header: Header::Fragment, offset, length },
        _ => Source::HasFragmentHeader,
    })
}

fn fib(fields: Attributes<'_>) -> Option<Source> {
    const SADDR: u32 = 1;
    const DADDR: u32 = 2;
    const MARK: u32 = 4;
    const IIF: u32 = 8;
    const PRESENT: u32 = 32;
    const RESULT_OIF: u32 = 1;
    const RESULT_ADDRTYPE: u32 = 3;
    // A packet that a rule has marked has gone to the kernel.
    match (fields.u32(2)?, fields.u32(3)? & !MARK) {
        (RESULT_OIF, flags) if flags & !(IIF | PRESENT) == SADDR => Some(Source::ReversePath {
            is_strict: flags & IIF != 0,
            is_boolean: flags & PRESENT != 0,
        }),
        (RESULT_ADDRTYPE, DADDR) => Some(Source::DestinationType),
        _ => None,
    }
}

fn bitwise(fields: Attributes<'_>) -> Option<Expression> {
    const MASK_AND_XOR: u32 = 0;
    const SHIFT_RIGHT: u32 = 2;
    let (from, to) = (Register::parse(fields, 1)?, Register::parse(fields, 2)?);
    match fields.u32(6).unwrap_or(MASK_AND_XOR) {
        MASK_AND_XOR if fields.value(5)?.iter().all(|&xor| xor == 0) => {
            Some(Expression::Mask { from, to, mask: fields.value(4)?.to_vec() })
        }
        SHIFT_RIGHT => {
            let bits = u32::from_ne_bytes(fields.value(7)?.try_into().ok()?);
            Some(Expression::ShiftRight { from, to, length: fields.u32(3)? as usize, bits })
        }
        _ => None,
    }
}

fn nat(name: &str, fields: Attributes<'_>) -> Option<Expression> {
    const NF_NAT_RANGE_NETMAP: u32 = 1 << 6;
    let (name, is_source, address) = match name {
        "masq" => ("masquerade", true, NatAddress::Local),
        "redir" => ("redirect", false, NatAddress::Local),
        _ => {
            let is_source = fields.u32(1)? == 0;
            let is_netmap = fields.u32(7).is_some_and(|flags| flags & NF_NAT_RANGE_NETMAP != 0);
            let address = Register::parse(fields, 3)
                .filter(|_| !is_netmap)
                .map(|low| NatAddress::Registers(low, Register::parse(fields, 4).unwrap_or(low)));
            let name = if is_source { "snat" } else { "dnat" };
            (name, is_source, address.unwrap_or(NatAddress::Unknown))
        }
    };
    Some(Expression::Nat { name: name.into(), is_source, address })
}
