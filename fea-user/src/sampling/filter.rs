//! A capture's filter, which is a program in classic BPF. No I/O.

use fea_ebpf::cbpf::{Input, Instruction, MAX_INSTRUCTIONS, Machine, Verdict};

/// Its last instruction is a return, so that a run cannot go on into another filter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Filter(Vec<Instruction>);

/// The first bytes of a frame of `length` bytes.
struct Copied<'a> {
    bytes: &'a [u8],
    length: u32,
}

impl Input for Copied<'_> {
    fn length(&mut self) -> u32 {
        self.length
    }

    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> bool {
        let found = self.bytes.get(offset as usize..).and_then(|rest| rest.get(..bytes.len()));
        found.inspect(|found| bytes.copy_from_slice(found)).is_some()
    }
}

impl Filter {
    /// Without instructions, it passes every frame.
    pub(crate) fn new(instructions: &[u64]) -> Result<Self, String> {
        let program: Vec<_> = instructions.iter().copied().map(Instruction::from_bits).collect();
        match program.last() {
            None => Ok(Self(vec![Instruction::ACCEPT])),
            _ if program.len() > MAX_INSTRUCTIONS => Err(format!(
                "the filter has {} instructions, and the limit is {MAX_INSTRUCTIONS}",
                program.len()
            )),
            Some(last) if last.is_return() => Ok(Self(program)),
            Some(_) => Err("the filter does not end with a return".to_owned()),
        }
    }

    /// Whether it passes a frame of `length` bytes that begins with `bytes`.
    pub(crate) fn passes(&self, bytes: &[u8], length: u32) -> bool {
        let (mut machine, mut frame) = (Machine::default(), Copied { bytes, length });
        for _ in 0..MAX_INSTRUCTIONS {
            let Some(&instruction) = self.0.get(machine.pc as usize) else { break };
            match machine.step(instruction, &mut frame) {
                Verdict::Undecided => {}
                Verdict::Accept => return true,
                Verdict::Reject | Verdict::Fault => break,
            }
        }
        false
    }

    /// One program that rejects only what all of `filters` reject. It is empty if they are none.
    pub(crate) fn union<'a>(filters: impl Iterator<Item = &'a Self>) -> Vec<Instruction> {
        let mut program = Vec::new();
        for Self(filter) in filters {
            // Where one filter rejects a frame, the next one has its turn.
            for (after, &instruction) in (0..filter.len()).rev().zip(filter) {
                program.push(match instruction {
                    Instruction::REJECT => Instruction::skip(after.try_into().unwrap_or(u32::MAX)),
                    _ if instruction.is_return() => Instruction::ACCEPT,
                    _ => instruction,
                });
            }
        }
        match program.len() {
            0 => {}
            1..MAX_INSTRUCTIONS => program.push(Instruction::REJECT),
            _ => program = vec![Instruction::ACCEPT],
        }
        program
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Passes the frames whose byte at `offset` is `value`.
    fn byte_is(offset: u32, value: u32) -> Filter {
        let load = Instruction { code: 0x30, jt: 0, jf: 0, k: offset };
        let compare = Instruction { code: 0x15, jt: 0, jf: 1, k: value };
        Filter(vec![load, compare, Instruction::ACCEPT, Instruction::REJECT])
    }

    #[test]
    fn a_union_passes_what_any_of_its_filters_passes() {
        let union = Filter(Filter::union([byte_is(0, 1), byte_is(1, 2)].iter()));
        let passed = [[1, 0], [0, 2], [1, 2], [2, 1]].map(|frame| union.passes(&frame, 2));
        assert_eq!(passed, [true, true, true, false]);
        assert_eq!(Filter::union([].iter()), []);
    }

    #[test]
    fn a_union_that_is_too_long_passes_everything() {
        let long = Filter::new(&vec![Instruction::REJECT.bits(); MAX_INSTRUCTIONS]).unwrap();
        assert_eq!(Filter::union([long].iter()), [Instruction::ACCEPT]);
    }

    #[test]
    fn a_filter_that_loops_or_reads_past_the_end_passes_nothing() {
        let endless = Filter(vec![Instruction::skip(u32::MAX), Instruction::ACCEPT]);
        assert!(!endless.passes(&[0; 60], 60));
        assert!(!byte_is(60, 0).passes(&[0; 60], 1500));
        assert!(byte_is(59, 0).passes(&[0; 60], 1500));
    }

    #[test]
    fn a_filter_that_is_too_long_or_has_no_end_is_refused() {
        assert!(Filter::new(&vec![Instruction::ACCEPT.bits(); MAX_INSTRUCTIONS + 1]).is_err());
        assert!(Filter::new(&[Instruction::skip(0).bits()]).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_union_of_any_instructions_passes_what_they_pass(
            fields in prop::collection::vec((0..256_u16, 0..3_u8, 0..3_u8, 0..40_u32), 0..12),
            frame in prop::collection::vec(any::<u8>(), 0..64),
        ) {
            let program = fields.into_iter().map(|(code, jt, jf, k)| Instruction { code, jt, jf, k });
            let filter = Filter(program.chain([Instruction::ACCEPT]).collect());
            let union = Filter(Filter::union([filter.clone(), byte_is(0, 1)].iter()));
            prop_assert!(!filter.passes(&frame, 64) || union.passes(&frame, 64));
        }
    }
}
