//! Access to a frame's bytes, with the bounds checks that the verifier asks for.
//!
//! Headers are 16-bit words in network order: that is all the alignment that a frame has.

use core::marker::PhantomData;

/// A header, or another run of 16-bit words.
///
/// # Safety
///
/// The type must consist of `u16`s alone, so that any bytes at an even address are a value of it.
pub unsafe trait Words: Sized {}

// SAFETY: it is an array of `u16`s.
unsafe impl<const N: usize> Words for [u16; N] {}

/// The rest of a frame, from an even address on. It owns those bytes as `&'a mut [u8]` would.
pub struct Frame<'a> {
    start: usize,
    end: usize,
    bytes: PhantomData<&'a mut [u8]>,
}

/// The rest of a frame, for reading only.
#[derive(Clone, Copy)]
pub struct FrameView<'a> {
    start: usize,
    end: usize,
    bytes: PhantomData<&'a [u8]>,
}

impl<'a> Frame<'a> {
    /// # Safety
    ///
    /// `start` must be even, and the bytes from there to `end` must be the caller's alone for `'a`.
    #[inline(always)]
    pub unsafe fn from_addresses(start: usize, end: usize) -> Self {
        Self { start, end, bytes: PhantomData }
    }

    /// A frame of the first `length` bytes of `words`, or of all if they are fewer.
    pub fn new(words: &'a mut [u16], length: usize) -> Self {
        let (length, start) =
            (length.min(size_of_val(words)), words.as_mut_ptr().expose_provenance());
        // SAFETY: the bytes lie within a slice of words that is borrowed for `'a`.
        unsafe { Self::from_addresses(start, start + length) }
    }

    /// The number of bytes in the frame's first buffer.
    #[inline(always)]
    pub fn length(&self) -> usize {
        // The optimiser would fold later sums into `end`. The verifier allows no arithmetic on that
        // pointer but this.
        crate::opaque(self.end - self.start)
    }

    #[inline(always)]
    pub fn view(&self) -> FrameView<'_> {
        FrameView { start: self.start, end: self.end, bytes: PhantomData }
    }

    /// Leaves out that many words at the front. The frame is empty if it ends sooner.
    #[inline(always)]
    #[must_use]
    pub fn skip_words(self, words: u8) -> Self {
        Self { start: self.start + 2 * usize::from(words), ..self }
    }

    /// Splits a header off the front, if the frame is long enough.
    #[inline(always)]
    pub fn split<T: Words>(self) -> Option<(&'a mut T, Self)> {
        let rest = self.start + size_of::<T>();
        if rest > self.end {
            return None;
        }
        // SAFETY: the bytes lie within the frame, start at an even address and hold a valid `T`
        // whatever their content. The frame that is returned no longer has them.
        Some((unsafe { &mut *(self.start as *mut T) }, Self { start: rest, ..self }))
    }
}

impl<'a> FrameView<'a> {
    /// The header at the front, if the frame is long enough.
    #[inline(always)]
    pub fn peek<T: Words>(self) -> Option<&'a T> {
        if self.start + size_of::<T>() > self.end {
            return None;
        }
        // SAFETY: the bytes lie within a frame that is borrowed for reading, start at an even
        // address and hold a valid `T` whatever their content.
        Some(unsafe { &*(self.start as *const T) })
    }

    /// What follows a header of this type. It is empty if the frame ends sooner.
    #[inline(always)]
    #[must_use]
    pub fn after<T: Words>(self) -> Self {
        Self { start: self.start + size_of::<T>(), ..self }
    }
}
