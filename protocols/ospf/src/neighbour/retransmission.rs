//! The LSAs that a neighbour has yet to acknowledge (section 13.6).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use kit::Timer;

use crate::database::{Database, Key};
use crate::interface::BURST_PAUSE;
use crate::wire::Lsa;

/// Each key stands for the instance that is in the database.
#[derive(Default)]
pub(crate) struct RetransmissionList {
    due: HashMap<Key, Instant>,
    /// The same by time. An element that `due` does not confirm is left over, and is skipped.
    queue: VecDeque<(Instant, Key)>,
    pub timer: Timer,
}

impl RetransmissionList {
    pub(crate) fn len(&self) -> usize {
        self.due.len()
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        self.due.contains_key(key)
    }

    pub(crate) fn add(&mut self, key: Key, due: Instant) {
        if self.due.insert(key, due) != Some(due) {
            self.queue.push_back((due, key));
        }
        self.timer.no_later_than(due);
    }

    /// Returns whether the LSA was on the list.
    pub(crate) fn remove(&mut self, key: &Key) -> bool {
        let was_listed = self.due.remove(key).is_some();
        if was_listed && self.due.is_empty() {
            *self = Self::default();
        }
        was_listed
    }

    /// About `budget` bytes of the LSAs that are to be sent again now.
    pub(super) fn take_due(
        &mut self,
        mut budget: usize,
        interval: Duration,
        database: &Database,
        now: Instant,
    ) -> Vec<Lsa> {
        let mut lsas = Vec::new();
        if !self.timer.fires(now) {
            return lsas;
        }
        while budget > 0
            && let Some((at, key)) = self.queue.pop_front_if(|(at, _)| *at <= now)
        {
            if self.due.get(&key) != Some(&at) {
                continue;
            }
            let Some(lsa) = database.get(&key).map(|entry| entry.lsa(now)) else {
                self.remove(&key);
                continue;
            };
            self.add(key, now + interval);
            budget = budget.saturating_sub(lsa.length());
            lsas.push(lsa);
        }
        if let Some(&(next, _)) = self.queue.front() {
            self.timer = Timer::at(next.max(now + BURST_PAUSE));
        }
        lsas
    }
}
