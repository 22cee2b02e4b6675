//! The clauses of `then` that change a route.

use std::borrow::Cow;
use std::net::IpAddr;

use crate::community::Communities;
use crate::{AsNumber, Clause, Origin, Route, RouteAttributes};

/// How often `as-path-expand` may repeat a number.
const MAX_REPEATS: u8 = 32;

/// Computes an attribute's new value from its old one and the clause's operand, saturating.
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
    /// Sets the next hop of IPv4 routes if the flag is true, and else of IPv6 routes.
    NextHop(bool, NextHop),
    /// Changes the numeric attribute of this name, which the route's protocol declares.
    Number(Box<str>, Arithmetic, u32),
    Path(PathAction),
}

/// An action on BGP's path attributes that is not arithmetic.
pub struct PathAction(PathChange);

enum PathChange {
    RemoveMed(bool),
    Origin(Origin),
    Prepend(AsNumber),
    Expand(u8),
    SetCommunities(Communities),
    AddCommunities(Communities),
    RemoveCommunities(Communities),
}

impl Action {
    /// The order in which a term's actions run: replacing, then removing, then adding.
    pub(crate) fn rank(&self) -> u8 {
        let Self::Path(PathAction(change)) = self else { return 2 };
        match change {
            PathChange::SetCommunities(_) | PathChange::RemoveMed(_) | PathChange::Prepend(_) => 0,
            PathChange::RemoveCommunities(_) => 1,
            _ => 2,
        }
    }

    pub(crate) fn parse(field: &str, clause: &Clause) -> Result<Self, String> {
        let (value, ipv4) = (clause.value.as_str(), field.contains('4'));
        let wrong = |expected: &str| format!("{value:?} is not {expected}");
        let path = |change| Self::Path(PathAction(change));
        Ok(match (field, value) {
            ("nexthop4" | "nexthop6", _) => {
                let addr = value.parse().ok().filter(|addr: &IpAddr| addr.is_ipv4() == ipv4);
                Self::NextHop(ipv4, NextHop::Fixed(addr.ok_or_else(|| wrong("such an address"))?))
            }
            ("nexthop4-var" | "nexthop6-var", "self") => Self::NextHop(ipv4, NextHop::Own),
            ("nexthop4-var" | "nexthop6-var", "peer-address") => Self::NextHop(ipv4, NextHop::Peer),
            ("med-remove", _) => {
                path(PathChange::RemoveMed(value.parse().map_err(|_| wrong("true or false"))?))
            }
            ("origin", "0") => path(PathChange::Origin(Origin::Igp)),
            ("origin", "1") => path(PathChange::Origin(Origin::Egp)),
            ("origin", "2") => path(PathChange::Origin(Origin::Incomplete)),
            ("as-path-prepend", _) => path(PathChange::Prepend(value.parse()?)),
            ("as-path-expand", _) => {
                let count = value.parse().ok().filter(|&count| count <= MAX_REPEATS);
                let count = count.ok_or_else(|| wrong(&format!("a count up to {MAX_REPEATS}")))?;
                path(PathChange::Expand(count))
            }
            ("community", _) => path(PathChange::SetCommunities(Communities::exact(value)?)),
            ("community-add", _) => path(PathChange::AddCommunities(Communities::exact(value)?)),
            ("community-del", _) => path(PathChange::RemoveCommunities(value.parse()?)),
            ("origin" | "next" | "nexthop4-var" | "nexthop6-var", _) => {
                return Err(format!("there is no such action with the value {value:?}"));
            }
            _ => {
                let (apply, operand) = arithmetic(clause)?;
                Self::Number(field.into(), apply, operand)
            }
        })
    }

    pub(crate) fn apply(&self, route: &mut impl RouteAttributes) {
        match *self {
            Self::NextHop(ipv4, choice) => {
                let chosen = match choice {
                    NextHop::Fixed(addr) => Some(addr),
                    NextHop::Own => route.own_address(),
                    NextHop::Peer => route.sent_to().or(route.received_from()),
                };
                let fits = |addr: IpAddr| addr.is_ipv4() == ipv4;
                if let Some(addr) =
                    chosen.filter(|&addr| fits(addr) && fits(route.network().addr()))
                {
                    route.set_next_hop(addr);
                }
            }
            Self::Number(ref name, apply, operand) => {
                route.change_number(name, |old| apply(old, operand));
            }
            Self::Path(ref action) => route.change_path_attributes(action),
        }
    }
}

impl PathAction {
    pub fn apply(&self, route: &mut Route<'_>) {
        let values = &mut route.values;
        match self.0 {
            PathChange::RemoveMed(wanted) => values.med = values.med.filter(|_| !wanted),
            PathChange::Origin(origin) => values.origin = origin,
            PathChange::Prepend(number) => values.as_path.to_mut().insert(0, number),
            PathChange::Expand(count) => {
                if let Some(first) = route.own_as.or(values.as_path.first().copied()) {
                    values.as_path.to_mut().splice(..0, std::iter::repeat_n(first, count.into()));
                }
            }
            PathChange::SetCommunities(ref listed) => {
                (values.communities, values.large_communities) = (Cow::default(), Cow::default());
                listed.add_to(values);
            }
            PathChange::AddCommunities(ref listed) => listed.add_to(values),
            PathChange::RemoveCommunities(ref listed) => listed.remove_from(values),
        }
    }
}
