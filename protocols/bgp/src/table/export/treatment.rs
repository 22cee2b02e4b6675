//! Which route the members of an update group get for a prefix, and with which attributes.

use std::time::Duration;

use ipnet::IpNet;
use itertools::Itertools;
use kit::Version;
use kit::routes::RedistributedRoute;
use policy_eval::{Community, Filter, Recipient, Route, Values};
use prefix_trie::Prefix;
use rustbgpd_wire::PathAttribute;
use xrl_interfaces::Family;

use super::advertised::Audience;
use crate::attributes::{Attributes, OptionalAttributes};
use crate::table::loc_rib::{LocRib, Unresolved};
use crate::table::path::{Path, Peering};
use crate::table::redistributed::Redistributed;
use crate::wire::EncodedAttributes;

/// The routes that can be advertised: BGP's best paths, and other protocols' routes.
#[derive(Clone, Copy)]
pub(in crate::table) struct Exportable<'a, F: Family> {
    pub loc_rib: &'a LocRib<F>,
    pub redistributed: &'a Redistributed<F>,
}

impl<F: Family> Exportable<'_, F> {
    /// Up to `count` prefixes that have a route of either kind, in order.
    pub(in crate::table) fn prefixes_after(
        self,
        last: Option<F::Net>,
        count: usize,
    ) -> Vec<F::Net> {
        let learned = self.loc_rib.prefixes_after(last);
        learned.merge(self.redistributed.prefixes_after(last)).dedup().take(count).collect()
    }

    /// The longest prefix with a route of either kind that covers `net`.
    pub(in crate::table) fn covering(self, net: F::Net) -> Option<F::Net> {
        let found = [self.loc_rib.covering(net), self.redistributed.covering(net)];
        found.into_iter().flatten().max_by_key(Prefix::prefix_len)
    }
}

/// A route that the export policy has accepted.
pub(super) struct Accepted<'a> {
    route: Route<'a>,
    /// The best path, unless the route is another protocol's.
    path: Option<&'a Path>,
}

impl Accepted<'_> {
    /// Whether [`Treatment::finish`] makes the same of both.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let choices = |route: &Route<'_>| (route.has_chosen_med, route.has_chosen_next_hop);
        self.path.map(std::ptr::from_ref) == other.path.map(std::ptr::from_ref)
            && choices(&self.route) == choices(&other.route)
            && self.route.values == other.route.values
    }
}

/// A route as it is sent.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Exported {
    pub attributes: Attributes,
    /// The next hop is left unspecified, and each member gets our address in its session.
    pub is_via_us: bool,
    pub audience: Audience,
}

/// The rules of export, as those of one peering that stands for all that are treated alike.
pub(super) struct Treatment(Peering);

impl Peering {
    /// The export policy, unless no route can pass it.
    fn effective_export(&self) -> Option<&Filter> {
        self.export.as_ref().filter(|filter| !filter.rejects_all())
    }

    fn recipient(&self) -> Recipient {
        Recipient { address: self.address, own_address: self.next_hop }
    }

    /// Whether we have an address that the peer can use as a next hop.
    fn has_next_hop(&self) -> bool {
        self.next_hop.is_some_and(|own| own != self.address)
    }
}

impl Treatment {
    pub(super) fn of(peering: &Peering) -> Self {
        let export = peering.effective_export().cloned();
        Self(Peering { export, import: None, ..peering.clone() })
    }

    /// Whether a peer gets the same messages under this treatment as under its own.
    pub(super) fn fits(&self, peering: &Peering) -> bool {
        let rules = |one: &Peering| {
            let next_hops = (one.has_next_hop(), one.link_local.is_some());
            (one.own, one.cluster, one.format, one.client, one.interval, next_hops)
        };
        match &self.0.export {
            None => peering.effective_export().is_none(),
            Some(filter) => {
                peering.export.as_ref() == Some(filter)
                    && rules(&self.0) == rules(peering)
                    && filter.treats_alike(self.0.recipient(), peering.recipient())
            }
        }
    }

    /// Whether no route at all is exported.
    pub(super) fn is_silent(&self) -> bool {
        self.0.export.is_none()
    }

    pub(super) fn interval(&self) -> Duration {
        self.0.interval
    }

    /// The route for a prefix as the export policy leaves it, if there is one.
    pub(super) fn route<'a, F: Family>(
        &self,
        routes: Exportable<'a, F>,
        net: F::Net,
    ) -> Result<Option<Accepted<'a>>, Unresolved> {
        if self.is_silent() {
            return Ok(None);
        }
        let own = routes.redistributed.get(net).and_then(|one| self.redistribute(net.into(), one));
        if own.is_some() {
            return Ok(own);
        }
        Ok(routes.loc_rib.best(net)?.and_then(|best| self.filter(net.into(), best)))
    }

    fn policy_route<'a>(&self, protocol: &'a str, net: IpNet, values: Values<'a>) -> Route<'a> {
        Route {
            to: Some(self.0.address),
            own_address: self.0.next_hop,
            own_as: (!self.0.format.internal).then_some(self.0.own.asn),
            ..Route::new(protocol, net, values)
        }
    }

    fn redistribute<'a>(&self, net: IpNet, source: &'a RedistributedRoute) -> Option<Accepted<'a>> {
        let values = Values::plain(source.next_hop, source.tag);
        let mut route = self.policy_route(&source.protocol, net, values);
        route.metric = Some(source.metric);
        let passes = self.0.export.as_ref()?.redistributes(&mut route);
        let has_next_hop = route.has_chosen_next_hop || self.0.has_next_hop();
        (passes && has_next_hop).then_some(Accepted { route, path: None })
    }

    /// Runs the export policy on a best path, unless the protocol keeps that from the members.
    pub(super) fn filter<'a>(&self, net: IpNet, path: &'a Path) -> Option<Accepted<'a>> {
        let (attributes, internal) = (path.accepted()?, self.0.format.internal);
        let source = path.source.peering.borrow();
        let has = |community| attributes.communities.contains(&community);
        let is_confined = has(Community::NO_EXPORT) || has(Community::NO_EXPORT_SUBCONFED);
        let is_reflected = internal && source.format.internal;
        if has(Community::NO_ADVERTISE)
            || (is_confined && !internal)
            || (is_reflected && !source.client && !self.0.client)
        {
            return None;
        }

        let mut route = self.policy_route(policy_eval::BGP, net, attributes.values());
        route.from = Some(source.address);
        self.0.export.as_ref()?.passes(&mut route).then_some(Accepted { route, path: Some(path) })
    }

    /// Makes the changes to an accepted route that the protocol requires.
    pub(super) fn finish(&self, Accepted { route, path }: &Accepted<'_>) -> Option<Exported> {
        let internal = self.0.format.internal;
        let mut values = Values { tag: 0, ..route.values.clone() };
        let mut optional = OptionalAttributes::default();
        if let Some(path) = path {
            let (attributes, source) = (path.accepted()?, path.source.peering.borrow());
            optional = attributes.optional().clone();
            if internal && source.format.internal {
                optional.originator.get_or_insert(source.id);
                optional.clusters.insert(0, self.0.cluster?);
            }
            // A MED is for the AS next to the one that set it, and no further.
            if !internal && !route.has_chosen_med && !attributes.as_path.is_empty() {
                values.med = None;
            }
        }

        if internal {
            values.local_pref.get_or_insert(Values::LOCAL_PREF);
        } else {
            values.as_path = [&[self.0.own.asn][..], &values.as_path].concat().into();
            (values.local_pref, optional.originator, optional.clusters) = (None, None, Vec::new());
            optional.others.retain_mut(leaves_the_as);
        }

        let is_via_us = if route.has_chosen_next_hop {
            Some(values.next_hop) == self.0.next_hop
        } else {
            !internal || path.is_none()
        };
        if is_via_us {
            self.0.has_next_hop().then_some(())?;
            values.next_hop = Version::of(route.network.addr()).unspecified();
        }
        let audience = Audience::all_but(route.from, (!is_via_us).then_some(values.next_hop));
        Some(Exported { attributes: Attributes::new(values, optional), is_via_us, audience })
    }

    /// Fails if the attributes leave no room for a prefix.
    pub(super) fn encode(&self, exported: &Exported) -> Option<EncodedAttributes> {
        let link_local = self.0.link_local.filter(|_| exported.is_via_us);
        let encoded = EncodedAttributes::new(&exported.attributes, link_local, self.0.format);
        if encoded.is_none() {
            let peer = self.0.address;
            tracing::debug!(%peer, "some attributes are too long to send to its update group");
        }
        encoded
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
