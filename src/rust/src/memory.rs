//! Asks Linux to back large arrays with huge pages.
//!
//! A fresh n by p array otherwise costs as much in page faults as the product that fills it, and
//! sums over risk sets, which jump about in it, wait mostly on address translation.

use std::alloc::{GlobalAlloc, Layout, System};

/// The system's allocator, with that advice. It serves this library only, and not R.
pub struct HugePages;

#[cfg(target_os = "linux")]
fn advise(start: *mut u8, size: usize) -> *mut u8 {
    const HUGE_PAGE: usize = 2 << 20;
    if size >= 2 * HUGE_PAGE && !start.is_null() {
        let skipped = start.align_offset(HUGE_PAGE).min(size);
        let length = (size - skipped) / HUGE_PAGE * HUGE_PAGE;
        // SAFETY: the range lies inside the allocation, and the advice changes none of its
        // contents.
        unsafe { libc::madvise(start.add(skipped).cast(), length, libc::MADV_HUGEPAGE) };
    }
    start
}

#[cfg(not(target_os = "linux"))]
fn advise(start: *mut u8, _: usize) -> *mut u8 {
    start
}

// SAFETY: every call is passed on to `System` unchanged.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        advise(System.alloc(layout), layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        advise(System.alloc_zeroed(layout), layout.size())
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        advise(System.realloc(start, layout, size), size)
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        System.dealloc(start, layout);
    }
}
