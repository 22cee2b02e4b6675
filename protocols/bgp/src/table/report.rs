//! Routes with their state and the reason for it, for `show bgp routes`.

use std::net::IpAddr;

use prefix_trie::Prefix;
use serde_json::{Value, json};
use xrl_interfaces::Family;

use super::decision::{self, Step};
use super::export::{Exportable, UpdateGroups};
use super::next_hops::Reachability;
use super::path::{ImportResult, Path, SourceState};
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
    let optional = attributes.optional();
    json!({
        "prefix": net.to_string(),
        "next_hop": attributes.next_hop.to_string(),
        "as_path": attributes.as_path.iter().map(|number| number.0).collect::<Value>(),
        "origin": (["igp", "egp", "incomplete"][attributes.origin as usize]),
        "med": attributes.med,
        "local_pref": attributes.local_pref,
        "communities": texts(&attributes.communities),
        "large_communities": texts(&optional.large_communities),
        "tag": optional.tag,
        "originator": optional.originator.map(|id| id.to_string()),
        "cluster_list": texts(&optional.clusters),
        "other_attributes": optional.others.iter().map(rustbgpd_wire::PathAttribute::type_code).collect::<Value>(),
    })
}

/// A path's state and the reason for it. `rank` is its place among those in use.
fn path_state(path: &Path, rank: Option<usize>, step: Option<Step>) -> (&'static str, String) {
    match (&path.import_result, rank, step) {
        (ImportResult::Rejected(rejection), ..) => ("rejected", rejection.reason().to_owned()),
        (_, Some(0), None) => ("best", "the only usable path".to_owned()),
        (_, Some(0), Some(step)) => ("best", format!("it has {}", step.advantage())),
        (_, Some(_), _) => ("multipath", "as good as the best".to_owned()),
        (_, None, Some(step)) => ("backup", format!("another has {}", step.advantage())),
        _ if path.reachability() == Reachability::Unknown => {
            ("unusable", "its next hop is being resolved".to_owned())
        }
        _ => ("unusable", "no interior route leads to its next hop".to_owned()),
    }
}

/// A table's routes as one view shows them.
pub(super) struct Listing<'a, F: Family> {
    pub routes: Exportable<'a, F>,
    pub update_groups: &'a UpdateGroups<F>,
    pub view: View,
}

impl<F: Family> Listing<'_, F> {
    /// One page of the routes within a prefix, and the prefix after which the next page begins.
    /// A host's address stands for the longest prefix that covers it.
    pub(super) fn page(
        &self,
        within: F::Net,
        after: Option<F::Net>,
    ) -> (Vec<Value>, Option<F::Net>) {
        if F::first(within) == F::last(within) {
            let rows = self.routes.covering(within).map(|net| self.rows(net));
            return (rows.unwrap_or_default(), None);
        }
        let mut page: Vec<_> = after.is_none().then_some(within).into_iter().collect();
        let rest = self.routes.prefixes_after(Some(after.unwrap_or(within)), PAGE);
        page.extend(rest.into_iter().take_while(|net| within.contains(net)));
        let resume = page.last().copied().filter(|_| page.len() >= PAGE);
        (page.into_iter().flat_map(|net| self.rows(net)).collect(), resume)
    }

    fn rows(&self, net: F::Net) -> Vec<Value> {
        let View::Advertised(peer) = self.view else { return self.path_rows(net) };
        let sent = self.update_groups.advertisement(peer, self.routes, net);
        sent.iter().map(|attributes| describe(net, attributes)).collect()
    }

    fn path_rows(&self, net: F::Net) -> Vec<Value> {
        let paths = self.routes.loc_rib.paths(net);
        let mut steps = vec![None; paths.len()];
        let mut chosen = decision::decide(paths, |index, step| steps[index] = Some(step));
        chosen.truncate(self.routes.loc_rib.max_paths());
        if let Some(best) = chosen.first() {
            steps[best.index] = steps.iter().copied().max().flatten();
        }
        let rows = paths.iter().enumerate().filter_map(|(index, path)| {
            let attributes = match self.view {
                _ if path.source.is_gone() => return None,
                View::Received(peer) => (path.source.address == peer).then_some(&path.received)?,
                _ => path.accepted().unwrap_or(&path.received),
            };
            let rank = chosen.iter().position(|one| one.index == index);
            let (state, reason) = path_state(path, rank, steps[index]);
            let mut row = describe(net, attributes);
            row["peer"] = path.source.address.to_string().into();
            (row["state"], row["reason"]) = (state.into(), reason.into());
            row["stale"] = matches!(path.source.state.get(), SourceState::Stale(_)).into();
            Some(row)
        });
        rows.collect()
    }
}
