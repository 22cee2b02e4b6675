//! Which route a peer gets for a prefix, and with which attributes.

use ipnet::IpNet;
use itertools::Itertools;
use kit::routes::RedistributedRoute;
use policy_eval::{Community, Route, Values};
use prefix_trie::Prefix;
use rustbgpd_wire::PathAttribute;
use xrl_interfaces::Family;

use super::decision::Candidate;
use super::loc_rib::{LocRib, Unresolved};
use super::path::Peering;
use super::redistributed::Redistributed;
use crate::attributes::{Attributes, OptionalAttributes};

/// The routes that can be advertised: BGP's best paths, and other protocols' routes.
#[derive(Clone, Copy)]
pub(super) struct Exportable<'a, F: Family> {
    pub loc_rib: &'a LocRib<F>,
    pub redistributed: &'a Redistributed<F>,
}

impl<F: Family> Exportable<'_, F> {
    /// The attributes with which a peer is to get a prefix, or `None` if it is to get no route.
    pub(super) fn advertisement(
        self,
        to: &Peering,
        net: F::Net,
    ) -> Result<Option<Attributes>, Unresolved> {
        let own = self.redistributed.get(net).and_then(|route| to.redistribute(net.into(), route));
        if own.is_some() {
            return Ok(own);
        }
        Ok(self.loc_rib.selected(net)?.first().and_then(|best| to.export_best(net.into(), best)))
    }

    /// Up to `count` prefixes that have a route of either kind, in order.
    pub(super) fn prefixes_after(self, last: Option<F::Net>, count: usize) -> Vec<F::Net> {
        let learned = self.loc_rib.prefixes_after(last);
        learned.merge(self.redistributed.prefixes_after(last)).dedup().take(count).collect()
    }

    /// The longest prefix with a route of either kind that covers `net`.
    pub(super) fn covering(self, net: F::Net) -> Option<F::Net> {
        let found = [self.loc_rib.covering(net), self.redistributed.covering(net)];
        found.into_iter().flatten().max_by_key(Prefix::prefix_len)
    }
}

impl Peering {
    fn route<'a>(&self, protocol: &'a str, net: IpNet, values: Values<'a>) -> Route<'a> {
        Route {
            to: Some(self.address),
            own_address: self.next_hop,
            own_as: (!self.format.internal).then_some(self.own.asn),
            ..Route::new(protocol, net, values)
        }
    }

    fn redistribute(&self, net: IpNet, source: &RedistributedRoute) -> Option<Attributes> {
        let values = Values::plain(source.next_hop, source.tag);
        let mut route = self.route(&source.protocol, net, values);
        route.metric = Some(source.metric);
        self.export.as_ref()?.redistributes(&mut route).then_some(())?;
        self.finish(route, OptionalAttributes::default(), true)
    }

    fn export_best(&self, net: IpNet, best: &Candidate<'_>) -> Option<Attributes> {
        let (source, internal) = (best.path.source.peering.borrow(), self.format.internal);
        let has = |community| best.attributes.communities.contains(&community);
        let is_confined = has(Community::NO_EXPORT) || has(Community::NO_EXPORT_SUBCONFED);
        let is_reflected = internal && source.format.internal;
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
        let mut optional = best.attributes.optional().clone();
        if is_reflected {
            optional.originator.get_or_insert(source.id);
            optional.clusters.insert(0, self.cluster?);
        }
        // A MED is for the AS next to the one that set it, and no further.
        if !internal && !route.has_chosen_med && !best.attributes.as_path.is_empty() {
            route.values.med = None;
        }
        self.finish(route, optional, !internal)
    }

    fn finish(
        &self,
        route: Route<'_>,
        mut optional: OptionalAttributes,
        via_us: bool,
    ) -> Option<Attributes> {
        let mut values = Values { tag: 0, ..route.values };
        if via_us && !route.has_chosen_next_hop {
            values.next_hop = self.next_hop?;
        }
        if self.format.internal {
            values.local_pref.get_or_insert(Values::LOCAL_PREF);
        } else {
            values.as_path = [&[self.own.asn][..], &values.as_path].concat().into();
            (values.local_pref, optional.originator, optional.clusters) = (None, None, Vec::new());
            optional.others.retain_mut(leaves_the_as);
        }
        (values.next_hop != self.address).then(|| Attributes::new(values, optional))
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
