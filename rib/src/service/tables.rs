//! One family's unicast and multicast tables, and who gets their routes.

use xrl::{Error, Instance};

use super::edge::Edge;
use super::export::{BATCH, Delivery, Outbox, Style, Subscriber};
use crate::links::Links;
use crate::route::Offer;
use crate::table::{Expect, ProtocolFilter, Refusal, Source, Subscription, Table};

const MAX_SUBSCRIBERS: usize = 64;
/// XORP's RIB uses this cookie towards the FEA.
const FEA_COOKIE: &str = "all";
/// The key of a subscription through `rib_redist/0.1`.
const REDIST_KEY: &str = "redist";

/// Which of a family's tables a call is about.
#[derive(Clone, Copy)]
pub(super) struct Casts {
    pub unicast: bool,
    pub multicast: bool,
}

impl Casts {
    /// The one table named, for a call that cannot be about two.
    pub(super) fn only(unicast: bool) -> Self {
        Self { unicast, multicast: !unicast }
    }
}

#[derive(Default)]
pub(super) struct Served<F: Edge> {
    pub table: Table<F>,
    subscribers: Vec<Subscriber>,
}

#[derive(Default)]
pub(super) struct Tables<F: Edge> {
    pub unicast: Served<F>,
    pub multicast: Served<F>,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::failed(refusal)
    }
}

impl<F: Edge> Served<F> {
    /// The table tells subscriptions apart by this, since a cookie may serve several protocols.
    fn key(cookie: &str, source: &Source) -> String {
        format!("{cookie}\0{source:?}")
    }

    pub(super) fn subscribe(
        &mut self,
        (target, cookie): (&str, &str),
        source: Source,
        within: F::Net,
        style: Style,
    ) -> Result<(), Error> {
        let key = Self::key(cookie, &source);
        if self.subscribers.iter().any(|one| one.target == target && one.key == key) {
            return Err(Error::failed("the target already gets these routes with this cookie"));
        }
        self.check_room()?;
        self.table.subscribe(Subscription::new(target, &key, source, within));
        self.subscribers.push(Subscriber::new(target, cookie, key, style));
        Ok(())
    }

    pub(super) fn unsubscribe(
        &mut self,
        target: &str,
        cookie: &str,
        source: &Source,
    ) -> Result<(), Error> {
        let (key, before) = (Self::key(cookie, source), self.subscribers.len());
        self.drop_subscribers(|one| one.target == target && one.key == key);
        if self.subscribers.len() == before {
            return Err(Error::failed("the target does not get these routes with this cookie"));
        }
        Ok(())
    }

    fn check_room(&self) -> Result<(), Error> {
        if self.subscribers.len() >= MAX_SUBSCRIBERS {
            return Err(Error::failed(format_args!(
                "{MAX_SUBSCRIBERS} targets get routes already"
            )));
        }
        Ok(())
    }

    pub(super) fn redistribute(
        &mut self,
        target: &str,
        filter: ProtocolFilter,
    ) -> Result<(), Error> {
        // An existing subscriber stays, so that a batch in flight is not overtaken.
        if !self.subscribers.iter().any(|one| one.target == target && one.key == REDIST_KEY) {
            self.check_room()?;
            self.subscribers.push(Subscriber::new(
                target,
                "",
                REDIST_KEY.to_owned(),
                Style::Redist,
            ));
        }
        let mut subscription =
            Subscription::new(target, REDIST_KEY, Source::Winners, F::Net::default());
        subscription.filter = filter;
        self.table.unsubscribe(target, REDIST_KEY);
        self.table.subscribe(subscription);
        Ok(())
    }

    pub(super) fn stop_redistributing(&mut self, target: &str) {
        self.drop_subscribers(|one| one.target == target && one.key == REDIST_KEY);
    }

    fn drop_subscribers(&mut self, gone: impl Fn(&Subscriber) -> bool) {
        for subscriber in self.subscribers.extract_if(.., |one| gone(one)) {
            self.table.unsubscribe(&subscriber.target, &subscriber.key);
        }
    }
}

impl<F: Edge> Tables<F> {
    pub(super) fn pick(&mut self, casts: Casts) -> impl Iterator<Item = &mut Served<F>> {
        let unicast = casts.unicast.then_some(&mut self.unicast);
        unicast.into_iter().chain(casts.multicast.then_some(&mut self.multicast))
    }

    pub(super) fn both(&mut self) -> [&mut Served<F>; 2] {
        [&mut self.unicast, &mut self.multicast]
    }

    pub(super) fn one(&mut self, casts: Casts) -> Result<&mut Table<F>, Error> {
        match (casts.unicast, casts.multicast) {
            (true, false) => Ok(&mut self.unicast.table),
            (false, true) => Ok(&mut self.multicast.table),
            _ => Err(Error::failed("exactly one of unicast and multicast must be true")),
        }
    }

    /// Runs `change` on each table named, of which there must be one.
    pub(super) fn each(
        &mut self,
        casts: Casts,
        change: impl FnMut(&mut Served<F>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if !casts.unicast && !casts.multicast {
            return Err(Error::failed("unicast or multicast must be true"));
        }
        self.pick(casts).try_for_each(change)
    }

    pub(super) fn set_route(
        &mut self,
        casts: Casts,
        (protocol, net): (&str, F::Net),
        offer: Option<&Offer<F>>,
        expect: Expect,
    ) -> Result<(), Error> {
        let refused = |refusal| Error::failed(format_args!("{net}: {refusal}"));
        if casts.unicast && casts.multicast {
            self.multicast.table.check(protocol, net, offer, expect).map_err(refused)?;
        }
        self.each(casts, |served| served.table.set(protocol, net, offer, expect).map_err(refused))
    }

    pub(super) fn set_links(&mut self, links: &Links<F>) {
        for served in self.both() {
            served.table.set_links(links);
        }
    }

    pub(super) fn forget(&mut self, dead: &Instance) {
        for served in self.both() {
            served.table.forget(dead);
            served.drop_subscribers(|one| one.target == dead.name || one.target == dead.class);
        }
    }

    /// Has the FEA forget its routes and then get the winners, or nothing.
    pub(super) fn feed_fea(&mut self, fea: &str, style: Style, running: bool) {
        let Served { table, subscribers } = &mut self.unicast;
        let source = if running { Source::Winners } else { Source::Nothing };
        table.unsubscribe(fea, FEA_COOKIE);
        let mut subscription = Subscription::new(fea, FEA_COOKIE, source, F::Net::default());
        subscription.follows_sets = style == Style::Batches;
        table.subscribe(subscription);
        // An existing subscriber stays, so that a batch in flight is not overtaken.
        if !subscribers.iter().any(|one| one.target == fea && one.key == FEA_COOKIE) {
            subscribers.push(Subscriber::new(fea, FEA_COOKIE, FEA_COOKIE.to_owned(), style));
        }
    }

    /// Whether the FEA has all the routes that every protocol has. It holds after [`Self::publish`].
    pub(super) fn is_fea_complete(&self) -> bool {
        let Served { table, subscribers } = &self.unicast;
        table.is_finished()
            && subscribers.iter().any(|one| one.key == FEA_COOKIE && one.in_flight.is_none())
    }

    pub(super) fn delivered(&mut self, delivery: &Delivery) {
        for served in self.both() {
            let is_it = |one: &Subscriber| one.in_flight == Some(delivery.batch);
            match delivery.result {
                Err(_) => served.drop_subscribers(is_it),
                Ok(()) => {
                    for subscriber in served.subscribers.iter_mut().filter(|one| is_it(one)) {
                        subscriber.in_flight = None;
                    }
                }
            }
        }
    }

    /// Sends a batch to each subscriber that is ready for one, and all notices.
    pub(super) fn publish(&mut self, outbox: &mut Outbox) {
        for Served { table, subscribers } in self.both() {
            for subscriber in subscribers.iter_mut().filter(|one| one.in_flight.is_none()) {
                if let Some(batch) = table.next_batch(&subscriber.target, &subscriber.key, BATCH) {
                    outbox.send(subscriber, batch);
                }
            }
            outbox.notify(table.take_notices(), table.take_sightings());
        }
    }
}
