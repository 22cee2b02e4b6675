//! The program's own evaluation of laid-out rules, against a naive reading of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use fea_ebpf::filter::Rule;
use fea_ebpf::filter::evaluation::Evaluation;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::condition::{Condition, Field, Subject};
use super::image::Image;
use super::members::{Region, regions_between};
use super::section::{Action, Entry, Section};
use super::tracking;
use super::translation::Tracking;
use crate::kernel::{ByVersion, Version};

/// The bytes that the tests look at. An IPv4 packet has its addresses and its ports there.
const FIELD: Field = Field::header(12, 12);

fn image(mut section: Section) -> Image {
    section.push(Entry::new(Vec::new(), Action::Accept, ""));
    Image::new(&ByVersion([section.pruned(), Section::default()]), &BTreeMap::new()).unwrap()
}

fn verdict(image: &Image, bytes: &[u8]) -> u32 {
    let mut evaluation = Evaluation::zeroed();
    evaluation.key.headers[FIELD.offset..][..bytes.len()].copy_from_slice(bytes);
    evaluation.start();
    while evaluation.step(&image.pages[..]).is_some() {}
    evaluation.verdict
}

/// Bytes that are often equal to others, or at the ends of their range.
fn bytes() -> impl Strategy<Value = [u8; 12]> {
    let word = prop_oneof![3 => Just(0), 3 => Just(u32::MAX), 2 => 0..4_u32, 2 => any::<u32>()];
    [word.clone(), word.clone(), word]
        .prop_map(|words| words.map(u32::to_be_bytes).concat().try_into().unwrap())
}

/// The first and the last key of an interval.
fn interval() -> impl Strategy<Value = [[u8; 12]; 2]> {
    let number = |bytes: [u8; 12]| bytes.iter().fold(0, |all, &byte| all << 8 | u128::from(byte));
    (bytes(), 0..96_u32, any::<u128>()).prop_map(move |(low, bits, width)| {
        let high = (number(low) + (width & ((1 << bits) - 1))).min((1 << 96) - 1);
        [low, high.to_be_bytes()[4..].try_into().unwrap()]
    })
}

fn around(key: [u8; 12]) -> [[u8; 12]; 3] {
    let number = u128::from_be_bytes([&[0; 4], &key[..]].concat().try_into().unwrap());
    [number.wrapping_sub(1), number, number + 1]
        .map(|one| one.to_be_bytes()[4..].try_into().unwrap())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(17), ..ProptestConfig::default() })]

    #[test]
    fn a_set_holds_exactly_the_keys_of_its_intervals(
        intervals in vec(interval(), 1..200),
        length in prop_oneof![Just(2), Just(4), Just(6), Just(12_usize)],
    ) {
        let regions = intervals.iter().flat_map(|[low, high]| regions_between(&low[..length], &high[..length]));
        let regions: Vec<_> = regions.map(|ranges| Region { ranges, value: 1 }).collect();
        let operands = FIELD.part(0, length).unwrap().operands();
        let member = Condition::member(operands, Subject::Members(Arc::new(regions.into())));
        let image = image(Section(vec![Entry::new(vec![member], Action::Drop, "")]));

        for key in intervals.iter().flatten().copied().flat_map(around) {
            let is_member = intervals.iter().any(|[low, high]| (&low[..length]..=&high[..length]).contains(&&key[..length]));
            prop_assert_eq!(verdict(&image, &key) == Rule::DROP, is_member, "{:x?}", key);
        }
    }

    #[test]
    fn skips_lead_across_blocks_to_the_rule_that_a_walk_would_reach(
        rules in vec((interval(), 0..11_usize, 1..5_usize, 0..20_u8, 0..150_usize), 1..300),
    ) {
        let part = |bytes: &[u8; 12], at: usize, length: usize| bytes[at..(at + length).min(12)].to_vec();
        let entries = rules.iter().enumerate().map(|(index, ([low, high], at, length, kind, skip))| {
            let (low, high) = (part(low, *at, *length), part(high, *at, *length));
            let operands = FIELD.part(*at, low.len()).unwrap().operands();
            let action = match kind {
                0 => Action::Drop,
                1 => Action::Doubt,
                _ => Action::SkipTo((index + 1 + skip).min(rules.len())),
            };
            Entry::new(Condition::between(&operands, &low, &high, *kind == 2), action, "")
        });
        let image = image(Section(entries.collect()));

        for key in rules.iter().flat_map(|rule| around(rule.0[1])) {
            let (mut index, mut expected) = (0, Rule::ACCEPT);
            while let Some(([low, high], at, length, kind, skip)) = rules.get(index) {
                let [low, high, own] = [low, high, &key].map(|bytes| part(bytes, *at, *length));
                index += 1;
                match kind {
                    _ if (low..=high).contains(&own) == (*kind == 2) => {}
                    0 => (index, expected) = (usize::MAX, Rule::DROP),
                    1 => (index, expected) = (usize::MAX, Rule::PASS_UP),
                    _ => index += skip,
                }
            }
            prop_assert_eq!(verdict(&image, &key), expected, "{:x?}", key);
        }
    }
}

#[test]
fn a_verdict_that_only_some_packets_of_a_connection_get_hides_no_stateful_rule() {
    let [source, _] = Field::addresses(Version::V4);
    let entry = |conditions, action| Entry::new(conditions, action, "");
    // Short packets return from a chain that would accept them, and then meet the stateful rule.
    let returns = entry(vec![Field::LENGTH.within(0..=60)], Action::SkipTo(2));
    let accepts = entry(vec![source.is(1_u32)], Action::SkipTo(3));
    let stateful = entry(Vec::new(), Action::PassUp(Tracking::Connection));
    let needs_kernel = |section: Section| {
        verdict(&image(tracking::same_direction(&section, Version::V4)), &[0, 0, 0, 1])
            == Rule::PASS_UP
    };

    let never_returns = Entry { conditions: vec![source.is(2_u32)], ..returns.clone() };
    assert!(needs_kernel(Section(vec![returns, accepts.clone(), stateful.clone()])));
    assert!(!needs_kernel(Section(vec![never_returns, accepts, stateful])));
}
