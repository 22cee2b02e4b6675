//! Giving each rule one of the program's counters, which it keeps while other rules come and go.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context;
use fea_ebpf::filter::COUNTERS;
use fea_ebpf::outcome::Counter;

use super::section::RuleId;
use crate::xdp::filter::FilterMaps;

#[derive(Default)]
pub(super) struct Counters {
    maps: Option<FilterMaps>,
    numbers: BTreeMap<RuleId, u16>,
    /// What each counter stood at when its rule got it.
    earlier: BTreeMap<u16, Counter>,
}

impl Counters {
    pub(super) fn maps_mut(&mut self) -> Option<&mut FilterMaps> {
        self.maps.as_mut()
    }

    pub(super) fn numbers(&self) -> &BTreeMap<RuleId, u16> {
        &self.numbers
    }

    /// Goes on with the counters of a new program, which start at zero.
    pub(super) fn move_to(&mut self, maps: FilterMaps) {
        self.maps = Some(maps);
        self.earlier.clear();
    }

    /// Has exactly these rules hold counters. No new one gets that of a rule which XDP may still run.
    pub(super) fn assign(&mut self, rules: &BTreeSet<RuleId>) -> anyhow::Result<()> {
        let taken: BTreeSet<_> = self.numbers.values().copied().collect();
        let mut free = (1..).take(COUNTERS - 1).filter(|number| !taken.contains(number));
        self.numbers.retain(|rule, _| rules.contains(rule));
        if self.numbers.len() == rules.len() {
            return Ok(());
        }

        let totals = self.totals()?;
        for &rule in rules {
            if let Entry::Vacant(vacant) = self.numbers.entry(rule) {
                let number =
                    *vacant.insert(free.next().context("there are too many rules to count")?);
                self.earlier.insert(number, totals[usize::from(number)]);
            }
        }
        Ok(())
    }

    fn totals(&self) -> anyhow::Result<Vec<Counter>> {
        let totals =
            self.maps.as_ref().map_or_else(|| Ok(vec![[0; 2]; COUNTERS]), FilterMaps::counters);
        totals.context("the rules' counters cannot be read")
    }

    /// What XDP has counted for each rule that it runs.
    pub(super) fn read(&self) -> anyhow::Result<BTreeMap<RuleId, Counter>> {
        let totals = self.totals()?;
        let own = |(&rule, number): (&RuleId, &u16)| {
            let (now, earlier) =
                (totals[usize::from(*number)], self.earlier.get(number).unwrap_or(&[0; 2]));
            (rule, [0, 1].map(|field| now[field].wrapping_sub(earlier[field])))
        };
        Ok(self.numbers.iter().map(own).collect())
    }
}
