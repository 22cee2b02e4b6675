//! Writing the FIB's changes to the maps, a slice at a time. XDP never waits for the kernel.

use ipnet::IpNet;

use crate::cache::KernelCache;
use crate::fib::Table;
use crate::xdp::Resolver;
use crate::xdp::fast_path::{FastPath, InFastPath};

/// The prefixes that one turn of the event loop writes, which take under a millisecond.
const SLICE: usize = 256;

/// What came of writing one slice.
pub(super) struct Fed {
    /// Whether XDP has the whole table is no longer as it was.
    pub completeness_changed: bool,
    /// The prefixes that have just found no room.
    pub without_room: Vec<IpNet>,
}

/// `limit` is the most prefixes that the maps may hold.
pub(super) fn write_slice<F: InFastPath>(
    table: &mut Table<F>,
    fast_path: &mut FastPath,
    cache: &KernelCache,
    limit: usize,
) -> Fed {
    let (prefixes, groups, interfaces) = F::parts(fast_path);
    let resolver = Resolver::new(cache, interfaces);
    let before = (prefixes.filled, prefixes.missing() == 0);

    let mut without_room = Vec::new();
    for _ in 0..SLICE {
        let changed = table.changes.for_xdp.pop_first();
        prefixes.filled |= changed.is_none();
        let Some(net) = changed.or_else(|| prefixes.next_to_retry(limit)) else { break };

        let lacked_room = prefixes.lacks(net);
        let verdict = table.routes().verdict(net, cache.links());
        let has_room = prefixes.set(net, verdict.as_ref(), (groups, &resolver), limit);
        if !has_room && changed.is_none() {
            break;
        }
        without_room.extend((!has_room && !lacked_room).then(|| net.into()));
    }
    without_room.extend(prefixes.flush(groups).into_iter().map(Into::into));

    Fed { completeness_changed: before != (prefixes.filled, prefixes.missing() == 0), without_room }
}
