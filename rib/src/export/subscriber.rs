//! The processes that get a table's routes, and the batch that each is being sent.

/// The XRL interface through which a subscriber gets routes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ClientInterface {
    /// `redist4/0.1` or `redist6/0.1`.
    Redist,
    /// `redist_transaction4/0.1` or `redist_transaction6/0.1`.
    RedistTransaction,
    /// The same transactions to XORP's FEA. The first of a dump deletes all its routes.
    ClassicFea,
    /// `fea_routes/0.1`.
    FeaRoutes,
    /// `rib_watcher/0.1`, with the protocol as the cookie.
    Watcher,
    /// `rib_redist_client/0.1`.
    RedistClient,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct BatchId(pub u64);

pub(crate) struct Subscriber {
    pub target: String,
    /// Tells this subscription from the target's others in the same table.
    pub key: String,
    pub cookie: String,
    pub interface: ClientInterface,
    /// The batch that has not been answered yet. The next one waits for it.
    pub in_flight: Option<BatchId>,
}

impl Subscriber {
    pub(crate) fn new(target: &str, cookie: &str, key: &str, interface: ClientInterface) -> Self {
        let (target, cookie, key) = (target.to_owned(), cookie.to_owned(), key.to_owned());
        Self { target, key, cookie, interface, in_flight: None }
    }

    pub(crate) fn is(&self, target: &str, key: &str) -> bool {
        self.target == target && self.key == key
    }
}
