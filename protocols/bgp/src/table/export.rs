//! What a peer is told about one prefix.

use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use policy_eval::{Community, Route, Values};
use rustbgpd_wire::PathAttribute;

use super::decision::Candidate;
use super::path::Peering;
use crate::attributes::{Attributes, Rare};

/// Another protocol's winning route in the RIB.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Foreign {
    /// As policies name it.
    pub protocol: Rc<str>,
    pub next_hop: IpAddr,
    pub metric: u32,
    pub tag: u32,
}

impl Peering {
    fn route<'a>(&self, protocol: &'a str, net: IpNet, values: Values<'a>) -> Route<'a> {
        Route {
            to: Some(self.address),
            own_address: self.next_hop,
            own_as: (!self.dialect.internal).then_some(self.own.asn),
            ..Route::new(protocol, net, values)
        }
    }

    pub(super) fn redistribute(&self, net: IpNet, foreign: &Foreign) -> Option<Attributes> {
        let values = Values::plain(foreign.next_hop, foreign.tag);
        let mut route = self.route(&foreign.protocol, net, values);
        route.metric = Some(foreign.metric);
        self.export.as_ref()?.redistributes(&mut route).then_some(())?;
        self.finish(route, Rare::default(), true)
    }

    pub(super) fn pass_on(&self, net: IpNet, best: &Candidate<'_>) -> Option<Attributes> {
        let (source, internal) = (best.path.source.peering.borrow(), self.dialect.internal);
        let has = |community| best.attributes.communities.contains(&community);
        let is_confined = has(Community::NO_EXPORT) || has(Community::NO_EXPORT_SUBCONFED);
        let is_reflected = internal && source.dialect.internal;
        if source.address == self.address
            || has(Community::NO_ADVERTISE)
            || (is_confined && !internal)
            || (is_reflected && !source.client && !self.client)
        {
            return None;
        }
        let mut route = self.route(policy_eval::BGP, net, best.attributes.values());
        route.from = Some(source.address);
        self.export.as_ref()?.passes(&mut route).then_some(())?;
        let mut rare = best.attributes.rare().clone();
        if is_reflected {
            rare.originator.get_or_insert(source.id);
            rare.clusters.insert(0, self.cluster?);
        }
        // A MED is for the AS next to the one that set it, and no further.
        if !internal && !route.has_chosen_med && !best.attributes.as_path.is_empty() {
            route.values.med = None;
        }
        self.finish(route, rare, !internal)
    }

    fn finish(&self, route: Route<'_>, mut rare: Rare, via_us: bool) -> Option<Attributes> {
        let mut values = Values { tag: 0, ..route.values };
        if via_us && !route.has_chosen_next_hop {
            values.next_hop = self.next_hop?;
        }
        if self.dialect.internal {
            values.local_pref.get_or_insert(Values::LOCAL_PREF);
        } else {
            values.as_path = [&[self.own.asn][..], &values.as_path].concat().into();
            (values.local_pref, rare.originator, rare.clusters) = (None, None, Vec::new());
            rare.others.retain_mut(leaves_the_as);
        }
        (values.next_hop != self.address).then(|| Attributes::new(values, rare))
    }
}

/// Takes out the extended communities that are for one AS. Returns whether anything is left.
fn leaves_the_as(attribute: &mut PathAttribute) -> bool {
    let (PathAttribute::ExtendedCommunities(all) | PathAttribute::ExtendedCommunitiesPartial(all)) =
        attribute
    else {
        return true;
    };
    all.retain(|one| one.is_transitive());
    !all.is_empty()
}
