//! Routes with the reasons for their standing, for `show bgp routes`.

use std::net::IpAddr;

use prefix_trie::Prefix;
use serde_json::{Value, json};
use xrl_interfaces::Family;

use super::decision::{self, Step};
use super::path::{Path, Standing, Verdict};
use super::{Reach, Table};
use crate::attributes::Attributes;

/// Prefixes on one page.
const PAGE: usize = 512;

/// Which routes to list.
#[derive(Clone, Copy)]
pub enum View {
    /// Every path, as the import policy has left it.
    All,
    /// One peer's paths, as it sent them.
    Received(IpAddr),
    Advertised(IpAddr),
}

fn describe(net: impl std::fmt::Display, attributes: &Attributes) -> Value {
    fn texts<T: ToString>(all: &[T]) -> Value {
        all.iter().map(T::to_string).collect()
    }
    let rare = attributes.rare();
    json!({
        "prefix": net.to_string(),
        "next_hop": attributes.next_hop.to_string(),
        "as_path": attributes.as_path.iter().map(|number| number.0).collect::<Value>(),
        "origin": (["igp", "egp", "incomplete"][attributes.origin as usize]),
        "med": attributes.med,
        "local_pref": attributes.local_pref,
        "communities": texts(&attributes.communities),
        "large_communities": texts(&rare.large_communities),
        "tag": rare.tag,
        "originator": rare.originator.map(|id| id.to_string()),
        "cluster_list": texts(&rare.clusters),
        "other_attributes": rare.others.iter().map(rustbgpd_wire::PathAttribute::type_code).collect::<Value>(),
    })
}

/// A path's state and the reason for it. `rank` is its place among those in use.
fn standing(path: &Path, rank: Option<usize>, step: Option<Step>) -> (&'static str, String) {
    match (&path.verdict, rank, step) {
        (Verdict::Rejected(rejection), ..) => ("rejected", rejection.reason().to_owned()),
        (_, Some(0), None) => ("best", "the only usable path".to_owned()),
        (_, Some(0), Some(step)) => ("best", format!("it has {}", step.advantage())),
        (_, Some(_), _) => ("multipath", "as good as the best".to_owned()),
        (_, None, Some(step)) => ("backup", format!("another has {}", step.advantage())),
        _ if path.reach() == Reach::Unknown => {
            ("unusable", "its next hop is being resolved".to_owned())
        }
        _ => ("unusable", "no interior route leads to its next hop".to_owned()),
    }
}

impl<F: Family> Table<F> {
    /// The longest prefix that covers an address.
    pub(crate) fn covering(&self, net: F::Net) -> Option<F::Net> {
        let found = [self.entries.get_lpm_prefix(&net), self.foreign.get_lpm_prefix(&net)];
        found.into_iter().flatten().max_by_key(Prefix::prefix_len)
    }

    /// One page of the routes within a prefix, and the prefix after which the next begins.
    pub(crate) fn list(
        &self,
        view: View,
        within: F::Net,
        after: Option<F::Net>,
    ) -> (Vec<Value>, Option<F::Net>) {
        let mut page: Vec<_> = after.is_none().then_some(within).into_iter().collect();
        let rest = self.prefixes_after(Some(after.unwrap_or(within)), PAGE);
        page.extend(rest.into_iter().take_while(|net| within.contains(net)));
        let resume = page.last().copied().filter(|_| page.len() >= PAGE);
        (page.into_iter().flat_map(|net| self.describe(view, net)).collect(), resume)
    }

    pub(crate) fn describe(&self, view: View, net: F::Net) -> Vec<Value> {
        if let View::Advertised(peer) = view {
            let outlet = self.outlets.get(&peer).filter(|outlet| outlet.sent.contains_key(&net));
            let sent = outlet.and_then(|outlet| self.advertisement(&outlet.peering, net).ok()?);
            return sent.iter().map(|attributes| describe(net, attributes)).collect();
        }
        let Some(paths) = self.entries.get(&net) else { return Vec::new() };
        let mut steps = vec![None; paths.len()];
        let mut chosen = decision::decide(paths, |index, step| steps[index] = Some(step));
        chosen.truncate(self.multipath.max(1));
        if let Some(best) = chosen.first() {
            steps[best.index] = steps.iter().copied().max().flatten();
        }
        let rows = paths.iter().enumerate().filter_map(|(index, path)| {
            let attributes = match view {
                _ if path.source.is_gone() => return None,
                View::Received(peer) => (path.source.address == peer).then_some(&path.received)?,
                _ => path.accepted().unwrap_or(&path.received),
            };
            let rank = chosen.iter().position(|one| one.index == index);
            let (state, reason) = standing(path, rank, steps[index]);
            let mut row = describe(net, attributes);
            row["peer"] = path.source.address.to_string().into();
            (row["state"], row["reason"]) = (state.into(), reason.into());
            row["stale"] = matches!(path.source.standing.get(), Standing::Stale(_)).into();
            Some(row)
        });
        rows.collect()
    }
}
