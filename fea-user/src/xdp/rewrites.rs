//! The map of rewrites, which spare the program the way from an adjacency to its port.

use std::sync::atomic::AtomicU64;

use fea_ebpf::rewrite::{Rewrite, RewriteWords};

use super::shared::Words;

const WORDS: usize = size_of::<RewriteWords>() / size_of::<u64>();

pub(super) struct Rewrites(pub Words<AtomicU64>);

impl Rewrites {
    pub(super) fn get(&self, adjacency: u16) -> Option<Rewrite> {
        Rewrite::read(|word| self.0.get(usize::from(adjacency) * WORDS + word))
    }

    /// Stores the words in the order that [`Rewrite::read`] relies on.
    pub(super) fn set(&self, adjacency: u16, rewrite: Option<Rewrite>) {
        if self.get(adjacency) == rewrite {
            return;
        }
        let start = usize::from(adjacency) * WORDS;
        self.0.set(start, 0);
        for (word, value) in
            rewrite.iter().flat_map(|one| one.words().into_iter().enumerate().rev())
        {
            self.0.set(start + word, value);
        }
    }
}
