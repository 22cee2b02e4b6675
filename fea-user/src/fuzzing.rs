//! The way in for the fuzz target of netlink input.

use xrl_interfaces::Family;

use crate::cache::KernelCache;
use crate::fib::{Fib, InterfaceState, LearningFilter, Table};
use crate::interfaces::config::Config;
use crate::kernel::event::KernelEvent;
use crate::kernel::link::Links;
use crate::kernel::socket::messages;

/// Takes a datagram of notifications through the kernel cache and the FIB. Returns how many
/// prefixes XDP would then hold.
pub fn follow_notifications(datagram: &[u8]) -> usize {
    let (mut cache, mut fib, config) = <(KernelCache, Fib, Config)>::default();
    fib.set_learning(&LearningFilter { enabled: true, ..LearningFilter::default() });
    for event in messages(datagram).filter_map(|raw| KernelEvent::parse(&raw)) {
        for change in cache.apply(event) {
            fib.follow(&change, &cache, &config);
        }
        fib.follow_interfaces(InterfaceState { config: &config, links: cache.links() });
    }
    verdicts(&fib.v4, cache.links()) + verdicts(&fib.v6, cache.links())
}

fn verdicts<F: Family>(table: &Table<F>, links: &Links) -> usize {
    table.changes.for_xdp.iter().filter_map(|&net| table.routes().verdict(net, links)).count()
}
