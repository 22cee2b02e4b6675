//! Spreading what a node announces over its 256 LSPs.

use std::collections::BTreeSet;

use crate::wire::Element;

const MAX_FRAGMENTS: usize = 256;
/// The headers of the TLVs take at most this share of an LSP, and these bytes more.
const HEADER_SHARE: usize = 50;
const HEADER_BYTES: usize = 24;

/// An element stays in its fragment for as long as it is announced. If it moved, other routers
/// could see it in neither for a moment.
#[derive(Default)]
pub(super) struct Fragments {
    pub all: Vec<BTreeSet<Element>>,
    /// The room of the first fragment and of the others, when the elements were last placed.
    rooms: [usize; 2],
}

impl Fragments {
    /// Holds just the wanted elements: the router's own links and networks, and then other routes.
    /// `rooms` are the bytes that the first fragment and each other one have for them. Returns how
    /// many do not fit.
    pub(super) fn update(
        &mut self,
        [mut own, mut routes]: [BTreeSet<Element>; 2],
        rooms: [usize; 2],
    ) -> usize {
        if std::mem::replace(&mut self.rooms, rooms) != rooms || self.all.is_empty() {
            self.all = vec![BTreeSet::new()];
        }
        for fragment in &mut self.all {
            fragment.retain(|element| own.remove(element) | routes.remove(element));
        }

        let capacity = |number: usize| {
            let room = rooms[number.min(1)];
            room.saturating_sub(room / HEADER_SHARE + HEADER_BYTES)
        };
        let mut used: Vec<usize> =
            self.all.iter().map(|fragment| fragment.iter().map(Element::length).sum()).collect();
        used.resize(MAX_FRAGMENTS, 0);
        let mut left_out = 0;
        let own = own.into_iter().map(|element| (element, capacity(0)));
        // Routes leave half of the first fragment to links and networks that come up later.
        for (element, first_limit) in
            own.chain(routes.into_iter().map(|element| (element, capacity(0) / 2)))
        {
            let limit = |number| if number == 0 { first_limit } else { capacity(number) };
            let Some(number) =
                (0..MAX_FRAGMENTS).find(|&number| used[number] + element.length() <= limit(number))
            else {
                left_out += 1;
                continue;
            };
            used[number] += element.length();
            self.all.resize_with(self.all.len().max(number + 1), BTreeSet::new);
            self.all[number].insert(element);
        }
        left_out
    }
}
