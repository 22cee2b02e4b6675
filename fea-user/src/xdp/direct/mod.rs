//! The direct tables, which answer ahead of the tries and are derived from the same prefixes.

#[cfg(test)]
mod tests;
pub(super) mod v4;
pub(super) mod v6;

use fea_ebpf::group::GroupId;
use ipnet::IpNet;
use prefix_trie::{Prefix, PrefixMap};
use xrl_interfaces::Family;

use super::pool::Usage;

pub(crate) type Prefixes<F> = PrefixMap<<F as Family>::Net, GroupId>;

pub(crate) trait Direct<F: Family> {
    /// Follows `prefixes`, in which `net` has just been set or removed.
    fn update(&mut self, prefixes: &Prefixes<F>, net: F::Net);

    /// Of the parts that hold the longer prefixes.
    fn usage(&self) -> Usage;

    /// What the program finds for an address. Nothing means that it asks the trie.
    fn look_up(&self, address: F::Addr) -> Option<GroupId>;

    /// An address that `net` decides and for which the table says something else, and what.
    fn stray(&self, prefixes: &Prefixes<F>, net: F::Net) -> Option<(F::Addr, GroupId)>;
}

fn longest_match<N: Prefix + Copy>(prefixes: &PrefixMap<N, GroupId>, net: N) -> GroupId {
    prefixes.get_lpm(&net).map_or(GroupId::NO_ROUTE, |(_, &group)| group)
}

/// Fills both tables in memory that no program reads, so that a benchmark can time their builders.
/// Returns how many prefixes they hold.
pub fn build_direct_tables(
    routes: impl Iterator<Item = (IpNet, GroupId)>,
) -> std::io::Result<usize> {
    let (mut v4, mut v6) =
        ((v4::Flat::private()?, PrefixMap::new()), (v6::Tree::private()?, PrefixMap::new()));
    for (net, group) in routes {
        match net {
            IpNet::V4(net) => {
                v4.1.insert(net, group);
                v4.0.update(&v4.1, net);
            }
            IpNet::V6(net) => {
                v6.1.insert(net, group);
                v6.0.update(&v6.1, net);
            }
        }
    }
    Ok(v4.1.len() + v6.1.len())
}
