//! Route selection: everything that decides between the candidates for a prefix.

use std::rc::Rc;

use smallvec::SmallVec;
use xrl_interfaces::Family;

use super::groups::GroupId;
use super::origins::{OriginId, Origins};
use crate::route::{Distance, Metric, Paths, Route, SetId, Tag, Unusable};

/// One protocol's route for a prefix. Many prefixes have equal ones, which are kept once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Candidate {
    pub origin: OriginId,
    pub group: GroupId,
    pub metric: Metric,
    pub tag: Tag,
    /// The process that offered it has died.
    pub stale: bool,
}

pub(super) type Candidates = SmallVec<[Candidate; 1]>;

/// The paths of a next-hop group, and the metric that its active next hops add to a route.
pub(super) type Resolution<F> = Result<(Paths<F>, Metric), Unusable>;

/// A next-hop group and its new paths.
pub type GroupUpdate<F> = (SetId, Paths<F>);

/// Which routes a subscriber wants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Winners,
    /// The winners that one protocol offered.
    WinnersOf(String),
    /// One protocol's usable routes, winning or not.
    Protocol(String),
    Nothing,
}

impl Source {
    /// Reads the `from_protocol` of `rib/0.1`.
    pub fn parse(name: &str) -> Self {
        match name.strip_prefix("all-") {
            Some(protocol) => Self::WinnersOf(protocol.to_owned()),
            None if name == "all" => Self::Winners,
            None => Self::Protocol(name.to_owned()),
        }
    }
}

/// The origins, and the resolution of every next-hop group.
///
/// A selector is small. A change that affects many routes is made on a copy, so that the old and the
/// new one can both be asked about each prefix.
#[derive(Clone, Default)]
pub(super) struct Selector<F: Family> {
    pub origins: Origins,
    /// The resolution of each group, indexed by its id.
    resolutions: Vec<Resolution<F>>,
    /// The FEA's name for each group, indexed by its id.
    sets: Vec<SetId>,
    last_set: SetId,
}

impl<F: Family> Selector<F> {
    /// Adds a new group, whose id may have belonged to another before.
    pub(super) fn add_group(&mut self, id: GroupId, resolution: Resolution<F>) {
        let length = self.sets.len().max(id.index() + 1);
        self.resolutions.resize(length, Err(Unusable::NoRoute));
        self.sets.resize(length, SetId(0));
        self.last_set.0 += 1;
        (self.sets[id.index()], self.resolutions[id.index()]) = (self.last_set, resolution);
    }

    /// Replaces a group's resolution, and returns its paths if they are new.
    pub(super) fn set_resolution(
        &mut self,
        id: GroupId,
        resolution: Resolution<F>,
    ) -> Option<GroupUpdate<F>> {
        let old = std::mem::replace(&mut self.resolutions[id.index()], resolution.clone());
        let (paths, _) = resolution.ok()?;
        (!old.is_ok_and(|old| old.0 == paths)).then_some((self.sets[id.index()], paths))
    }

    /// Returns a test for the candidates that `other` treats differently, unless there can be none.
    /// A change of paths alone counts only with `compare_paths`.
    pub(super) fn difference(
        &self,
        other: &Self,
        compare_paths: bool,
    ) -> Option<impl Fn(&Candidate) -> bool + use<F>> {
        let origins = self.origins.differences(&other.origins);
        let metric = |one: &Resolution<F>| one.as_ref().ok().map(|(_, metric)| *metric);
        let differs = |(a, b)| if compare_paths { a != b } else { metric(a) != metric(b) };
        let groups: Vec<_> = self.resolutions.iter().zip(&other.resolutions).map(differs).collect();

        let any_differs = origins.contains(&true) || groups.contains(&true);
        any_differs.then_some(move |one: &Candidate| {
            origins[one.origin.index()] || groups[one.group.index()]
        })
    }

    /// The candidate of the lowest rank is preferred. The name only makes the choice the same on every run.
    pub(super) fn rank(&self, candidate: &Candidate) -> (Distance, Metric, &str) {
        let origin = self.origins.get(candidate.origin);
        (origin.distance, candidate.metric, &origin.protocol)
    }

    pub(super) fn route(&self, candidate: &Candidate) -> Result<Route<F>, Unusable> {
        let (paths, added) = self.resolutions[candidate.group.index()].clone()?;
        let metric = Metric(candidate.metric.0.saturating_add(added.0));
        let set = self.sets[candidate.group.index()];
        Ok(Route {
            origin: Rc::clone(self.origins.get(candidate.origin)),
            metric,
            tag: candidate.tag,
            paths,
            set,
        })
    }

    pub(super) fn winner(&self, candidates: &[Candidate]) -> Option<Route<F>> {
        let usable = candidates.iter().filter(|one| self.resolutions[one.group.index()].is_ok());
        self.route(usable.min_by_key(|one| self.rank(one))?).ok()
    }

    pub(super) fn select(&self, source: &Source, candidates: &[Candidate]) -> Option<Route<F>> {
        match source {
            Source::Winners => self.winner(candidates),
            Source::WinnersOf(name) => {
                self.winner(candidates).filter(|won| won.origin.protocol == *name)
            }
            Source::Protocol(name) => {
                let offered =
                    candidates.iter().find(|one| self.origins.get(one.origin).protocol == *name);
                self.route(offered?).ok()
            }
            Source::Nothing => None,
        }
    }
}
