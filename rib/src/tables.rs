//! The unicast and multicast tables of one family.

use std::time::{Duration, Instant};

use xrl::{Error, Instance};
use xrl_interfaces::Family;

use crate::export::{ClientCalls, Delivery, Outbox};
use crate::exported::ExportedTable;
use crate::links::Links;
use crate::route::ProtocolRoute;
use crate::table::{Expect, Table};

/// Which of a family's tables a call is about.
#[derive(Clone, Copy)]
pub(crate) struct TableChoice {
    pub unicast: bool,
    pub multicast: bool,
}

impl TableChoice {
    /// The one table named, for a call that cannot be about two.
    pub(crate) fn only(unicast: bool) -> Self {
        Self { unicast, multicast: !unicast }
    }
}

#[derive(Default)]
pub(crate) struct FamilyTables<F: Family> {
    pub unicast: ExportedTable<F>,
    pub multicast: ExportedTable<F>,
}

impl<F: Family> FamilyTables<F> {
    fn pick(&mut self, choice: TableChoice) -> impl Iterator<Item = &mut ExportedTable<F>> {
        let unicast = choice.unicast.then_some(&mut self.unicast);
        unicast.into_iter().chain(choice.multicast.then_some(&mut self.multicast))
    }

    fn both(&mut self) -> [&mut ExportedTable<F>; 2] {
        [&mut self.unicast, &mut self.multicast]
    }

    pub(crate) fn one(&mut self, choice: TableChoice) -> Result<&mut Table<F>, Error> {
        match (choice.unicast, choice.multicast) {
            (true, false) => Ok(&mut self.unicast.table),
            (false, true) => Ok(&mut self.multicast.table),
            _ => Err(Error::failed("exactly one of unicast and multicast must be true")),
        }
    }

    /// Runs `change` on each chosen table. At least one must be chosen.
    pub(crate) fn each(
        &mut self,
        choice: TableChoice,
        change: impl FnMut(&mut ExportedTable<F>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if !choice.unicast && !choice.multicast {
            return Err(Error::failed("unicast or multicast must be true"));
        }
        self.pick(choice).try_for_each(change)
    }

    pub(crate) fn set_route(
        &mut self,
        choice: TableChoice,
        (protocol, net): (&str, F::Net),
        route: Option<&ProtocolRoute<F>>,
        expect: Expect,
    ) -> Result<(), Error> {
        let refused = |error| Error::failed(format_args!("{net}: {error}"));
        if choice.unicast && choice.multicast {
            self.multicast.table.check(protocol, net, route, expect).map_err(refused)?;
        }
        self.each(choice, |exported| {
            exported.table.set(protocol, net, route, expect).map_err(refused)
        })
    }

    pub(crate) fn set_links(&mut self, links: &Links<F>) {
        for exported in self.both() {
            exported.table.set_links(links);
        }
    }

    pub(crate) fn forget(&mut self, dead: &Instance) {
        for exported in self.both() {
            exported.forget(dead);
        }
    }

    /// Takes a protocol's end-of-RIB. The protocol needs only one of the two tables.
    pub(crate) fn finish(&mut self, protocol: &str) -> Result<(), Error> {
        let multicast = self.multicast.table.finish(protocol);
        Ok(self.unicast.table.finish(protocol).or(multicast)?)
    }

    pub(crate) fn needs_retention_time(&self) -> bool {
        self.unicast.table.needs_retention_time() || self.multicast.table.needs_retention_time()
    }

    pub(crate) fn next_sweep(&self) -> Option<Instant> {
        [&self.unicast, &self.multicast].iter().filter_map(|one| one.table.next_sweep()).min()
    }

    pub(crate) fn retain_for(&mut self, seconds: u32, now: Instant) {
        for exported in self.both() {
            exported.table.retain_for(Duration::from_secs(seconds.into()), now);
        }
    }

    pub(crate) fn delivered(&mut self, delivery: &Delivery) {
        for exported in self.both() {
            exported.delivered(delivery.batch, delivery.result.is_ok());
        }
    }
}

impl<F: ClientCalls> FamilyTables<F> {
    /// Sends a batch to each subscriber that is ready for one, and all notifications.
    pub(crate) fn publish(&mut self, outbox: &mut Outbox) {
        for exported in self.both() {
            exported.publish(|subscriber, batch| outbox.send(subscriber, batch));
            let table = &mut exported.table;
            outbox.notify(table.take_interest_updates(), table.take_next_hop_updates());
        }
    }
}
