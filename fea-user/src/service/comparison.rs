//! A slow comparison with the kernel in the background, which repairs and counts what we have missed.
//!
//! A listing takes seconds and races with changes, so a difference is repaired only when two passes
//! in a row have found it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use xrl_interfaces::{Family, Ipv4, Ipv6};

use super::outputs::Served;
use super::{Phase, Service};
use crate::fib::{Difference, Fib, Listing};
use crate::kernel::IfIndex;
use crate::kernel::lookup::Described;
use crate::kernel::routes;
use crate::kernel::socket::{Refusal, Socket};
use crate::kernel::state::{self, Links, Neighbour, NeighbourKey, Neighbours};

const PERIOD: Duration = Duration::from_mins(5);
/// The kernel announces a change of carrier up to a second late.
const SETTLING: Duration = Duration::from_secs(2);
/// After a pass, a hastened one waits for this many times as long as it took.
const REST_FACTOR: u32 = 10;
const SLICE: usize = 512;

/// Something in which the kernel and we seem to differ.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Suspect {
    Link(IfIndex),
    Neighbour(NeighbourKey),
    Route(IpNet, Difference),
}

/// How many differences of each kind have been repaired.
#[derive(Default)]
pub(super) struct Repairs {
    pub links: u64,
    pub neighbours: u64,
    pub our_routes: u64,
    pub foreign_routes: u64,
}

/// What one pass has read.
struct Reading {
    v4: Listing<Ipv4>,
    v6: Listing<Ipv6>,
    /// The routes in full of the prefixes that the last pass suspected.
    suspected_routes: Vec<Described>,
    links: Links,
    neighbours: Neighbours,
}

impl Reading {
    fn list<F: Family>(
        socket: &mut Socket,
        listing: &mut Listing<F>,
        suspected: &BTreeSet<IpNet>,
    ) -> Result<Vec<Described>, Refusal> {
        let routes = routes::dump(
            socket,
            Fib::<F>::version(),
            |_| true,
            |message| {
                let route = Described::parse(&message)?;
                listing.add(F::net(route.net)?, &route.found);
                suspected.contains(&route.net).then_some(route)
            },
        );
        listing.finish();
        routes
    }

    fn read(
        socket: &mut Socket,
        (mut v4, mut v6): (Listing<Ipv4>, Listing<Ipv6>),
        suspected: &BTreeSet<IpNet>,
    ) -> Result<Self, Refusal> {
        let mut suspected_routes = Self::list(socket, &mut v4, suspected)?;
        suspected_routes.append(&mut Self::list(socket, &mut v6, suspected)?);
        let (links, neighbours) = (Links::read(socket)?, state::read_neighbours(socket)?);
        Ok(Self { v4, v6, suspected_routes, links, neighbours })
    }
}

enum Progress {
    Waiting,
    /// The auditor is listing. If a reread has begun meanwhile, the result is of no use.
    Listing {
        is_abandoned: bool,
    },
    Comparing(Box<Reading>),
}

pub(super) struct Comparison {
    progress: Progress,
    next: Instant,
    /// No pass is hastened to before this time.
    rested: Instant,
    began: Instant,
    /// What the last pass has found, and what this one has so far.
    suspected: BTreeSet<Suspect>,
    found: BTreeSet<Suspect>,
    pub passes: u64,
    pub repairs: Repairs,
}

impl Comparison {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        Self {
            progress: Progress::Waiting,
            next: now + PERIOD,
            rested: now,
            began: now,
            suspected: BTreeSet::new(),
            found: BTreeSet::new(),
            passes: 0,
            repairs: Repairs::default(),
        }
    }

    /// Has the next pass come soon, after an event that may have had unannounced effects.
    pub(super) fn hasten(&mut self) {
        self.next = self.next.min(self.rested.max(Instant::now() + SETTLING));
    }

    pub(super) fn start_now(&mut self) {
        self.next = Instant::now();
    }

    /// Gives up the pass that is under way.
    pub(super) fn abandon(&mut self) {
        match &mut self.progress {
            Progress::Waiting => return,
            Progress::Listing { is_abandoned } => *is_abandoned = true,
            Progress::Comparing(_) => self.progress = Progress::Waiting,
        }
        self.suspected.clear();
        self.hasten();
    }
}

impl Service {
    /// Whether what we know of the kernel is up to date, as far as we can tell.
    fn is_calm(&self) -> bool {
        self.phase == Phase::Running
            && self.backlogs().0 == 0
            && !self.due.news
            && !self.due.rereading
    }

    pub(super) fn can_compare(&self) -> bool {
        matches!(self.comparison.progress, Progress::Comparing(_)) && self.is_calm()
    }

    pub(super) fn advance_comparison(&mut self) {
        match self.comparison.progress {
            Progress::Waiting => {
                self.v4.fib.end_comparison();
                self.v6.fib.end_comparison();
                if self.comparison.next <= Instant::now()
                    && self.is_calm()
                    && self.backlogs().1 == 0
                {
                    self.begin_pass();
                }
            }
            Progress::Comparing(_) if self.is_calm() => self.compare_slice(),
            _ => {}
        }
    }

    fn begin_pass(&mut self) {
        let listings = (self.v4.fib.begin_comparison(), self.v6.fib.begin_comparison());
        let comparison = &mut self.comparison;
        (comparison.began, comparison.next) = (Instant::now(), Instant::now() + PERIOD);
        comparison.progress = Progress::Listing { is_abandoned: false };
        let suspected = comparison.suspected.iter().filter_map(|suspect| match suspect {
            Suspect::Route(net, _) => Some(*net),
            _ => None,
        });
        let suspected = suspected.collect();

        let reading = self.auditor.run(move |socket| Reading::read(socket, listings, &suspected));
        self.tasks.after(reading, |service, reading| {
            service.take_news()?;
            let progress = std::mem::replace(&mut service.comparison.progress, Progress::Waiting);
            match (reading?, progress) {
                (Err(error), _) => {
                    tracing::warn!("cannot compare our state with the kernel's: {error}");
                }
                (Ok(reading), Progress::Listing { is_abandoned: false }) => {
                    service.comparison.found = service.suspect_links_and_neighbours(&reading);
                    service.comparison.progress = Progress::Comparing(Box::new(reading));
                }
                _ => {}
            }
            Ok(())
        });
    }

    fn suspect_links_and_neighbours(&self, reading: &Reading) -> BTreeSet<Suspect> {
        let links = self.links.differences(&reading.links).into_iter().map(Suspect::Link);
        let mac = |all: &Neighbours, key| all.get(key).filter(|one: &&Neighbour| !one.implied)?.mac;
        // The kernel makes the entries that need no resolving without a word.
        let is_resolved =
            |key: &&NeighbourKey| reading.neighbours.get(key).is_none_or(|one| !one.implied);
        let neighbours =
            self.neighbours.keys().chain(reading.neighbours.keys()).filter(is_resolved);
        let neighbours =
            neighbours.filter(|key| mac(&self.neighbours, *key) != mac(&reading.neighbours, *key));
        links.chain(neighbours.copied().map(Suspect::Neighbour)).collect()
    }

    fn compare_slice(&mut self) {
        fn suspects<F: Family>(found: Vec<(F::Net, Difference)>) -> Vec<Suspect> {
            found
                .into_iter()
                .map(|(net, difference)| Suspect::Route(net.into(), difference))
                .collect()
        }
        let Progress::Comparing(reading) = &mut self.comparison.progress else { return };
        let found = self.v4.fib.compare(&mut reading.v4, SLICE).map(suspects::<Ipv4>);
        match found.or_else(|| self.v6.fib.compare(&mut reading.v6, SLICE).map(suspects::<Ipv6>)) {
            Some(found) => self.comparison.found.extend(found),
            None => self.finish_pass(),
        }
    }

    fn finish_pass(&mut self) {
        let comparison = &mut self.comparison;
        let Progress::Comparing(reading) =
            std::mem::replace(&mut comparison.progress, Progress::Waiting)
        else {
            return;
        };
        let (confirmed, new): (BTreeSet<_>, _) = std::mem::take(&mut comparison.found)
            .into_iter()
            .partition(|one| comparison.suspected.contains(one));
        comparison.suspected = new;
        comparison.passes += 1;
        comparison.rested = Instant::now() + comparison.began.elapsed() * REST_FACTOR;
        if !comparison.suspected.is_empty() {
            comparison.hasten();
        }

        if !confirmed.is_empty() {
            tracing::warn!(
                "repairing {} differences from the kernel that it did not announce",
                confirmed.len()
            );
            self.repair(&confirmed, &reading);
        }
    }

    fn repair(&mut self, confirmed: &BTreeSet<Suspect>, reading: &Reading) {
        let mut nets = BTreeSet::new();
        for &suspect in confirmed {
            let repairs = &mut self.comparison.repairs;
            match suspect {
                Suspect::Link(_) => {
                    repairs.links += 1;
                    self.due.reread_again = true;
                }
                Suspect::Neighbour(_) => {
                    repairs.neighbours += 1;
                    self.due.reread_again = true;
                }
                Suspect::Route(net, difference) => {
                    repairs.our_routes += u64::from(difference == Difference::OurRoute);
                    repairs.foreign_routes += u64::from(difference == Difference::ForeignRoutes);
                    nets.insert(net);
                }
            }
        }

        nets.retain(|&net| self.reset_prefix::<Ipv4>(net) || self.reset_prefix::<Ipv6>(net));
        for route in reading.suspected_routes.iter().filter(|route| nets.contains(&route.net)) {
            self.route_added(route, false);
        }
        self.due.local_sources = true;
    }

    fn reset_prefix<F: Served>(&mut self, net: IpNet) -> bool {
        F::net(net).is_some_and(|net| F::of_mut(self).fib.reset_prefix(net))
    }
}
