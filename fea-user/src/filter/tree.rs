//! Building the search tree of a set. It looks at one operand after another.

use anyhow::ensure;
use fea_ebpf::filter::Node;
use smallvec::SmallVec;

use super::members::{Members, Region};

/// The nodes of all sets together at most, which take 256 MiB.
pub(super) const MAX_NODES: usize = 1 << 22;
/// Concatenated ranges that overlap can take time without taking nodes.
const MAX_WORK: usize = 1 << 26;
/// A radix node has a bucket for about this many segments, so that one more node ends the search.
const SEGMENTS_PER_BUCKET: usize = 4;

/// The values from `first` up to the next segment's, which all lead to one entry.
#[derive(Clone, Copy)]
struct Segment {
    first: u32,
    entry: u32,
}

struct Builder {
    nodes: Vec<Node>,
    default: u32,
    work: usize,
}

/// Returns the nodes, with the root first.
pub(super) fn build(members: &Members) -> anyhow::Result<Vec<Node>> {
    let mut builder = Builder { nodes: vec![Node::default()], default: members.default, work: 0 };
    let root = builder.subtree(&members.regions.iter().collect::<Vec<_>>(), 0)?;
    builder.nodes[0] = match root & Node::CHILD {
        0 => ranges_node(0, &[Segment { first: 0, entry: root }]),
        _ => builder.nodes[(root & !Node::CHILD) as usize],
    };
    Ok(builder.nodes)
}

impl Builder {
    /// The entry for the keys that lie in all these `regions` by the operands before `operand`.
    fn subtree(&mut self, regions: &[&Region], operand: u32) -> anyhow::Result<u32> {
        let Some(any) = regions.first() else { return Ok(self.default) };
        self.work += regions.len();
        ensure!(self.work <= MAX_WORK && self.nodes.len() <= MAX_NODES, "a set is too large");
        if operand as usize == any.ranges.len() {
            ensure!(
                regions.iter().all(|region| region.value == any.value),
                "a verdict map has elements that overlap"
            );
            return Ok(any.value);
        }

        let range = |region: &Region| region.ranges[operand as usize];
        let mut waiting: SmallVec<[&Region; 4]> = regions.into();
        waiting.sort_by_key(|region| range(region).0);
        let mut waiting = waiting.into_iter().peekable();
        let (mut open, mut segments) = (SmallVec::<[&Region; 4]>::new(), Vec::<Segment>::new());
        let mut next = Some(0);
        while let Some(first) = next {
            open.retain(|region| range(region).1 >= first);
            open.extend(std::iter::from_fn(|| waiting.next_if(|region| range(region).0 == first)));
            let entry = self.subtree(&open, operand + 1)?;
            if segments.last().is_none_or(|last| last.entry != entry) {
                segments.push(Segment { first, entry });
            }
            let ends = open.iter().filter_map(|region| range(region).1.checked_add(1));
            next = ends.chain(waiting.peek().map(|region| range(region).0)).min();
        }
        Ok(self.search(operand, &segments))
    }

    /// The entry that finds the segment of a value. The first segment takes all lower values too.
    fn search(&mut self, operand: u32, segments: &[Segment]) -> u32 {
        let node = match segments {
            [only] => return only.entry,
            _ if segments.len() <= Node::RANGES => ranges_node(operand, segments),
            _ => self.radix_node(operand, segments),
        };
        self.nodes.push(node);
        Node::CHILD | number(self.nodes.len() - 1)
    }

    fn radix_node(&mut self, operand: u32, segments: &[Segment]) -> Node {
        let base = segments[1].first;
        let span = segments[segments.len() - 1].first - base;
        let wanted = (segments.len() / SEGMENTS_PER_BUCKET).next_power_of_two().max(Node::WORDS);
        let shift = (u32::BITS - span.leading_zeros()).saturating_sub(wanted.ilog2());
        let last = span >> shift;

        let first_node = self.nodes.len();
        self.nodes.resize(first_node + last as usize / Node::WORDS + 1, Node::default());
        let mut rest = segments;
        for bucket in 0..=last as usize {
            let end = u64::from(base) + ((bucket as u64 + 1) << shift);
            let count = rest.iter().take_while(|segment| u64::from(segment.first) < end).count();
            let entry = self.search(operand, &rest[..count]);
            self.nodes[first_node + bucket / Node::WORDS].0[bucket % Node::WORDS] = entry;

            let ends_here = rest.get(count).is_some_and(|next| u64::from(next.first) == end);
            rest = &rest[count - usize::from(!ends_here)..];
        }

        let mut node = Node::default();
        node.0[..5].copy_from_slice(&[
            operand | Node::RADIX,
            base,
            shift,
            last,
            number(first_node),
        ]);
        node
    }
}

fn ranges_node(operand: u32, segments: &[Segment]) -> Node {
    let mut node = [u32::MAX; Node::WORDS];
    node[0] = operand;
    for (index, segment) in segments.iter().enumerate() {
        if index > 0 {
            node[index] = segment.first - 1;
        }
        node[Node::RANGES + index] = segment.entry;
    }
    Node(node)
}

/// An index as the program holds it. The limits keep it far below 32 bits.
pub(super) fn number(index: usize) -> u32 {
    index.try_into().unwrap_or(u32::MAX)
}
