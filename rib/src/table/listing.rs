//! Every route of a prefix with its status, for `show route`.

use smallvec::SmallVec;
use xrl_interfaces::Family;

use super::resolver::Resolver;
use super::selector::{Candidate, Candidates, Selector};
use crate::route::{Metric, NextHop, Origin, Route, Unusable};

/// One protocol's route for a prefix, and how it resolves.
pub struct RouteStatus<'a, F: Family> {
    pub origin: &'a Origin,
    pub metric: Metric,
    /// The process that offered it has died.
    pub stale: bool,
    pub hops: &'a [NextHop<F>],
    pub route: Result<Route<F>, Unusable>,
}

/// A prefix and its routes, the preferred first.
pub type PrefixRoutes<'a, F> = (<F as Family>::Net, SmallVec<[RouteStatus<'a, F>; 1]>);

pub(super) fn prefix_routes<'a, F: Family>(
    selector: &'a Selector<F>,
    resolver: &'a Resolver<F>,
    (net, candidates): (F::Net, &[Candidate]),
) -> PrefixRoutes<'a, F> {
    let mut candidates = Candidates::from_slice(candidates);
    candidates.sort_by_key(|one| (selector.route(one).is_err(), selector.rank(one)));

    let status = |candidate: &Candidate| RouteStatus {
        origin: selector.origins.get(candidate.origin),
        metric: candidate.metric,
        stale: candidate.stale,
        hops: resolver.hops(candidate.group),
        route: selector.route(candidate),
    };
    (net, candidates.iter().map(status).collect())
}
