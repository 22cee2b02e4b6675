//! The distinct lists of candidates in a table. A million prefixes from BGP share a handful, so each
//! prefix holds only the number of its list.

use foldhash::HashMap;

use super::selector::{Candidate, Candidates};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ListId(u32);

#[derive(Default)]
pub(super) struct CandidateLists {
    /// The lists by id, each with the number of prefixes that have it.
    lists: Vec<(Candidates, usize)>,
    ids: HashMap<Candidates, ListId>,
    free: Vec<ListId>,
}

impl CandidateLists {
    pub(super) fn get(&self, id: ListId) -> &[Candidate] {
        &self.lists[id.0 as usize].0
    }

    /// Adds a reference to the list of these candidates.
    pub(super) fn acquire(&mut self, candidates: Candidates) -> ListId {
        let id = *self.ids.entry(candidates).or_insert_with_key(|candidates| {
            let id = self.free.pop().unwrap_or_else(|| {
                self.lists.push(Default::default());
                ListId(u32::try_from(self.lists.len() - 1).unwrap_or(u32::MAX))
            });
            self.lists[id.0 as usize].0.clone_from(candidates);
            id
        });
        self.lists[id.0 as usize].1 += 1;
        id
    }

    pub(super) fn release(&mut self, id: ListId) {
        let (candidates, users) = &mut self.lists[id.0 as usize];
        *users -= 1;
        if *users == 0 {
            let candidates = std::mem::take(candidates);
            if self.ids.get(&candidates) == Some(&id) {
                self.ids.remove(&candidates);
            }
            self.free.push(id);
        }
    }

    /// Changes the candidates of all prefixes. Lists that become equal keep their own ids.
    pub(super) fn update(&mut self, change: impl Fn(&mut Candidate)) {
        self.ids.clear();
        for (id, (candidates, _)) in (0..).zip(&mut self.lists).filter(|(_, list)| list.1 > 0) {
            candidates.iter_mut().for_each(&change);
            self.ids.insert(candidates.clone(), ListId(id));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::store_with;
    use super::*;
    use crate::route::Metric;

    #[test]
    fn equal_lists_share_an_id_and_lists_made_equal_outlive_each_other() {
        let (_, routes) = store_with(&["1.0.0.0/8"]);
        let fresh = routes.get("1.0.0.0/8".parse().unwrap())[0];
        let stale = Candidate { stale: true, ..fresh };
        let mut lists = CandidateLists::default();
        let [first, again, second] = [fresh, fresh, stale].map(|one| lists.acquire([one].into()));
        assert!(first == again && first != second);

        lists.update(|one| one.stale = true);
        lists.release(second);
        let other = Candidate { metric: Metric(9), ..fresh };
        assert_eq!(lists.acquire([other].into()), second);
        let third = lists.acquire([stale].into());
        assert_eq!([first, second, third].map(|id| lists.get(id)), [[stale], [other], [stale]]);
    }
}
