//! Route selection: everything that decides between the candidates for a prefix.

use std::rc::Rc;

use smallvec::SmallVec;
use xrl_interfaces::Family;

use super::hops::HopsId;
use crate::route::{Distance, Metric, Origin, Paths, Route, Scope, SetId, Tag, Unusable};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct OriginId(u8);

impl OriginId {
    pub(super) const CONNECTED: Self = Self(0);
}

/// One protocol's route for a prefix. A full table holds a million, so it only points to things.
#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    pub origin: OriginId,
    pub hops: HopsId,
    pub metric: Metric,
    pub tag: Tag,
    /// The process that offered it has died.
    pub stale: bool,
}

pub(super) type Candidates = SmallVec<[Candidate; 1]>;

/// The paths of a set of next hops, and the metric that those in use add.
pub(super) type Resolution<F> = Result<(Paths<F>, Metric), Unusable>;

/// A set of next hops, and the paths that it has come to.
pub type Move<F> = (SetId, Paths<F>);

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

/// The origins and the resolution of every set of next hops. It is small, so a change to it is made
/// on a copy, and both can then be asked about each prefix.
#[derive(Clone)]
pub(super) struct View<F: Family> {
    /// By id, with whether the id is in use.
    origins: Vec<(Rc<Origin>, bool)>,
    resolutions: Vec<Resolution<F>>,
    /// At the same indexes.
    sets: Vec<SetId>,
    last_set: SetId,
}

impl<F: Family> View<F> {
    pub(super) fn new(connected: Origin) -> Self {
        Self {
            origins: vec![(Rc::new(connected), true)],
            resolutions: Vec::new(),
            sets: Vec::new(),
            last_set: SetId(0),
        }
    }

    pub(super) fn origins(&self) -> impl Iterator<Item = (OriginId, &Rc<Origin>)> {
        let all = (0..=u8::MAX).zip(&self.origins);
        all.filter(|(_, (_, used))| *used).map(|(id, (origin, _))| (OriginId(id), origin))
    }

    pub(super) fn find(&self, protocol: &str) -> Option<(OriginId, &Rc<Origin>)> {
        self.origins().find(|(_, origin)| origin.protocol == protocol)
    }

    pub(super) fn origin(&self, id: OriginId) -> &Rc<Origin> {
        &self.origins[usize::from(id.0)].0
    }

    pub(super) fn is_interior(&self, id: OriginId) -> bool {
        self.origin(id).scope == Scope::Interior
    }

    /// Fails if there is no room.
    pub(super) fn add_origin(&mut self, origin: Origin) -> Option<()> {
        let entry = (Rc::new(origin), true);
        match self.origins.iter().position(|(_, used)| !used) {
            Some(free) => self.origins[free] = entry,
            None if self.origins.len() < super::MAX_PROTOCOLS => self.origins.push(entry),
            None => return None,
        }
        Some(())
    }

    pub(super) fn replace_origin(&mut self, id: OriginId, origin: Origin) {
        self.origins[usize::from(id.0)].0 = Rc::new(origin);
    }

    pub(super) fn remove_origin(&mut self, id: OriginId) {
        self.origins[usize::from(id.0)].1 = false;
    }

    /// Takes on a set of next hops that is new, though its id may have served another.
    pub(super) fn add_set(&mut self, id: HopsId, resolution: Resolution<F>) {
        let length = self.sets.len().max(id.index() + 1);
        self.resolutions.resize(length, Err(Unusable::NoRoute));
        self.sets.resize(length, SetId(0));
        self.last_set.0 += 1;
        (self.sets[id.index()], self.resolutions[id.index()]) = (self.last_set, resolution);
    }

    /// Returns the set's paths if they are new.
    pub(super) fn set_resolution(
        &mut self,
        id: HopsId,
        resolution: Resolution<F>,
    ) -> Option<Move<F>> {
        let old = std::mem::replace(&mut self.resolutions[id.index()], resolution.clone());
        let (paths, _) = resolution.ok()?;
        (!old.is_ok_and(|old| old.0 == paths)).then_some((self.sets[id.index()], paths))
    }

    /// A test for the candidates that `other` sees differently, unless there can be none. Other
    /// paths alone are a difference only with `paths_count`.
    pub(super) fn difference(
        &self,
        other: &Self,
        paths_count: bool,
    ) -> Option<impl Fn(&Candidate) -> bool + use<F>> {
        let origins: Vec<_> =
            self.origins.iter().zip(&other.origins).map(|(a, b)| a != b).collect();
        let metric = |one: &Resolution<F>| one.as_ref().ok().map(|(_, metric)| *metric);
        let differs = |(a, b)| if paths_count { a != b } else { metric(a) != metric(b) };
        let hops: Vec<_> = self.resolutions.iter().zip(&other.resolutions).map(differs).collect();
        (origins.contains(&true) || hops.contains(&true)).then_some(move |one: &Candidate| {
            origins[usize::from(one.origin.0)] || hops[one.hops.index()]
        })
    }

    /// The lowest is preferred. The name only makes the choice the same on every run.
    pub(super) fn rank(&self, candidate: &Candidate) -> (Distance, Metric, &str) {
        let origin = self.origin(candidate.origin);
        (origin.distance, candidate.metric, &origin.protocol)
    }

    pub(super) fn route(&self, candidate: &Candidate) -> Result<Route<F>, Unusable> {
        let (paths, added) = self.resolutions[candidate.hops.index()].clone()?;
        let metric = Metric(candidate.metric.0.saturating_add(added.0));
        let set = self.sets[candidate.hops.index()];
        Ok(Route {
            origin: Rc::clone(self.origin(candidate.origin)),
            metric,
            tag: candidate.tag,
            paths,
            set,
        })
    }

    pub(super) fn winner(&self, candidates: &[Candidate]) -> Option<Route<F>> {
        let usable = candidates.iter().filter(|one| self.resolutions[one.hops.index()].is_ok());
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
                    candidates.iter().find(|one| self.origin(one.origin).protocol == *name);
                self.route(offered?).ok()
            }
            Source::Nothing => None,
        }
    }
}
