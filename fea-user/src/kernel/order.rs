//! The order in which the kernel takes many routes most cheaply.

use ipnet::IpNet;

/// A key that sorts IPv4 prefixes by their mirrored bits, so that each is far from the one before.
///
/// The kernel's IPv4 trie then grows and shrinks evenly. In the order of addresses it rebuilds the
/// nodes at the frontier over and over, which takes up to three times as long.
pub(crate) fn scattered(net: IpNet) -> (u128, u8) {
    match net {
        IpNet::V4(net) => (net.addr().to_bits().reverse_bits().into(), net.prefix_len()),
        IpNet::V6(net) => (net.addr().to_bits(), net.prefix_len()),
    }
}
