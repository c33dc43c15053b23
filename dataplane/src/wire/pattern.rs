//! Checks many header fields at once, by one masked comparison.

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
        let padded = |bytes: &[u8]| -> [u8; 64] {
            std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0))
        };
        Self { bits: transmute!(padded(bits)), mask: transmute!(padded(mask)) }
    }

    /// It has no branch, so that it compiles to a few vector instructions.
    #[inline(always)]
    pub fn matches(&self, head: &[u8; 64]) -> bool {
        let words = head.as_chunks().0.iter().map(|&word| u32::from_ne_bytes(word));
        let wrong = |((word, bits), mask): ((u32, &u32), &u32)| (word ^ bits) & mask;
        words.zip(&self.bits).zip(&self.mask).map(wrong).fold(0, |all, wrong| all | wrong) == 0
    }
}
