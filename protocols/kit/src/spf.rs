//! Shortest paths with equal-cost multipath, and the delay before computing them (RFC 8405).

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use itertools::Itertools;
use serde::Deserialize;

use crate::Timer;
use crate::config::milliseconds;

/// The most equal-cost next hops that a path keeps.
pub const MAX_NEXT_HOPS: usize = 64;

/// The shortest way to a vertex or a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path<H> {
    pub cost: u32,
    /// They are sorted. A vertex shares them with its parent unless it has further ones.
    pub next_hops: Rc<[H]>,
}

impl<H: Ord + Clone> Path<H> {
    /// The path that continues this one over an edge.
    #[must_use]
    pub fn plus(&self, cost: u32) -> Self {
        Self { cost: self.cost.saturating_add(cost), next_hops: Rc::clone(&self.next_hops) }
    }

    /// Adds the next hops of a path that is as good.
    pub fn merge(&mut self, other: &Self) {
        if self.next_hops != other.next_hops {
            let both = self.next_hops.iter().merge(other.next_hops.iter()).dedup();
            self.next_hops = both.take(MAX_NEXT_HOPS).cloned().collect();
        }
    }
}

/// Runs Dijkstra's algorithm. `edges` is called once for each vertex that is reached, with the path
/// to it, and adds each neighbour with the path through that vertex.
///
/// Of vertices at one cost, the least is taken first. Transit networks have to sort before routers,
/// or else some equal-cost paths are missed.
pub fn shortest_paths<V: Copy + Ord + Hash, H: Ord + Clone>(
    root: V,
    mut edges: impl FnMut(V, &Path<H>, &mut Vec<(V, Path<H>)>),
) -> HashMap<V, Path<H>> {
    let (mut tree, mut candidates) = (HashMap::default(), HashMap::default());
    candidates.insert(root, Path { cost: 0, next_hops: Rc::from([]) });
    let mut queue = BinaryHeap::from([Reverse((0, root))]);
    let mut neighbours = Vec::new();

    while let Some(Reverse((_, vertex))) = queue.pop() {
        let Some(path) = candidates.remove(&vertex) else { continue };
        edges(vertex, &path, &mut neighbours);
        tree.insert(vertex, path);
        for (neighbour, path) in neighbours.drain(..).filter(|(to, _)| !tree.contains_key(to)) {
            match candidates.entry(neighbour) {
                Entry::Occupied(known) if known.get().cost < path.cost => {}
                Entry::Occupied(mut known) if known.get().cost == path.cost => {
                    known.get_mut().merge(&path);
                }
                entry => {
                    queue.push(Reverse((path.cost, neighbour)));
                    entry.insert_entry(path);
                }
            }
        }
    }
    tree
}

/// An `spf-delay` block of the configuration, with the parameters of RFC 8405.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Delays {
    #[serde(deserialize_with = "milliseconds")]
    pub initial: Duration,
    #[serde(deserialize_with = "milliseconds")]
    pub short: Duration,
    #[serde(deserialize_with = "milliseconds")]
    pub long: Duration,
    #[serde(deserialize_with = "milliseconds")]
    pub time_to_learn: Duration,
    #[serde(deserialize_with = "milliseconds")]
    pub holddown: Duration,
}

impl Default for Delays {
    fn default() -> Self {
        let [initial, short, long, time_to_learn, holddown] =
            [0, 50, 500, 500, 2000].map(Duration::from_millis);
        Self { initial, short, long, time_to_learn, holddown }
    }
}

/// The back-off state machine. It is QUIET without a burst, in `SHORT_WAIT` for the burst's first
/// `time_to_learn`, and in `LONG_WAIT` from then on.
#[derive(Debug, Default)]
pub struct Backoff {
    /// The first and the last event of those that have followed each other within the hold-down.
    burst: Option<(Instant, Instant)>,
    pub timer: Timer,
}

impl Backoff {
    /// Notes a change of the topology, and starts the timer unless that is running.
    pub fn event(&mut self, delays: &Delays, now: Instant) {
        let burst = self.burst.filter(|&(_, last)| now < last + delays.holddown);
        let delay = match burst {
            None => delays.initial,
            Some((first, _)) if now < first + delays.time_to_learn => delays.short,
            Some(_) => delays.long,
        };
        self.burst = Some((burst.map_or(now, |(first, _)| first), now));
        if !self.timer.is_running() {
            self.timer = Timer::at(now + delay);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_paths_share_their_next_hops_and_a_longer_one_has_none() {
        let links = [(0, 1, 1), (0, 2, 2), (0, 3, 9), (1, 3, 2), (2, 3, 1), (3, 4, 1)];
        let tree = shortest_paths(0, |vertex, path, neighbours| {
            for &(_, to, cost) in links.iter().filter(|link| link.0 == vertex) {
                let first = Path { cost, next_hops: Rc::from([to]) };
                neighbours.push((to, if vertex == 0 { first } else { path.plus(cost) }));
            }
        });
        assert_eq!(tree[&4], Path { cost: 4, next_hops: Rc::from([1, 2]) });
    }

    #[test]
    fn the_delay_grows_in_a_burst_and_resets_after_the_holddown() {
        let (mut backoff, start) = (Backoff::default(), Instant::now());
        let delays = [0, 100, 600, 2500, 4600].map(|at| {
            let now = start + Duration::from_millis(at);
            backoff.timer.stop();
            backoff.event(&Delays::default(), now);
            backoff.timer.remaining(now).as_millis()
        });
        assert_eq!(delays, [0, 50, 500, 500, 0]);
    }
}
