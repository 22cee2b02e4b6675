//! Choosing the Link State IDs of LSAs that announce a prefix.

use foldhash::HashMap;
use ipnet::IpNet;
use itertools::Either;

use crate::wire::LinkStateId;

/// How many other identifiers are tried for a prefix whose first is taken.
const ATTEMPTS: u32 = 256;

#[derive(Default)]
pub(super) struct LinkStateIds {
    by_network: HashMap<IpNet, LinkStateId>,
    by_id: HashMap<LinkStateId, IpNet>,
}

/// The identifiers that a prefix may have, with the preferred first.
///
/// In version 2 that is its address, and then the same with host bits set (appendix E). In version 3
/// it is a hash, so that a prefix has the same one after a restart.
fn candidates(network: IpNet) -> impl Iterator<Item = LinkStateId> {
    const GOLDEN_RATIO: u128 = 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835;
    match network {
        IpNet::V4(network) => {
            let (first, last) = (network.network().to_bits(), network.broadcast().to_bits());
            Either::Left(
                std::iter::once(first)
                    .chain((first..=last).rev().take(ATTEMPTS as usize))
                    .map(LinkStateId),
            )
        }
        IpNet::V6(network) => {
            let bits = network.addr().to_bits() ^ u128::from(network.prefix_len());
            let hash =
                u32::try_from((bits ^ bits >> 64).wrapping_mul(GOLDEN_RATIO) >> 96).unwrap_or(0);
            Either::Right((0..ATTEMPTS).map(move |step| LinkStateId(hash.wrapping_add(step))))
        }
    }
}

impl LinkStateIds {
    pub(super) fn get(&self, network: IpNet) -> Option<LinkStateId> {
        self.by_network.get(&network).copied()
    }

    /// Gives a prefix an identifier unless it has one. If all that it may have are taken, a shorter
    /// prefix has to give one up, and is returned.
    pub(super) fn assign(&mut self, network: IpNet) -> Option<IpNet> {
        if self.by_network.contains_key(&network) {
            return None;
        }
        let is_shorter = |id: &LinkStateId| {
            self.by_id.get(id).is_some_and(|holder| holder.prefix_len() < network.prefix_len())
        };
        let free = candidates(network).find(|id| !self.by_id.contains_key(id));
        let Some(id) = free.or_else(|| candidates(network).find(is_shorter)) else {
            tracing::warn!(
                "{network} is not announced, since longer prefixes have all its Link State IDs"
            );
            return None;
        };
        self.by_network.insert(network, id);
        self.by_id.insert(id, network).inspect(|displaced| {
            self.by_network.remove(displaced);
        })
    }

    pub(super) fn release(&mut self, network: IpNet) {
        if let Some(id) = self.by_network.remove(&network) {
            self.by_id.remove(&id);
        }
    }

    pub(super) fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.by_network.keys().copied()
    }
}
