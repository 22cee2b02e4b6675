//! The FEA's edge towards the RIB: its batches, and what the FEA tells it.

pub(crate) mod batch;
pub(crate) mod fib_clients;
mod learned;
mod reports;

use futures_util::future::{JoinAll, OptionFuture, join_all};
use ipnet::IpNet;
use xrl::{Pending, Router};

use learned::Announcement;
use reports::{NoRoom, Report};

use crate::fib::Fib;

/// The RIB's class at the Finder.
pub(crate) const RIB: &str = "rib";

/// Makes the FEA's calls to the RIB. One report and one run of learned routes are in flight at most.
pub(crate) struct RibClient {
    router: Router,
    pub no_room: NoRoom,
    report: Option<Report>,
    announcement: Announcement,
    offers: Option<JoinAll<Pending<()>>>,
}

impl RibClient {
    pub(crate) fn new(router: Router) -> Self {
        Self {
            router,
            no_room: NoRoom::default(),
            report: None,
            announcement: Announcement::default(),
            offers: None,
        }
    }

    pub(crate) fn send_reports(&mut self, fib: &mut Fib) {
        if self.report.is_none() {
            self.report = self
                .no_room
                .report(&self.router)
                .or_else(|| reports::report_conflicts(&self.router, fib));
        }
    }

    pub(crate) fn send_learned_routes(&mut self, fib: &mut Fib) {
        if self.offers.is_none() {
            let calls = self.announcement.advance(&self.router, fib);
            self.offers = (!calls.is_empty()).then(|| join_all(calls));
        }
    }

    pub(crate) fn is_sending_routes(&self) -> bool {
        self.offers.is_some()
    }

    /// Starts again, since a new RIB must be told everything.
    pub(crate) fn rib_started(&mut self, fib: &mut Fib) {
        self.announcement = Announcement::default();
        fib.v4.learned_mut().resend();
        fib.v6.learned_mut().resend();
    }

    /// Waits for an answer, and returns the prefixes where the RIB wants somebody else's route
    /// overwritten. It is safe to use in `select!`.
    pub(crate) async fn next(&mut self) -> Vec<IpNet> {
        tokio::select! {
            Some(overruled) = OptionFuture::from(self.report.as_mut()) => {
                self.report = None;
                overruled
            }
            // A route may be withdrawn before it was offered, and a RIB that is gone is told again.
            Some(_) = OptionFuture::from(self.offers.as_mut()) => {
                self.offers = None;
                Vec::new()
            }
            else => std::future::pending().await,
        }
    }
}
