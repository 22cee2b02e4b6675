//! Running the rules on one packet, in small steps that `bpf_loop` repeats.
//!
//! All state is in one map value, whose content the verifier does not follow. So it checks the step
//! once, however many rules there are.

use super::key::Key;
use super::{
    Block, MAX_OPERANDS, Node, Page, RULES_PER_BLOCK, Record, Rule, TABLES_PER_BLOCK, Test,
    block_page,
};
use crate::opaque;

/// A packet that takes more steps than this goes to the kernel.
pub const MAX_STEPS: u32 = 1 << 16;
/// A packet that matches more rules than this goes to the kernel.
pub const MAX_MATCHES: usize = 64;

/// The compiled rules.
pub trait Pages {
    fn page(&self, index: u32) -> Option<&Page>;

    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "a page has few records")]
    fn record<T: Record>(&self, index: u32) -> Option<&T> {
        Some(self.page(index / T::PER_PAGE as u32)?.record(index as usize))
    }
}

impl Pages for [Page] {
    fn page(&self, index: u32) -> Option<&Page> {
        self.get(index as usize)
    }
}

#[repr(C)]
pub struct Evaluation {
    pub key: Key,
    /// The rules of the current block that may match and have not been tried.
    candidates: u64,
    /// The current block.
    block: u32,
    /// The first rule that no scan has covered.
    unscanned: u32,
    /// The rule that is being tried, with the tests that it has yet to pass.
    pub rule: Rule,
    /// The next entry of the tree that is being searched, or 0.
    entry: u32,
    /// The action of the rule that has decided. It is [`Rule::PASS_UP`] until one has.
    pub verdict: u32,
    pub match_count: u32,
    /// The counters of the rules that have matched. They count only if XDP deals with the packet.
    pub matches: [u16; MAX_MATCHES],
}

#[expect(clippy::cast_possible_truncation, reason = "it is 64")]
const BLOCK: u32 = RULES_PER_BLOCK as u32;

impl Evaluation {
    pub fn zeroed() -> Self {
        // SAFETY: the type has only integers.
        unsafe { core::mem::zeroed() }
    }

    /// Goes back to before the first rule.
    #[inline(always)]
    pub fn start(&mut self) {
        (self.candidates, self.unscanned, self.rule.tests, self.entry) = (0, 0, 0, 0);
        (self.verdict, self.match_count) = (Rule::PASS_UP, 0);
    }

    /// Does a little work. Returns nothing once the verdict stands.
    #[inline(always)]
    pub fn step(&mut self, pages: &(impl Pages + ?Sized)) -> Option<()> {
        if self.rule.tests == 0 && !self.take_candidate(pages)? {
            return Some(());
        }
        if self.rule.tests != 0 {
            let test: &Test = pages.record(self.rule.first_test)?;
            let value = if test.tree == 0 {
                self.key.read(test.operands[0])
            } else {
                self.entry = self.descend(pages, test)?;
                if self.entry & Node::CHILD != 0 {
                    return Some(());
                }
                core::mem::take(&mut self.entry)
            };

            if value.wrapping_sub(test.low) > test.span {
                self.rule.tests = 0;
                return Some(());
            }
            self.rule.first_test += 1;
            self.rule.tests -= 1;
        }
        if self.rule.tests == 0 { self.act() } else { Some(()) }
    }

    /// Moves to the next rule that may match. Returns whether this block or the next has one.
    #[inline(always)]
    fn take_candidate(&mut self, pages: &(impl Pages + ?Sized)) -> Option<bool> {
        let needs_scan = self.candidates == 0;
        if needs_scan {
            self.block = self.unscanned / BLOCK;
        }
        let block: &Block = pages.page(block_page(self.key.is_ipv6(), self.block))?.record(0);
        if needs_scan {
            self.candidates = self.scan(block) & u64::MAX << (self.unscanned % BLOCK);
            self.unscanned = (self.block + 1) * BLOCK;
            if self.candidates == 0 {
                return Some(false);
            }
        }

        let bit = self.candidates & self.candidates.wrapping_neg();
        self.candidates ^= bit;
        // A plain copy would call `memmove`, which goes byte by byte.
        self.rule = in_order(&block.rules[opaque(Block::slot(bit)) % RULES_PER_BLOCK]);
        Some(true)
    }

    #[inline(always)]
    fn scan(&self, block: &Block) -> u64 {
        (0..TABLES_PER_BLOCK).fold(u64::MAX, |candidates, table| {
            let byte = self.key.byte(in_order(&block.positions[table]));
            candidates & in_order(&block.tables[table][usize::from(byte)])
        })
    }

    /// Goes down one level of a set's tree, and returns the entry there.
    #[inline(always)]
    fn descend(&self, pages: &(impl Pages + ?Sized), test: &Test) -> Option<u32> {
        let Node(node) = pages.record(test.tree + (self.entry & !Node::CHILD))?;
        let operand = (node[0] % Node::RADIX) as usize;
        let value = self.key.read(*test.operands[..MAX_OPERANDS].get(operand)?);

        if node[0] & Node::RADIX != 0 {
            let [_, base, shift, last, first_node, ..] = *node;
            let bucket = (value.saturating_sub(base) >> (shift % 32)).min(last);
            let Node(buckets) = pages.record(test.tree + first_node + bucket / 16)?;
            return Some(buckets[opaque(bucket as usize) % Node::WORDS]);
        }
        let mut range = 0;
        for half in [4, 2, 1] {
            range += half * usize::from(value > node[(range + half) % Node::RANGES]);
        }
        Some(node[Node::RANGES + range % Node::RANGES])
    }

    /// Carries out the rule that has matched.
    #[inline(always)]
    fn act(&mut self) -> Option<()> {
        let Rule { counter, action, .. } = self.rule;
        if counter != 0 {
            *self.matches.get_mut(self.match_count as usize)? = counter;
            self.match_count += 1;
        }

        if action >= Rule::PASS_UP {
            self.verdict = action;
            return None;
        }
        if action < self.unscanned {
            self.candidates &= u64::MAX << (action % BLOCK);
        } else {
            (self.candidates, self.unscanned) = (0, action);
        }
        Some(())
    }
}

/// Reads a value where the source does. The compiler would read all first, and spill them to the stack.
#[inline(always)]
fn in_order<T: Copy>(value: &T) -> T {
    // SAFETY: it is a reference.
    unsafe { core::ptr::read_volatile(value) }
}
