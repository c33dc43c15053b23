//! Hints to the CPU's cache.

use std::{
    arch::x86_64::{_MM_HINT_T0, _mm_prefetch},
    ptr::NonNull,
};

use nix::sys::mman::{MmapAdvise, madvise};

pub(crate) const CACHE_LINE: usize = 64;

/// Asks the CPU to fetch the cache line with this address, which need not be valid.
#[inline(always)]
#[expect(unsafe_code)]
pub(crate) fn prefetch<T>(address: *const T) {
    // SAFETY: a prefetch is only a hint, and every x86-64 has it.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}

/// Asks the kernel to put a large array on huge pages, before it is first written. Reading it at
/// random would otherwise miss the TLB each time.
#[expect(unsafe_code)]
pub(crate) fn prefer_huge_pages<T>(array: &mut [T]) {
    const PAGE: usize = 4096;
    let (length, start) = (size_of_val(array), NonNull::from(array).cast::<u8>());
    let skipped = start.align_offset(PAGE);
    if let Some(whole_pages) = length.checked_sub(skipped).map(|rest| rest / PAGE * PAGE) {
        // SAFETY: the pages lie within the array, and this advice changes none of its bytes.
        let _ =
            unsafe { madvise(start.add(skipped).cast(), whole_pages, MmapAdvise::MADV_HUGEPAGE) };
    }
}
