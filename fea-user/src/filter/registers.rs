//! What nftables' registers hold while a rule runs, in terms of the packet.

use std::collections::BTreeMap;

use fea_ebpf::filter::{MAX_OPERANDS, Operand};

use super::condition::{Condition, Field, Operands, leading_bytes};
use super::members::{Column, Meanings, meanings_between, words};
use crate::kernel::nftables::expression::Register;

/// The result of one load, which may fill several registers.
#[derive(Clone)]
pub(super) enum Value {
    /// Bits of the key, with one operand for each register.
    Bits(Operands),
    /// Bytes that follow from one operand, such as an interface's name from its index.
    Listed { operand: Operand, meanings: Meanings, length: usize },
    /// Some number that is 0 exactly if this operand is.
    NonZero(Operand),
}

impl From<Field> for Value {
    fn from(field: Field) -> Self {
        Self::Bits(field.operands())
    }
}

impl Value {
    pub(super) fn constant(bytes: &[u8]) -> Self {
        let meanings = [(0, bytes.to_vec())].into();
        Self::Listed { operand: Condition::NOTHING, meanings, length: bytes.len() }
    }

    pub(super) fn as_constant(&self) -> Option<&[u8]> {
        match self {
            Self::Listed { operand: Condition::NOTHING, meanings, .. } => Some(&meanings[0].1),
            _ => None,
        }
    }

    fn registers(&self) -> usize {
        match self {
            Self::Bits(operands) => operands.len(),
            Self::Listed { length, .. } => length.div_ceil(4),
            Self::NonZero(_) => 1,
        }
    }

    fn with_meanings(&self, change: impl Fn(&[u8]) -> Vec<u8>) -> Option<Self> {
        let Self::Listed { operand, ref meanings, length } = *self else { return None };
        let meanings = meanings.iter().map(|(key, bytes)| (*key, change(bytes))).collect();
        Some(Self::Listed { operand, meanings, length })
    }

    pub(super) fn masked(&self, mask: &[u8]) -> Option<Self> {
        // The kernel masks whole registers, and leaves later ones alone.
        let mask_words = Some(words(mask)).filter(|words| words.len() == self.registers())?;
        if let Self::Bits(operands) = self {
            let masked = |(one, mask): (&Operand, u32)| Operand { mask: one.mask & mask, ..*one };
            return Some(Self::Bits(operands.iter().zip(mask_words).map(masked).collect()));
        }
        self.with_meanings(|bytes| bytes.iter().zip(mask).map(|(byte, mask)| byte & mask).collect())
    }

    /// The kernel shifts in the machine's byte order, which does not matter for a single byte.
    pub(super) fn shifted_right(&self, length: usize, bits: u32) -> Option<Self> {
        let Self::Bits(operands) = self else { return None };
        let [Operand { offset, mask }] = operands[..] else { return None };
        let is_one_byte = length == 1 && mask & !leading_bytes(1) == 0 && bits < 8;
        let shifted = Operand {
            offset: offset.checked_sub(bits).filter(|_| is_one_byte)?,
            mask: mask >> bits & leading_bytes(1),
        };
        Some(Self::Bits([shifted][..].into()))
    }

    /// A 32-bit number of the machine's in network order.
    pub(super) fn in_network_order(&self) -> Option<Self> {
        let lengths = [
            (Field::NATIVE_LENGTH, Field::LENGTH),
            (Field::NATIVE_PADDED_LENGTH, Field::PADDED_LENGTH),
        ];
        match self {
            Self::Bits(operands) => lengths
                .into_iter()
                .find(|pair| pair.0.operands() == *operands)
                .map(|pair| pair.1.into()),
            Self::Listed { length: 4, .. } => self.with_meanings(|bytes| {
                u32::from_ne_bytes(bytes.try_into().unwrap_or_default()).to_be_bytes().into()
            }),
            _ => None,
        }
    }

    /// The conditions under which it starts with bytes from `low` to `high`, or does not.
    pub(super) fn between(
        &self,
        low: &[u8],
        high: &[u8],
        is_inverted: bool,
    ) -> Option<Vec<Condition>> {
        if low.len() != high.len() || !(1..=4 * self.registers()).contains(&low.len()) {
            return None;
        }
        let condition = match self {
            Self::Bits(operands) => {
                return Some(Condition::between(
                    &trimmed(operands, low.len()),
                    low,
                    high,
                    is_inverted,
                ));
            }
            Self::Listed { operand, meanings, .. } => Condition::any_of(
                *operand,
                meanings_between(meanings, low, high).map(|key| (key, key)),
            ),
            Self::NonZero(operand) if low == [0; 4] && high == [0; 4] => {
                Condition::range(*operand, 0, 0)
            }
            Self::NonZero(_) => return None,
        };
        Some(vec![condition.inverted_if(is_inverted)])
    }
}

/// The operands of the first `length` bytes.
fn trimmed(operands: &[Operand], length: usize) -> Operands {
    let trim = |(one, at): (&Operand, usize)| Operand {
        mask: one.mask & leading_bytes(length - at),
        ..*one
    };
    operands.iter().zip((0..length).step_by(4)).map(trim).collect()
}

/// Each value by its first register. A register that is not among them holds something unknown.
#[derive(Default)]
pub(super) struct Registers(BTreeMap<Register, Value>);

impl Registers {
    pub(super) fn get(&self, register: Register) -> Option<&Value> {
        self.0.get(&register)
    }

    /// Without a value, nothing is known of this register and all later ones.
    pub(super) fn set(&mut self, Register(first): Register, value: Option<Value>) {
        let end = value.as_ref().map_or(usize::MAX, |value| first + value.registers());
        self.0.retain(|old, value| old.0 + value.registers() <= first || old.0 >= end);
        self.0.extend(value.map(|value| (Register(first), value)));
    }

    /// The operands and the fields of a set's key, which has `length` bytes from `register` on.
    pub(super) fn key(&self, register: Register, length: usize) -> Option<(Operands, Vec<Column>)> {
        let (mut operands, mut columns, mut at) = (Operands::new(), Vec::new(), 0);
        while at < length {
            let value = self.get(Register(register.0 + at / 4))?;
            let bytes =
                Some((4 * value.registers()).min(length - at)).filter(|&bytes| bytes > 0)?;
            match value {
                Value::Bits(own) => {
                    operands.extend(trimmed(own, bytes));
                    columns.push(Column::Bytes(bytes));
                }
                Value::Listed { operand, meanings, .. } => {
                    operands.push(*operand);
                    columns.push(Column::Listed(bytes, meanings.clone()));
                }
                Value::NonZero(_) => return None,
            }
            at += bytes;
        }
        (1..=MAX_OPERANDS).contains(&operands.len()).then_some((operands, columns))
    }
}
