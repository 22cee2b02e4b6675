//! Translating one rule of nftables into conditions and what follows from them.

use std::sync::Arc;

use super::condition::{Condition, Field, Subject, octets};
use super::load::{Doubt, Load, Place};
use super::members::{SetView, value_of};
use super::registers::{Registers, Value};
use super::xtables;
use crate::kernel::nftables::Table;
use crate::kernel::nftables::expression::{
    Comparison, Expression, NatAddress, Opaque, Register, Source, Verdict,
};
use crate::kernel::nftables::set::Element;

/// Which other packets the kernel must see, if it evaluates a rule for one.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Tracking {
    #[default]
    None,
    /// All of the connection, in both directions.
    Connection,
    /// The same, while the replies have another address in the place of the source or the
    /// destination. `new_address` has the conditions on that field after the translation.
    Nat { is_source: bool, new_address: Vec<Condition> },
}

/// Why only the kernel can evaluate a rule.
#[derive(Clone)]
pub(super) struct Obstacle {
    pub reason: String,
    pub tracking: Tracking,
}

#[derive(Default)]
pub(super) struct Translation {
    /// A packet matches if all hold. With an obstacle, they are those that XDP can check first.
    pub conditions: Vec<Condition>,
    /// Each doubt, with the number of conditions that come before it.
    pub doubts: Vec<(usize, Doubt)>,
    /// The number of conditions that come before the first counter.
    pub counted_after: Option<usize>,
    /// Each verdict, with the condition under which a verdict map gives it.
    pub verdicts: Vec<(Option<Condition>, Verdict)>,
    pub obstacle: Option<Obstacle>,
}

struct Translator<'a> {
    place: Place<'a>,
    table: (usize, &'a Table),
    registers: Registers,
    /// The kernel has done something by now, whatever the later conditions say.
    has_effect: bool,
    result: Translation,
}

/// `table` is the rule's, with its position in the ruleset.
pub(super) fn translate(
    expressions: &[Expression],
    place: Place<'_>,
    table: (usize, &Table),
) -> anyhow::Result<Translation> {
    let (registers, result) = Default::default();
    let mut translator = Translator { place, table, registers, has_effect: false, result };
    for expression in expressions {
        translator.follow(expression)?;
        if matches!(expression, Expression::Verdict(verdict) if *verdict != Verdict::Continue) {
            break;
        }
        // A verdict map's `continue` goes on with the rest of the rule.
        if matches!(expression, Expression::VerdictMap { .. })
            && Some(expression) != expressions.last()
        {
            translator.give_up(&unknown_statement("a statement behind a verdict map"));
        }
    }
    Ok(translator.result)
}

fn unknown_load(name: impl Into<String>) -> Opaque {
    Opaque { name: name.into(), is_stateful: false, has_effect: false, writes: None }
}

fn unknown_statement(name: impl Into<String>) -> Opaque {
    Opaque { is_stateful: true, has_effect: true, ..unknown_load(name) }
}

impl Translator<'_> {
    fn follow(&mut self, expression: &Expression) -> anyhow::Result<()> {
        match expression {
            Expression::Load { source, to } => self.load(source, *to),
            Expression::Mask { from, to, mask } => {
                self.convert(*from, *to, |value| value.masked(mask));
            }
            Expression::ShiftRight { from, to, length, bits } => {
                self.convert(*from, *to, |value| value.shifted_right(*length, *bits));
            }
            Expression::ByteOrder { from, to } => self.convert(*from, *to, Value::in_network_order),
            Expression::Compare { register, comparison, value } => {
                self.compare(*register, *comparison, value);
            }
            Expression::Range { register, low, high, is_inverted } => {
                self.require_between(*register, low, high, *is_inverted);
            }
            Expression::Lookup { register, set, is_inverted, to } => {
                self.look_up(*register, set, *is_inverted)?;
                if to.is_some() {
                    self.give_up(&Opaque { writes: *to, ..unknown_load("a map") });
                }
            }
            Expression::VerdictMap { register, set } => self.verdict_map(*register, set)?,
            Expression::Verdict(verdict) => self.decide(None, verdict),
            Expression::Counter(_) if self.result.obstacle.is_some() => self.has_effect = true,
            Expression::Counter(_) => {
                self.result.counted_after.get_or_insert(self.result.conditions.len());
            }
            Expression::NoTrack => {}
            Expression::Match(test) => {
                let (doubt, conditions) = xtables::conditions(self.place.version, test);
                self.doubt(doubt);
                self.require(conditions);
            }
            Expression::Nat { name, is_source, address } => {
                self.translate_address(name, *is_source, address);
            }
            Expression::UpdateSet(_) => {
                self.give_up(&unknown_statement("a statement that updates a set"));
            }
            Expression::Opaque(opaque) => self.give_up(opaque),
        }
        Ok(())
    }

    fn require(&mut self, conditions: impl IntoIterator<Item = Condition>) {
        if !self.has_effect {
            self.result.conditions.extend(conditions);
        }
    }

    fn doubt(&mut self, doubt: Option<Doubt>) {
        let doubt = doubt.filter(|_| !self.has_effect);
        self.result.doubts.extend(doubt.map(|doubt| (self.result.conditions.len(), doubt)));
    }

    fn give_up(&mut self, Opaque { name, is_stateful, has_effect, writes }: &Opaque) {
        let reason = format!("it uses {name}");
        let obstacle =
            self.result.obstacle.get_or_insert(Obstacle { reason, tracking: Tracking::None });
        if *is_stateful && obstacle.tracking == Tracking::None {
            obstacle.reason = format!("it uses {name}, which may need whole connections");
            obstacle.tracking = Tracking::Connection;
        }
        self.has_effect |= has_effect;
        writes.inspect(|&register| self.registers.set(register, None));
    }

    fn load(&mut self, source: &Source, to: Register) {
        let Some(Load { value, doubt, needs }) = self.place.load(source) else {
            let name = match source {
                Source::Meta(key) if key.cast_signed() == libc::NFT_META_MARK => "a mark",
                Source::Meta(_) => "meta data that XDP lacks",
                Source::ReversePath { .. } => "fib",
                _ => "a part of the packet that XDP lacks at this hook",
            };
            return self.give_up(&Opaque { writes: Some(to), ..unknown_load(name) });
        };
        self.doubt(doubt);
        self.require(needs);
        self.registers.set(to, Some(value));
    }

    fn convert(&mut self, from: Register, to: Register, change: impl Fn(&Value) -> Option<Value>) {
        match self.registers.get(from).and_then(change) {
            None => self.give_up(&Opaque { writes: Some(to), ..unknown_load("arithmetic") }),
            value => self.registers.set(to, value),
        }
    }

    fn compare(&mut self, register: Register, comparison: Comparison, value: &[u8]) {
        let (lowest, highest) = (&vec![0; value.len()][..], &vec![u8::MAX; value.len()][..]);
        let (low, high, is_inverted) = match comparison {
            Comparison::Equal => (value, value, false),
            Comparison::NotEqual => (value, value, true),
            Comparison::LessOrEqual => (lowest, value, false),
            Comparison::Greater => (lowest, value, true),
            Comparison::GreaterOrEqual => (value, highest, false),
            Comparison::Less => (value, highest, true),
        };
        self.require_between(register, low, high, is_inverted);
    }

    fn require_between(&mut self, register: Register, low: &[u8], high: &[u8], is_inverted: bool) {
        match self.registers.get(register).and_then(|value| value.between(low, high, is_inverted)) {
            Some(conditions) => self.require(conditions),
            None => self.give_up(&unknown_load("a comparison that XDP cannot make")),
        }
    }

    /// Requires a key to be in a set, or not to be. Returns the condition, if XDP knows the members.
    fn look_up(
        &mut self,
        register: Register,
        name: &str,
        is_inverted: bool,
    ) -> anyhow::Result<Option<Condition>> {
        let (table, Table { sets, .. }) = self.table;
        let Some(set) = sets.get(name) else {
            self.give_up(&unknown_load(format!("@{name}, which rules update")));
            return Ok(None);
        };
        let key = self.registers.key(register, set.key_bytes);
        // Kernels differ on whether a key that only the catch-all element takes is in the set.
        let key = key.filter(|_| !is_inverted || set.catch_all().is_none());
        let condition = key.map(|(operands, columns)| {
            let view = SetView { table, name: name.to_owned(), columns };
            let subject = if set.is_anonymous() {
                Subject::Members(Arc::new(view.members(set)?))
            } else {
                Subject::Set(Arc::new(view))
            };
            anyhow::Ok(Condition::member(operands, subject).inverted_if(is_inverted))
        });
        let condition = condition.transpose()?;

        let obstacle = if set.kinds().any(|kind| *kind == Element::Statement) {
            unknown_statement(format!("@{name}, whose elements have statements"))
        } else if set.has_timeouts() {
            unknown_load(format!("@{name}, whose elements expire"))
        } else if condition.is_none() {
            unknown_load("a lookup that XDP cannot make")
        } else {
            self.require(condition.clone());
            return Ok(condition);
        };
        // A key that is not in our copy is not in the set either.
        self.require(condition.filter(|_| !is_inverted));
        self.give_up(&obstacle);
        Ok(None)
    }

    fn verdict_map(&mut self, register: Register, name: &str) -> anyhow::Result<()> {
        let Some(set) = self.table.1.sets.get(name) else {
            self.give_up(&unknown_statement(format!("@{name}, which rules update")));
            return Ok(());
        };
        let member = self.look_up(register, name, false)?;
        if member.is_some() && self.result.obstacle.is_none() {
            // The condition for each verdict implies it.
            self.result.conditions.pop();
        }
        for element in set.kinds() {
            let Element::Verdict(verdict) = element else { continue };
            let value = value_of(element, set);
            let gives =
                member.clone().map(|member| Condition { low: value, high: value, ..member });
            self.decide(Some(gives.unwrap_or_else(Condition::unknown)), verdict);
        }
        Ok(())
    }

    fn decide(&mut self, condition: Option<Condition>, verdict: &Verdict) {
        if *verdict == Verdict::Other {
            self.give_up(&unknown_statement("a verdict that XDP cannot give"));
        }
        self.result.verdicts.push((condition, verdict.clone()));
    }

    fn translate_address(&mut self, name: &str, is_source: bool, address: &NatAddress) {
        let field = Field::addresses(self.place.version)[usize::from(!is_source)];
        let constant = |register| Some(self.registers.get(register)?.as_constant()?.to_vec());
        let range = match *address {
            NatAddress::Registers(low, high) => constant(low).zip(constant(high)),
            NatAddress::Range(low, high) => Some((octets(low), octets(high))),
            NatAddress::Local | NatAddress::Unknown => None,
        };
        let new_address = match range {
            // XDP forwards nothing to the router's own addresses, and they send nothing through it.
            _ if *address == NatAddress::Local => vec![Condition::constant(false)],
            Some((low, high)) if low.len() == field.length && high.len() == field.length => {
                Condition::between(&field.operands(), &low, &high, false)
            }
            _ => Vec::new(),
        };

        self.has_effect = true;
        self.result.obstacle = Some(Obstacle {
            reason: format!("it uses {name}, which needs whole connections"),
            tracking: Tracking::Nat { is_source, new_address },
        });
    }
}
