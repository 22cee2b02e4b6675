//! The paths of each prefix. Most prefixes of a table from one peer share a path with others, and
//! then hold only the number of a list that has just that path.

use std::num::NonZeroU32;
use std::rc::Rc;

use prefix_trie::PrefixMap;
use smallvec::SmallVec;
use xrl_interfaces::Family;

use super::path::Path;

/// A path from each peer. The first was the best when they were last compared.
pub(super) type Paths = SmallVec<[Rc<Path>; 1]>;

/// A position in [`Lists`], counted from 1.
#[derive(Clone, Copy)]
pub(super) struct ListId(NonZeroU32);

/// A list of one path is shared by all prefixes that have only that path. A longer one has one prefix.
#[derive(Default)]
struct Lists {
    lists: Vec<Paths>,
    free: Vec<ListId>,
}

impl ListId {
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

impl Lists {
    fn get(&self, id: ListId) -> &[Rc<Path>] {
        &self.lists[id.index()]
    }

    /// Ends one prefix's use of a list, and returns the paths.
    fn take(&mut self, id: ListId) -> Paths {
        if let [only] = self.get(id) {
            only.sole_users.update(|count| count - 1);
            if only.sole_users.get() > 0 {
                return [Rc::clone(only)].into();
            }
            only.own_list.set(None);
        }
        self.free.push(id);
        std::mem::take(&mut self.lists[id.index()])
    }

    /// Stores one prefix's paths, of which there must be some.
    fn put(&mut self, mut paths: Paths) -> ListId {
        if let [only] = &paths[..] {
            only.sole_users.update(|count| count + 1);
            if let Some(id) = only.own_list.get() {
                return id;
            }
        }
        let id = self.free.pop().unwrap_or_else(|| {
            let length = u32::try_from(self.lists.len()).unwrap_or(u32::MAX);
            self.lists.push(Paths::new());
            ListId(NonZeroU32::MIN.saturating_add(length))
        });
        if let [only] = &paths[..] {
            only.own_list.set(Some(id));
            paths.shrink_to_fit();
        }
        self.lists[id.index()] = paths;
        id
    }
}

#[derive(Default)]
pub(super) struct Entries<F: Family> {
    prefixes: PrefixMap<F::Net, ListId>,
    lists: Lists,
}

impl<F: Family> Entries<F> {
    pub(super) fn len(&self) -> usize {
        self.prefixes.len()
    }

    pub(super) fn get(&self, net: F::Net) -> &[Rc<Path>] {
        self.prefixes.get(&net).map_or(&[], |&id| self.lists.get(id))
    }

    /// The prefixes in order, from the first or from the one after `last`.
    pub(super) fn after(
        &self,
        last: Option<F::Net>,
    ) -> impl Iterator<Item = (F::Net, &[Rc<Path>])> {
        let rest = self.prefixes.iter_from(&last.unwrap_or_default(), last.is_none());
        rest.map(|(net, &id)| (net, self.lists.get(id)))
    }

    /// The longest prefix that contains `net`.
    pub(super) fn covering(&self, net: F::Net) -> Option<F::Net> {
        self.prefixes.get_lpm_prefix(&net)
    }

    /// Changes a prefix's paths. A prefix without any is not in the table.
    pub(super) fn change<T>(&mut self, net: F::Net, change: impl FnOnce(&mut Paths) -> T) -> T {
        let entry = self.prefixes.entry(net);
        let mut paths = entry.get().map(|&id| self.lists.take(id)).unwrap_or_default();
        let result = change(&mut paths);
        if paths.is_empty() {
            self.prefixes.remove(&net);
        } else {
            entry.insert(self.lists.put(paths));
        }
        result
    }
}
