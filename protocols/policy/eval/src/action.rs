//! The clauses of `then` that change a route.

use std::borrow::Cow;
use std::net::IpAddr;

use crate::community::Communities;
use crate::{AsNumber, Clause, Origin, Route, Values};

/// How often `as-path-expand` may repeat a number.
const MAX_REPEATS: u8 = 32;

/// Makes a new value of the old one and the clause's. It saturates.
type Arithmetic = fn(u32, u32) -> u32;

fn arithmetic(Clause { operator, value }: &Clause) -> Result<(Arithmetic, u32), String> {
    let operand = value.parse().map_err(|_| format!("{value:?} is not a number"))?;
    let apply: Arithmetic = match operator.strip_suffix('=').unwrap_or(operator) {
        ":" | "" => |_, new| new,
        "+" => u32::saturating_add,
        "-" => u32::saturating_sub,
        "*" => u32::saturating_mul,
        "/" if operand == 0 => return Err("it divides by zero".to_owned()),
        "/" => u32::saturating_div,
        "<<" => |old, bits| (u64::from(old) << bits.min(32)).try_into().unwrap_or(u32::MAX),
        ">>" => u32::unbounded_shr,
        "&" => |old, mask| old & mask,
        "|" => |old, mask| old | mask,
        "^" => |old, mask| old ^ mask,
        _ => return Err(format!("{operator:?} does not change a number")),
    };
    Ok((apply, operand))
}

#[derive(Clone, Copy)]
pub(crate) enum NextHop {
    Fixed(IpAddr),
    Own,
    Peer,
}

pub(crate) enum Action {
    /// With whether it is for IPv4 routes.
    NextHop(bool, NextHop),
    Tag(Arithmetic, u32),
    Med(Arithmetic, u32),
    LocalPref(Arithmetic, u32),
    RemoveMed(bool),
    Origin(Origin),
    Prepend(AsNumber),
    Expand(u8),
    SetCommunities(Communities),
    AddCommunities(Communities),
    RemoveCommunities(Communities),
}

impl Action {
    /// The order in which a term's actions run.
    pub(crate) fn rank(&self) -> u8 {
        match self {
            Self::SetCommunities(_) | Self::RemoveMed(_) | Self::Prepend(_) => 0,
            Self::RemoveCommunities(_) => 1,
            _ => 2,
        }
    }

    pub(crate) fn parse(field: &str, clause: &Clause) -> Result<Self, String> {
        let (value, ipv4) = (clause.value.as_str(), field.contains('4'));
        let wrong = |expected: &str| format!("{value:?} is not {expected}");
        let number = |make: fn(Arithmetic, u32) -> Self| {
            arithmetic(clause).map(|(apply, operand)| make(apply, operand))
        };
        Ok(match (field, value) {
            ("nexthop4" | "nexthop6", _) => {
                let addr = value.parse().ok().filter(|addr: &IpAddr| addr.is_ipv4() == ipv4);
                Self::NextHop(ipv4, NextHop::Fixed(addr.ok_or_else(|| wrong("such an address"))?))
            }
            ("nexthop4-var" | "nexthop6-var", "self") => Self::NextHop(ipv4, NextHop::Own),
            ("nexthop4-var" | "nexthop6-var", "peer-address") => Self::NextHop(ipv4, NextHop::Peer),
            ("tag", _) => number(Self::Tag)?,
            ("med", _) => number(Self::Med)?,
            ("localpref", _) => number(Self::LocalPref)?,
            ("med-remove", _) => {
                Self::RemoveMed(value.parse().map_err(|_| wrong("true or false"))?)
            }
            ("origin", "0") => Self::Origin(Origin::Igp),
            ("origin", "1") => Self::Origin(Origin::Egp),
            ("origin", "2") => Self::Origin(Origin::Incomplete),
            ("as-path-prepend", _) => Self::Prepend(value.parse()?),
            ("as-path-expand", _) => {
                let count = value.parse().ok().filter(|&count| count <= MAX_REPEATS);
                Self::Expand(count.ok_or_else(|| wrong(&format!("a count up to {MAX_REPEATS}")))?)
            }
            ("community", _) => Self::SetCommunities(value.parse()?),
            ("community-add", _) => Self::AddCommunities(value.parse()?),
            ("community-del", _) => Self::RemoveCommunities(value.parse()?),
            _ => return Err(format!("there is no such action with the value {value:?}")),
        })
    }

    pub(crate) fn apply(&self, route: &mut Route<'_>) {
        let values = &mut route.values;
        match *self {
            Self::NextHop(ipv4, choice) => {
                let chosen = match choice {
                    NextHop::Fixed(addr) => Some(addr),
                    NextHop::Own => route.own_address,
                    NextHop::Peer => route.to.or(route.from),
                };
                let fits = |addr: IpAddr| addr.is_ipv4() == ipv4;
                if let Some(addr) = chosen.filter(|&addr| fits(addr) && fits(route.network.addr()))
                {
                    (values.next_hop, route.has_chosen_next_hop) = (addr, true);
                }
            }
            Self::Tag(apply, operand) => values.tag = apply(values.tag, operand),
            Self::Med(apply, operand) => {
                values.med = Some(apply(values.med.unwrap_or(0), operand));
                route.has_chosen_med = true;
            }
            Self::LocalPref(apply, operand) => {
                let old = values.local_pref.unwrap_or(Values::LOCAL_PREF);
                values.local_pref = Some(apply(old, operand));
            }
            Self::RemoveMed(wanted) => values.med = values.med.filter(|_| !wanted),
            Self::Origin(origin) => values.origin = origin,
            Self::Prepend(number) => values.as_path.to_mut().insert(0, number),
            Self::Expand(count) => {
                if let Some(first) = route.own_as.or(values.as_path.first().copied()) {
                    values.as_path.to_mut().splice(..0, std::iter::repeat_n(first, count.into()));
                }
            }
            Self::SetCommunities(ref listed) => {
                (values.communities, values.large_communities) = (Cow::default(), Cow::default());
                listed.add_to(values);
            }
            Self::AddCommunities(ref listed) => listed.add_to(values),
            Self::RemoveCommunities(ref listed) => listed.remove_from(values),
        }
    }
}
