//! Checks many header fields at once, by one masked comparison.

use std::array::from_fn;

use zerocopy::transmute;

/// The bits that the start of a frame must have.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(crate) struct Pattern {
    bits: [u32; 16],
    mask: [u32; 16],
}

impl Pattern {
    pub fn new(bits: &[u8], mask: &[u8]) -> Self {
        let byte = |bytes: &[u8], at: usize| bytes.get(at).copied().unwrap_or(0);
        let bits: [u8; 64] = from_fn(|at| byte(bits, at) & byte(mask, at));
        let mask: [u8; 64] = from_fn(|at| byte(mask, at));
        Self { bits: transmute!(bits), mask: transmute!(mask) }
    }

    /// Returns a pattern that no frame matches, since it wants a bit that it has masked out.
    pub fn never() -> Self {
        Self { bits: [1; 16], mask: [0; 16] }
    }

    #[inline(always)]
    pub fn matches(&self, frame: &[u8]) -> bool {
        self.matches_first::<64>(frame)
    }

    /// For a pattern that ends within `N` bytes. The comparison has no branch, so that it compiles to
    /// a few vector instructions.
    #[inline(always)]
    pub fn matches_first<const N: usize>(&self, frame: &[u8]) -> bool {
        let Some(head) = frame.first_chunk::<N>() else { return false };
        let words = head.as_chunks().0.iter().map(|&word| u32::from_ne_bytes(word));
        let wrong = |((word, bits), mask): ((u32, &u32), &u32)| word & mask ^ bits;
        words.zip(&self.bits).zip(&self.mask).map(wrong).fold(0, |all, wrong| all | wrong) == 0
    }
}
