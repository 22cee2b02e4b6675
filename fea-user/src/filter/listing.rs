//! `show firewall`: each rule, where it runs, and what both paths have counted.

use std::collections::BTreeMap;

use fea_ebpf::outcome::Counter;

use super::describe;
use super::engine::Engine;
use super::section::RuleId;
use crate::kernel::nftables::mirror::Mirror;
use crate::kernel::nftables::{Chain, Hook, Table, TableName};

/// The rows of one answer at most.
const PAGE: usize = 200;

#[derive(Clone)]
pub(crate) enum Placement {
    Xdp,
    Kernel(String),
}

/// A rule, or a base chain's policy.
#[derive(Clone)]
pub(crate) struct Row {
    pub table: String,
    pub chain: String,
    /// It is 0 for a policy.
    pub handle: u64,
    pub text: String,
    pub placement: Placement,
    pub in_xdp: Counter,
    /// The kernel counts only for a rule that has a counter.
    pub in_kernel: Option<Counter>,
}

impl Engine {
    /// The rows from `start` on, and whether they are the last. Starting at 0 reads the counters.
    pub(crate) fn list(&mut self, start: usize) -> anyhow::Result<(Vec<Row>, bool)> {
        if start == 0 || self.listing.is_empty() {
            self.listing = self.rows()?;
        }
        let page: Vec<_> = self.listing.iter().skip(start).take(PAGE).cloned().collect();
        let is_last = start + page.len() >= self.listing.len();
        if is_last {
            self.listing = Vec::new();
        }
        Ok((page, is_last))
    }

    fn rows(&mut self) -> anyhow::Result<Vec<Row>> {
        let in_kernel = self.mirror.as_mut().map(Mirror::read_counters).transpose()?;
        let (in_kernel, in_xdp) = (in_kernel.unwrap_or_default(), self.counters.read()?);
        let tables = self.mirror.iter().flat_map(|mirror| &mirror.ruleset().tables);

        let mut rows = Vec::new();
        for table in tables {
            let mut chains: Vec<_> = table.chains.values().collect();
            chains.sort_by_key(|chain| chain.handle);
            for chain in chains {
                self.add_rows(&mut rows, table, chain, &in_xdp, &in_kernel);
            }
        }
        Ok(rows)
    }

    fn add_rows(
        &self,
        rows: &mut Vec<Row>,
        table: &Table,
        chain: &Chain,
        in_xdp: &BTreeMap<RuleId, Counter>,
        in_kernel: &BTreeMap<(TableName, u64), Counter>,
    ) {
        let row = |handle, text| {
            let id = RuleId { table: table.handle, handle };
            Row {
                table: table.name.to_string(),
                chain: chain.name.clone(),
                handle: if handle == chain.handle { 0 } else { handle },
                text,
                placement: self.placement(id, table, chain),
                in_xdp: in_xdp.get(&id).copied().unwrap_or_default(),
                in_kernel: in_kernel.get(&(table.name.clone(), handle)).copied(),
            }
        };
        rows.extend(chain.rules.iter().map(|rule| row(rule.handle, describe::rule(table, rule))));
        rows.extend(chain.base.as_ref().map(|base| row(chain.handle, describe::policy(base))));
    }

    fn placement(&self, id: RuleId, table: &Table, chain: &Chain) -> Placement {
        let hook = chain.base.as_ref().map(|base| base.hook);
        let known = self.compiled.as_ref().map(|compiled| compiled.placements.get(&id));
        Placement::Kernel(match known {
            Ok(Some(None)) => return Placement::Xdp,
            Ok(Some(Some(reason))) => reason.clone(),
            _ if table.is_dormant => "its table is dormant".into(),
            _ if hook == Some(Hook::Other) => "forwarded packets do not pass its hook".into(),
            _ if hook == Some(Hook::BridgeOutput) => "it is in a bridge's chain".into(),
            _ if self.inputs.bypasses_netfilter => "XDP bypasses netfilter".into(),
            Err(reason) => reason.clone(),
            // A base chain that has no rules and accepts is not compiled.
            Ok(None) if hook.is_some() && chain.rules.is_empty() => return Placement::Xdp,
            Ok(None) => "no forwarded packet reaches it".into(),
        })
    }
}
