//! The changes that each of the FIB's readers has yet to take. They coalesce by prefix.

use std::collections::BTreeSet;
use std::rc::Rc;

use xrl_interfaces::Family;

use super::groups::NextHopGroup;

#[derive(Default)]
pub(crate) struct Changes<F: Family> {
    /// The prefixes whose entry in XDP may be out of date.
    pub for_xdp: BTreeSet<F::Net>,
    /// The groups whose next hops in XDP are out of date.
    pub groups: Vec<Rc<NextHopGroup>>,
    /// The prefixes that are the router itself have changed.
    pub local_prefixes: bool,
    /// The prefix whose winner changed last, which is a sample for timing.
    pub latest: Option<F::Net>,
    /// The changed prefixes for the clients of `fea_fib/0.1`, while there are any.
    pub for_clients: Option<BTreeSet<F::Net>>,
    /// The prefixes that have changed since the kernel's routes were listed for a comparison.
    pub since_listing: Option<BTreeSet<F::Net>>,
}

impl<F: Family> Changes<F> {
    pub(super) fn add(&mut self, net: F::Net) {
        self.for_xdp.insert(net);
        for changed in [&mut self.for_clients, &mut self.since_listing].into_iter().flatten() {
            changed.insert(net);
        }
    }
}
