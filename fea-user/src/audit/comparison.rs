//! A slow comparison with the kernel in the background, which finds and counts what we have missed.
//!
//! A listing takes seconds and races with changes, so a difference counts only when two passes in a
//! row have found it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use ipnet::IpNet;
use xrl_interfaces::{Family, Ipv4, Ipv6};

use super::listing::{Difference, Listing, is_unchanged};
use crate::cache::KernelCache;
use crate::fib::Fib;
use crate::kernel::link::Links;
use crate::kernel::neighbour::{self, Neighbour, NeighbourKey, Neighbours};
use crate::kernel::route::RouteDetails;
use crate::kernel::socket::{NetlinkError, Socket};
use crate::kernel::worker::Worker;
use crate::kernel::{IfIndex, Version, route_read};

const PERIOD: Duration = Duration::from_mins(5);
/// The kernel announces a change of carrier up to a second late.
const SETTLING: Duration = Duration::from_secs(2);
/// After a pass, a hastened one waits for this many times as long as it took.
const REST_FACTOR: u32 = 10;
const SLICE: usize = 512;

/// Something in which the kernel and we seem to differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Mismatch {
    Link(IfIndex),
    Neighbour(NeighbourKey),
    Route(IpNet, Difference),
}

/// How many differences of each kind have been repaired.
#[derive(Default)]
pub(crate) struct RepairCounts {
    links: u64,
    neighbours: u64,
    our_routes: u64,
    foreign_routes: u64,
}

impl RepairCounts {
    pub(crate) fn by_kind(&self) -> [(&'static str, u64); 4] {
        [
            ("link", self.links),
            ("neighbour", self.neighbours),
            ("our-route", self.our_routes),
            ("foreign-route", self.foreign_routes),
        ]
    }

    fn count(&mut self, mismatch: Mismatch) {
        *match mismatch {
            Mismatch::Link(_) => &mut self.links,
            Mismatch::Neighbour(_) => &mut self.neighbours,
            Mismatch::Route(_, Difference::OurRoute) => &mut self.our_routes,
            Mismatch::Route(_, Difference::ForeignRoutes) => &mut self.foreign_routes,
        } += 1;
    }
}

/// What puts the confirmed differences right.
pub(crate) struct Repair {
    /// Links or neighbours differ, so everything must be read again.
    pub needs_resync: bool,
    /// The prefixes whose routes in the kernel must be forgotten.
    pub prefixes: BTreeSet<IpNet>,
    /// The routes that the kernel has for those prefixes.
    pub routes: Vec<RouteDetails>,
}

/// What one pass has read.
struct Reading {
    v4: Listing<Ipv4>,
    v6: Listing<Ipv6>,
    /// The whole routes of the prefixes in which the last pass found a mismatch.
    mismatched_routes: Vec<RouteDetails>,
    /// The links and the neighbours, until they have been compared.
    state: Option<(Links, Neighbours)>,
}

impl Reading {
    fn read(
        socket: &mut Socket,
        mut v4: Listing<Ipv4>,
        mut v6: Listing<Ipv6>,
        found_before: &BTreeSet<IpNet>,
    ) -> Result<Self, NetlinkError> {
        let mut mismatched_routes = list(socket, &mut v4, found_before)?;
        mismatched_routes.append(&mut list(socket, &mut v6, found_before)?);
        let state = Some((Links::read(socket)?, neighbour::read(socket)?));
        Ok(Self { v4, v6, mismatched_routes, state })
    }

    /// Compares the next slice. Returns nothing when none is left.
    fn compare(&mut self, fib: &Fib, cache: &KernelCache) -> Option<Vec<Mismatch>> {
        fn mismatches<F: Family>(found: Vec<(F::Net, Difference)>) -> Vec<Mismatch> {
            found
                .into_iter()
                .map(|(net, difference)| Mismatch::Route(net.into(), difference))
                .collect()
        }
        if let Some((links, neighbours)) = self.state.take() {
            let links = cache.links().differences(&links).into_iter().map(Mismatch::Link);
            return Some(
                links.chain(differing_neighbours(cache.neighbours(), &neighbours)).collect(),
            );
        }
        let found = self.v4.compare(&fib.v4, SLICE).map(mismatches::<Ipv4>);
        found.or_else(|| self.v6.compare(&fib.v6, SLICE).map(mismatches::<Ipv6>))
    }
}

/// Fills a listing, and returns the routes of the `found_before` prefixes.
fn list<F: Family>(
    socket: &mut Socket,
    listing: &mut Listing<F>,
    found_before: &BTreeSet<IpNet>,
) -> Result<Vec<RouteDetails>, NetlinkError> {
    let keep = |message| {
        let route = RouteDetails::parse(&message)?;
        listing.add(F::net(route.net)?, &route.found);
        found_before.contains(&route.net).then_some(route)
    };
    let routes = route_read::dump(socket, Version::of_family::<F>(), |_| true, keep);
    listing.finish();
    routes
}

fn differing_neighbours(known: &Neighbours, listed: &Neighbours) -> Vec<Mismatch> {
    // The kernel makes the entries that need no resolving without a word.
    let is_implied =
        |key| [known, listed].iter().any(|all| all.get(key).is_some_and(|one| one.implied));
    let mac = |all: &Neighbours, key| all.get(key).and_then(|one: &Neighbour| one.mac);
    let all = known.keys().chain(listed.keys());
    all.filter(|&key| !is_implied(key) && mac(known, key) != mac(listed, key))
        .copied()
        .map(Mismatch::Neighbour)
        .collect()
}

enum Progress {
    Waiting,
    Listing(LocalBoxFuture<'static, anyhow::Result<Reading>>),
    Comparing(Box<Reading>),
}

pub(crate) struct Comparison {
    worker: Worker<Socket>,
    progress: Progress,
    next: Instant,
    /// No pass is hastened to before this time.
    rested: Instant,
    began: Instant,
    /// What the last pass has found.
    found_before: BTreeSet<Mismatch>,
    /// What this pass has found so far.
    found: BTreeSet<Mismatch>,
    pub passes: u64,
    pub repairs: RepairCounts,
}

impl Comparison {
    pub(crate) fn new() -> std::io::Result<Self> {
        let (now, (found_before, found, passes, repairs)) = (Instant::now(), Default::default());
        let worker = Worker::spawn_low_priority("comparison", Socket::route()?)?;
        Ok(Self {
            worker,
            progress: Progress::Waiting,
            next: now + PERIOD,
            rested: now,
            began: now,
            found_before,
            found,
            passes,
            repairs,
        })
    }

    /// Has the next pass come soon, after an event that may have had unannounced effects.
    pub(crate) fn hasten(&mut self) {
        self.next = self.next.min(self.rested.max(Instant::now() + SETTLING));
    }

    pub(crate) fn start_now(&mut self) {
        self.next = Instant::now();
    }

    /// Gives up the pass that is under way, since a resync has overtaken it.
    pub(crate) fn abandon(&mut self, fib: &mut Fib) {
        if !matches!(self.progress, Progress::Waiting) {
            self.end_pass(fib);
            self.found_before.clear();
            self.hasten();
        }
    }

    /// Whether [`Self::compare_slice`] has work.
    pub(crate) fn is_comparing(&self) -> bool {
        matches!(self.progress, Progress::Comparing(_))
    }

    /// Begins a pass if one is due. The kernel must have all of the FIB's changes.
    pub(crate) fn begin_if_due(&mut self, fib: &mut Fib) {
        if !matches!(self.progress, Progress::Waiting) || self.next > Instant::now() {
            return;
        }
        (self.began, self.next) = (Instant::now(), Instant::now() + PERIOD);

        let (v4, v6) = (Listing::begin(&mut fib.v4), Listing::begin(&mut fib.v6));
        let found_before = prefixes_of(&self.found_before).collect();
        let job = self.worker.run(move |socket| Ok(Reading::read(socket, v4, v6, &found_before)?));
        self.progress = Progress::Listing(job.map(Result::flatten).boxed_local());
    }

    /// Waits until the kernel's state has been listed. It is safe to use in `select!`. After an error
    /// the caller must abandon the pass.
    pub(crate) async fn next(&mut self) -> anyhow::Result<()> {
        let Progress::Listing(job) = &mut self.progress else {
            return std::future::pending().await;
        };
        self.progress = Progress::Comparing(Box::new(job.await?));
        Ok(())
    }

    /// Compares some more. The FIB and the cache must have all that the kernel has announced.
    pub(crate) fn compare_slice(&mut self, fib: &mut Fib, cache: &KernelCache) -> Option<Repair> {
        let Progress::Comparing(reading) = &mut self.progress else { return None };
        if let Some(found) = reading.compare(fib, cache) {
            self.found.extend(found);
            return None;
        }

        let routes = std::mem::take(&mut reading.mismatched_routes);
        let (confirmed, new): (BTreeSet<_>, _) =
            self.found.iter().partition(|one| self.found_before.contains(one));
        let repair = (!confirmed.is_empty()).then(|| self.repair(&confirmed, routes, fib));

        (self.found_before, self.passes) = (new, self.passes + 1);
        self.end_pass(fib);
        if !self.found_before.is_empty() {
            self.hasten();
        }
        repair
    }

    fn repair(
        &mut self,
        confirmed: &BTreeSet<Mismatch>,
        mut routes: Vec<RouteDetails>,
        fib: &Fib,
    ) -> Repair {
        tracing::warn!(
            first = ?confirmed.iter().take(3).collect::<Vec<_>>(),
            "repairing {} differences from the kernel that it did not announce",
            confirmed.len()
        );
        for &mismatch in confirmed {
            self.repairs.count(mismatch);
        }

        let is_current = |net: &IpNet| match *net {
            IpNet::V4(net) => is_unchanged(&fib.v4, net),
            IpNet::V6(net) => is_unchanged(&fib.v6, net),
        };
        let prefixes: BTreeSet<_> = prefixes_of(confirmed).filter(is_current).collect();
        routes.retain(|route| prefixes.contains(&route.net));
        Repair {
            needs_resync: confirmed.iter().any(|one| !matches!(one, Mismatch::Route(..))),
            prefixes,
            routes,
        }
    }

    fn end_pass(&mut self, fib: &mut Fib) {
        (fib.v4.changes.since_listing, fib.v6.changes.since_listing) = (None, None);
        self.found.clear();
        self.progress = Progress::Waiting;
        self.rested = Instant::now() + self.began.elapsed() * REST_FACTOR;
    }
}

fn prefixes_of(mismatches: &BTreeSet<Mismatch>) -> impl Iterator<Item = IpNet> {
    mismatches.iter().filter_map(|mismatch| match mismatch {
        Mismatch::Route(net, _) => Some(*net),
        _ => None,
    })
}
