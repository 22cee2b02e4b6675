//! Array maps as memory that the program reads while we write.

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering};

use memmap2::MmapRaw;

/// An integer that is stored whole or not at all.
pub(crate) trait Word {
    type Value: Copy;
    fn get(&self) -> Self::Value;
    fn set(&self, value: Self::Value);
}

macro_rules! word {
    ($($atomic:ty: $value:ty),*) => {$(
        impl Word for $atomic {
            type Value = $value;

            fn get(&self) -> $value {
                self.load(Ordering::Relaxed)
            }

            /// A reader who sees this also sees what it points to.
            fn set(&self, value: $value) {
                self.store(value, Ordering::Release);
            }
        }
    )*};
}

word!(AtomicU8: u8, AtomicU16: u16, AtomicU32: u32, AtomicU64: u64);

/// A mapped array, seen as words.
pub(crate) struct Words<W>(MmapRaw, PhantomData<W>);

impl<W: Word> Words<W> {
    pub(crate) fn new(mapping: MmapRaw) -> Self {
        Self(mapping, PhantomData)
    }

    /// Zeroed memory that no program reads.
    pub(crate) fn private(count: usize) -> std::io::Result<Self> {
        Ok(Self::new(memmap2::MmapMut::map_anon(count * size_of::<W>())?.into()))
    }

    fn all(&self) -> &[W] {
        // SAFETY: the mapping is page-aligned and lives as long as `self`; `Word` is implemented
        // only for atomic integers, which any bytes are and which others may access meanwhile.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / size_of::<W>()) }
    }

    pub(crate) fn get(&self, index: usize) -> W::Value {
        self.all()[index].get()
    }

    pub(crate) fn set(&self, index: usize, value: W::Value) {
        self.all()[index].set(value);
    }

    pub(crate) fn fill(&self, range: Range<usize>, value: W::Value) {
        for word in &self.all()[range] {
            word.set(value);
        }
    }
}

impl Words<AtomicU8> {
    /// The first index in `range` from which a page's worth of bytes are not all `value`.
    pub(crate) fn skip(&self, range: Range<usize>, value: u8) -> usize {
        let (words, page) = (&self.all()[range.clone()], [value; 4096]);
        // SAFETY: an `AtomicU8` is a byte, and only this thread writes them.
        let bytes = unsafe { std::slice::from_raw_parts(words.as_ptr().cast::<u8>(), words.len()) };
        range.start + page.len() * bytes.chunks(page.len()).take_while(|&some| some == page).count()
    }
}
