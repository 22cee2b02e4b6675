//! The tables of a block, which exclude most of its rules by single bytes of the key.

use std::collections::BTreeMap;

use fea_ebpf::filter::{Block, Operand, TABLES_PER_BLOCK};
use itertools::Itertools;

use super::condition::{Condition, Subject};
use super::section::Entry;

/// A set with more regions than this hardly excludes any value of a byte.
const MAX_REGIONS: usize = 1024;

/// Whether a rule can match, for each value of one byte.
type Allowed = [bool; 256];

/// Fills in the tables for the bytes that exclude the most.
pub(super) fn fill(block: &mut Block, entries: &[Entry]) {
    let all_rules = u64::MAX >> (64 - entries.len());
    let mut tables = BTreeMap::<u8, [u64; 256]>::new();
    for (index, entry) in entries.iter().enumerate() {
        for (position, allowed) in entry.conditions.iter().flat_map(allowed_bytes) {
            let table = tables.entry(position).or_insert([all_rules; 256]);
            for (rules, is_allowed) in table.iter_mut().zip(allowed) {
                *rules &= !(u64::from(!is_allowed) << index);
            }
        }
    }

    let survivors = |table: &[u64; 256]| table.iter().map(|rules| rules.count_ones()).sum::<u32>();
    let best = tables.into_iter().sorted_by_cached_key(|(_, table)| survivors(table));
    let filled = best.chain(std::iter::repeat((0, [all_rules; 256])));
    for (index, (position, table)) in filled.take(TABLES_PER_BLOCK).enumerate() {
        (block.positions[index], block.tables[index]) = (position, table);
    }
}

/// The values of some bytes of the key without which a condition cannot hold.
fn allowed_bytes(condition: &Condition) -> Vec<(u8, Allowed)> {
    let wanted = condition.low..=condition.high;
    let mut all = Vec::new();
    for (index, &operand) in condition.operands.iter().enumerate() {
        let ranges: Vec<_> = match &condition.subject {
            Subject::Operand => vec![(condition.low, condition.high)],
            Subject::Members(members)
                if members.regions.len() <= MAX_REGIONS && !wanted.contains(&members.default) =>
            {
                let regions = members.regions.iter().filter(|one| wanted.contains(&one.value));
                regions.map(|region| region.ranges[index]).collect()
            }
            _ => return all,
        };
        for byte in 0..4 {
            let allowed = match condition.is_inverted {
                false => allowed_within(operand, byte, &ranges),
                true if condition.operands.len() == 1 => allowed_outside(operand, byte, &ranges),
                true => None,
            };
            let position =
                u8::try_from(operand.offset / 8 + byte).ok().filter(|_| operand.offset % 8 == 0);
            all.extend(position.zip(allowed));
        }
    }
    all
}

/// A byte is bounded by the ends of a range if they agree in all bytes before it.
fn allowed_within(operand: Operand, byte: u32, ranges: &[(u32, u32)]) -> Option<Allowed> {
    let byte = byte as usize;
    let mask = Some(operand.mask.to_be_bytes()[byte]).filter(|&mask| mask != 0)?;
    let mut masked = [false; 256];
    for (low, high) in ranges {
        let (low, high) = (low.to_be_bytes(), high.to_be_bytes());
        if low[..byte] != high[..byte] {
            return None;
        }
        (low[byte]..=high[byte]).for_each(|value| masked[usize::from(value)] = true);
    }
    Some(std::array::from_fn(|value| masked[value & usize::from(mask)]))
}

/// A byte tells that a value is outside some ranges only if the operand has no other.
fn allowed_outside(operand: Operand, byte: u32, ranges: &[(u32, u32)]) -> Option<Allowed> {
    let shift = 24 - 8 * byte;
    if operand.mask == 0 || operand.mask & !(0xff << shift) != 0 {
        return None;
    }
    let mut allowed = [false; 256];
    for (value, is_allowed) in (0_u32..).zip(&mut allowed) {
        let value = value << shift & operand.mask;
        *is_allowed = !ranges.iter().any(|&(low, high)| (low..=high).contains(&value));
    }
    Some(allowed)
}
