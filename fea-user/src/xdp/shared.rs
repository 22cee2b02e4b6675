//! Array maps as memory that the program reads while we write.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::Range;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering};

use memmap2::MmapRaw;

/// An integer that is stored whole or not at all.
///
/// # Safety
///
/// Any bytes must be a value of the type, and others may access it while a reference to it exists.
pub(crate) unsafe trait Word {
    type Value: Copy;
    fn get(&self) -> Self::Value;
    fn set(&self, value: Self::Value);
}

macro_rules! word {
    ($($atomic:ty: $value:ty),*) => {$(
        // SAFETY: an atomic integer has no invalid values, and is made to be shared.
        unsafe impl Word for $atomic {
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

/// A mapped array, seen as words. It is not `Sync`, so only one thread of ours uses it at a time.
pub(crate) struct Words<W>(MmapRaw, PhantomData<Cell<W>>);

impl<W: Word> Words<W> {
    pub(crate) fn new(mapping: MmapRaw) -> Self {
        Self(mapping, PhantomData)
    }

    /// Zeroed memory that no program reads.
    pub(crate) fn private(count: usize) -> std::io::Result<Self> {
        Ok(Self::new(memmap2::MmapMut::map_anon(count * size_of::<W>())?.into()))
    }

    fn all(&self) -> &[W] {
        // SAFETY: the mapping is page-aligned and lives as long as `self`, and `Word` vouches for the rest.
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
    /// An index in `range` before which all bytes are `value`. It is near the first that is not.
    pub(crate) fn skip(&self, range: Range<usize>, value: u8) -> usize {
        // SAFETY: any eight atomic bytes are an `AtomicU64`. No store of another size can race with
        // these loads, since the program only reads this map and `Words` is not `Sync`.
        let (head, words, _) = unsafe { self.all()[range.clone()].align_to::<AtomicU64>() };
        if head.iter().any(|byte| byte.get() != value) {
            return range.start;
        }
        let pattern = u64::from_ne_bytes([value; 8]);
        range.start + head.len() + 8 * words.iter().take_while(|word| word.get() == pattern).count()
    }
}
