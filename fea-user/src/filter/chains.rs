//! Making one list of a base chain and all chains that it leads to.
//!
//! A chain is copied to each place that jumps to it, and its rules take on the jump's conditions.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};

use super::condition::{Condition, Field, Subject};
use super::describe;
use super::load::{Doubt, Place};
use super::section::{Action, Entry, RuleId, Section};
use super::translation::{Obstacle, Tracking, Translation, translate};
use crate::kernel::nftables::expression::Verdict;
use crate::kernel::nftables::{Base, Chain, Hook, Rule, Table};

/// The rules of one family at most, counting a chain once for each jump to it.
pub(super) const MAX_RULES: usize = 8000;
/// The kernel's limit on nested jumps, and as many for gotos.
const MAX_DEPTH: usize = 32;
/// The target of a skip to the end of the base chain, until its length is known.
const END_OF_BASE: usize = usize::MAX;
/// The target of a skip to the end of the chain that is being copied, until its length is known.
const END_OF_CHAIN: usize = usize::MAX - 1;

const NAT_CHAIN: &str = "it is in a nat chain, which sees only the first packet of a connection";
const BEHIND_KERNEL: &str = "only a rule that is in the kernel leads to it";

/// For each rule that a forwarded packet can reach, why it is in the kernel, if it is.
pub(super) type Placements = BTreeMap<RuleId, Option<String>>;

pub(super) struct Inliner<'a> {
    pub place: Place<'a>,
    /// The table, with its position in the ruleset.
    pub table: (usize, &'a Table),
    pub base: &'a Base,
    pub placements: &'a mut Placements,
    /// The rules that have been copied for this family.
    pub rules: &'a mut usize,
    pub section: Section,
}

/// One copy of a chain.
struct Call<'a> {
    chain: &'a Chain,
    depth: usize,
    /// The conditions of the jumps that lead here.
    conditions: &'a [Condition],
    /// The doubts that earlier rules of this copy have dealt with.
    settled: Vec<Vec<Condition>>,
}

impl Inliner<'_> {
    /// `conditions` say which packets the base chain sees.
    pub(super) fn inline_base(
        mut self,
        chain: &Chain,
        conditions: &[Condition],
    ) -> anyhow::Result<Section> {
        self.inline(Call { chain, depth: 0, conditions, settled: Vec::new() })?;

        let policy = Translation {
            verdicts: vec![(None, self.base.policy.clone())],
            ..Translation::default()
        };
        let origin = describe::policy_in_place(self.table.1, chain, self.base);
        let mut call = Call { chain, depth: 0, conditions, settled: Vec::new() };
        self.add(&mut call, chain.handle, &origin, policy)?;
        self.resolve(0, END_OF_BASE);
        Ok(self.section)
    }

    fn inline(&mut self, mut call: Call<'_>) -> anyhow::Result<()> {
        let start = self.section.0.len();
        for rule @ Rule { handle, expressions, .. } in &call.chain.rules {
            *self.rules += 1;
            ensure!(
                *self.rules <= MAX_RULES && call.depth <= MAX_DEPTH,
                "forwarded {} meets more than {MAX_RULES} rules",
                self.place.version
            );
            let origin = describe::rule_in_place(self.table.1, call.chain, rule);
            self.add(&mut call, *handle, &origin, translate(expressions, self.place, self.table)?)?;
        }
        self.resolve(start, END_OF_CHAIN);
        Ok(())
    }

    /// Has the skips to `placeholder` from `start` on go to the next entry.
    fn resolve(&mut self, start: usize, placeholder: usize) {
        let next = Action::SkipTo(self.section.0.len());
        for entry in &mut self.section.0[start..] {
            if entry.action == Action::SkipTo(placeholder) {
                entry.action = next.clone();
            }
        }
    }

    fn add(
        &mut self,
        call: &mut Call<'_>,
        handle: u64,
        origin: &str,
        mut rule: Translation,
    ) -> anyhow::Result<()> {
        let id = RuleId { table: self.table.1.handle, handle };
        if self.base.is_nat {
            self.assume_translation(&mut rule);
        }
        self.note_placement(id, call, &rule);
        for &(before, doubt) in &rule.doubts {
            self.add_doubt(call, &rule.conditions[..before], doubt, origin);
        }

        let mut conditions = [call.conditions, &rule.conditions].concat();
        let is_plain =
            rule.obstacle.is_none() && rule.verdicts.iter().all(|(when, _)| when.is_none());
        let counted_after =
            rule.counted_after.filter(|&after| after < rule.conditions.len() || !is_plain);
        if let Some(after) = counted_after {
            let conditions = conditions[..call.conditions.len() + after].to_vec();
            self.section.push(Entry {
                counter: Some(id),
                ..Entry::new(conditions, Action::Continue, origin)
            });
        }
        if let Some(Obstacle { reason, tracking }) = rule.obstacle {
            let origin = format!("{origin}; {reason}");
            self.section.push(Entry::new(conditions.clone(), Action::PassUp(tracking), origin));
            // What follows only tells which connections the kernel needs.
            conditions.push(Condition::unknown());
        }

        if rule.verdicts.is_empty() {
            rule.verdicts.push((None, Verdict::Continue));
        }
        for (when, verdict) in rule.verdicts {
            let conditions: Vec<_> = conditions.iter().cloned().chain(when).collect();
            let entry = Entry::new(conditions, Action::Continue, origin);
            let counter = counted_after.is_none().then_some(id);
            self.add_verdict(call, Entry { counter, ..entry }, &verdict)?;
        }
        ensure!(self.section.0.len() <= 4 * MAX_RULES, "the verdict maps have too many verdicts");
        Ok(())
    }

    /// In a nat chain, even a drop depends on the connection, and what we do not know may translate it.
    fn assume_translation(&self, rule: &mut Translation) {
        if rule.verdicts.iter().any(|(_, verdict)| *verdict == Verdict::Drop) {
            rule.obstacle
                .get_or_insert(Obstacle { reason: NAT_CHAIN.into(), tracking: Tracking::None });
        }
        if let Some(Obstacle {
            tracking: tracking @ (Tracking::None | Tracking::Connection), ..
        }) = &mut rule.obstacle
        {
            *tracking = Tracking::Nat {
                is_source: self.base.hook == Hook::Postrouting,
                new_address: Vec::new(),
            };
        }
    }

    fn add_verdict(
        &mut self,
        call: &Call<'_>,
        entry: Entry,
        verdict: &Verdict,
    ) -> anyhow::Result<()> {
        let action = match verdict {
            Verdict::Accept => Action::SkipTo(END_OF_BASE),
            Verdict::Drop => Action::Drop,
            Verdict::Return => Action::SkipTo(END_OF_CHAIN),
            _ => Action::Continue,
        };
        self.section.push(Entry { action, ..entry.clone() });

        if let Verdict::Jump(name) | Verdict::Goto(name) = verdict {
            let chain =
                self.table.1.chains.get(name).context("a rule jumps to a chain that is missing")?;
            let conditions = &entry.conditions;
            self.inline(Call { chain, depth: call.depth + 1, conditions, settled: Vec::new() })?;
        }
        if matches!(verdict, Verdict::Goto(_)) {
            self.section.push(Entry {
                action: Action::SkipTo(END_OF_CHAIN),
                counter: None,
                ..entry
            });
        }
        Ok(())
    }

    /// A packet without its transport header goes to the kernel at the first rule of a chain that
    /// reads such a header of its protocol, so that the other rules need not ask again.
    fn add_doubt(&mut self, call: &mut Call<'_>, before: &[Condition], doubt: Doubt, origin: &str) {
        let protocol = [Field::PROTOCOL, Field::next_header(self.place.version)];
        let is_kept =
            |one: &&Condition| !matches!(doubt, Doubt::Short(_)) || one.is_about(&protocol);
        let own: Vec<_> =
            before.iter().filter(is_kept).cloned().chain([doubt.condition()]).collect();
        if !call.settled.contains(&own) {
            let origin = format!("{origin}; {}", doubt.reason());
            self.section.push(Entry::new([call.conditions, &own].concat(), Action::Doubt, origin));
            call.settled.push(own);
        }
    }

    fn note_placement(&mut self, id: RuleId, call: &Call<'_>, rule: &Translation) {
        // The rule is for the other family.
        let is_foreign = |one: &Condition| one.is_about(&[]) && one.constant_value() == Some(false);
        if call.conditions.iter().chain(&rule.conditions).any(is_foreign) {
            return;
        }
        let is_behind_kernel = call.conditions.iter().any(|one| one.subject == Subject::Unknown);
        let reason = match &rule.obstacle {
            Some(obstacle) => Some(obstacle.reason.as_str()),
            None if self.base.is_nat => Some(NAT_CHAIN),
            None => is_behind_kernel.then_some(BEHIND_KERNEL),
        };
        let known = self.placements.entry(id).or_insert(Some(BEHIND_KERNEL.into()));
        if known.as_deref() == Some(BEHIND_KERNEL) || rule.obstacle.is_some() {
            *known = reason.map(str::to_owned);
        }
    }
}
