//! A table together with the processes that subscribe to its routes.

use xrl::{Error, Instance};
use xrl_interfaces::Family;

use crate::export::{BATCH_PREFIXES, BatchId, ClientInterface, Subscriber};
use crate::table::{Batch, ProtocolFilter, Source, Subscription, Table};

const MAX_SUBSCRIBERS: usize = 64;
/// The cookie and key of the FEA's subscription. XORP's RIB uses the same cookie.
const FEA_KEY: &str = "all";
/// The key of a subscription through `rib_redist/0.1`.
const REDIST_KEY: &str = "redist";

#[derive(Default)]
pub(crate) struct ExportedTable<F: Family> {
    pub table: Table<F>,
    subscribers: Vec<Subscriber>,
}

/// The key of a subscription that has a cookie. One cookie may serve several protocols.
fn key(cookie: &str, source: &Source) -> String {
    format!("{cookie}\0{source:?}")
}

impl<F: Family> ExportedTable<F> {
    pub(crate) fn subscribe(
        &mut self,
        (target, cookie): (&str, &str),
        source: Source,
        within: F::Net,
        interface: ClientInterface,
    ) -> Result<(), Error> {
        let key = key(cookie, &source);
        if self.has(target, &key) {
            return Err(Error::failed("the target already gets these routes with this cookie"));
        }
        self.check_room()?;
        self.start_dump(Subscription::new(target, &key, source, within), cookie, interface);
        Ok(())
    }

    pub(crate) fn unsubscribe(
        &mut self,
        target: &str,
        cookie: &str,
        source: &Source,
    ) -> Result<(), Error> {
        let key = key(cookie, source);
        if !self.has(target, &key) {
            return Err(Error::failed("the target does not get these routes with this cookie"));
        }
        self.drop_subscribers(|one| one.is(target, &key));
        Ok(())
    }

    /// Begins or ends a subscription through `rib_watch/0.1`.
    pub(crate) fn watch_routes(
        &mut self,
        target: &str,
        protocol: &str,
        wanted: bool,
    ) -> Result<(), Error> {
        let source = Source::WinnersOf(protocol.to_owned());
        if wanted {
            self.subscribe((target, protocol), source, F::Net::default(), ClientInterface::Watcher)
        } else {
            self.unsubscribe(target, protocol, &source)
        }
    }

    /// Begins or replaces a subscription through `rib_redist/0.1`.
    pub(crate) fn redistribute(
        &mut self,
        target: &str,
        filter: ProtocolFilter,
    ) -> Result<(), Error> {
        if !self.has(target, REDIST_KEY) {
            self.check_room()?;
        }
        let mut subscription =
            Subscription::new(target, REDIST_KEY, Source::Winners, F::Net::default());
        subscription.filter = filter;
        self.start_dump(subscription, "", ClientInterface::RedistClient);
        Ok(())
    }

    pub(crate) fn stop_redistributing(&mut self, target: &str) {
        self.drop_subscribers(|one| one.is(target, REDIST_KEY));
    }

    /// Has the FEA forget its routes, and then get those of `source`.
    pub(crate) fn subscribe_fea(&mut self, fea: &str, source: Source, interface: ClientInterface) {
        let mut subscription = Subscription::new(fea, FEA_KEY, source, F::Net::default());
        subscription.follows_sets = interface == ClientInterface::FeaRoutes;
        self.start_dump(subscription, FEA_KEY, interface);
    }

    /// Whether the FEA has all routes of all protocols. The answer is valid after [`Self::publish`].
    pub(crate) fn is_fea_complete(&self) -> bool {
        let is_idle_fea = |one: &Subscriber| one.key == FEA_KEY && one.in_flight.is_none();
        self.table.is_finished() && self.subscribers.iter().any(is_idle_fea)
    }

    pub(crate) fn forget(&mut self, dead: &Instance) {
        self.table.forget(dead);
        self.drop_subscribers(|one| one.target == dead.name || one.target == dead.class);
    }

    /// Gives `send` the next batch of each subscriber that has answered its last.
    pub(crate) fn publish(&mut self, mut send: impl FnMut(&Subscriber, Batch<F>) -> BatchId) {
        for subscriber in self.subscribers.iter_mut().filter(|one| one.in_flight.is_none()) {
            let batch = self.table.next_batch(&subscriber.target, &subscriber.key, BATCH_PREFIXES);
            subscriber.in_flight = batch.map(|batch| send(subscriber, batch));
        }
    }

    /// Takes the answer to a batch. A subscriber that has not accepted it is dropped.
    pub(crate) fn delivered(&mut self, batch: BatchId, is_accepted: bool) {
        let is_recipient = |one: &Subscriber| one.in_flight == Some(batch);
        if !is_accepted {
            self.drop_subscribers(is_recipient);
        } else if let Some(recipient) = self.subscribers.iter_mut().find(|one| is_recipient(one)) {
            recipient.in_flight = None;
        }
    }

    fn has(&self, target: &str, key: &str) -> bool {
        self.subscribers.iter().any(|one| one.is(target, key))
    }

    fn check_room(&self) -> Result<(), Error> {
        if self.subscribers.len() >= MAX_SUBSCRIBERS {
            return Err(Error::failed(format_args!(
                "{MAX_SUBSCRIBERS} targets get routes already"
            )));
        }
        Ok(())
    }

    /// Adds or replaces a subscription. An existing subscriber stays, so that the new dump waits for
    /// its batch in flight.
    fn start_dump(
        &mut self,
        subscription: Subscription<F>,
        cookie: &str,
        interface: ClientInterface,
    ) {
        let (target, key) = (&subscription.target, &subscription.cookie);
        if !self.has(target, key) {
            self.subscribers.push(Subscriber::new(target, cookie, key, interface));
        }
        self.table.unsubscribe(target, key);
        self.table.subscribe(subscription);
    }

    fn drop_subscribers(&mut self, is_gone: impl Fn(&Subscriber) -> bool) {
        for subscriber in self.subscribers.extract_if(.., |one| is_gone(one)) {
            self.table.unsubscribe(&subscriber.target, &subscriber.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use xrl_interfaces::Ipv4;

    use super::*;

    /// Publishes, and returns whether a batch was sent.
    fn sends(exported: &mut ExportedTable<Ipv4>, id: u64) -> bool {
        let mut is_sent = false;
        exported.publish(|_, _| {
            is_sent = true;
            BatchId(id)
        });
        is_sent
    }

    #[test]
    fn a_new_dump_waits_for_the_batch_in_flight_and_a_refusal_ends_the_subscription() {
        let mut exported = ExportedTable::default();
        exported.redistribute("rip", ProtocolFilter::default()).unwrap();
        assert!(sends(&mut exported, 1));

        exported.redistribute("rip", ProtocolFilter::default()).unwrap();
        assert!(!sends(&mut exported, 2));
        exported.delivered(BatchId(1), true);
        assert!(sends(&mut exported, 2));

        exported.delivered(BatchId(2), false);
        assert!(!exported.has("rip", REDIST_KEY));
    }

    #[test]
    fn a_full_table_refuses_new_subscribers_and_serves_the_old() {
        let mut exported = ExportedTable::<Ipv4>::default();
        let mut subscribe =
            |number| exported.redistribute(&format!("p{number}"), ProtocolFilter::default());
        assert!((0..MAX_SUBSCRIBERS).all(|number| subscribe(number).is_ok()));
        assert!(subscribe(MAX_SUBSCRIBERS).is_err() && subscribe(0).is_ok());
    }
}
