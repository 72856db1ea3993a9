//! Compiles a loop twice, and picks the wide version where the processor has it.
//!
//! The feature `portable` turns that off, so that the plain version can be tested anywhere.

/// Every 64-bit ARM processor has a fused multiply-add, so there is nothing to detect.
pub const ALWAYS_FUSED: bool = cfg!(all(target_arch = "aarch64", not(feature = "portable")));

/// `a * b + c`, fused only where that is a single instruction.
#[inline(always)]
pub fn multiply_add<const FUSED: bool>(a: f64, b: f64, c: f64) -> f64 {
    if FUSED {
        a.mul_add(b, c)
    } else {
        a * b + c
    }
}

/// Asks for the ends of `values` to be brought into the cache, where that can be asked.
#[inline(always)]
pub fn prefetch(values: &[f64]) {
    #[cfg(target_arch = "x86_64")]
    for end in values.first().into_iter().chain(values.last()) {
        use std::arch::x86_64::{_mm_prefetch, _MM_HINT_T0};
        // SAFETY: every such processor has the instruction, and it reads nothing.
        unsafe { _mm_prefetch(std::ptr::from_ref(end).cast(), _MM_HINT_T0) }
    }
    let _ = values;
}

/// Defines a function that runs `body::<true>` where multiply-adds are fused, or else
/// `body::<false>`.
macro_rules! dispatched {
    (
        $(#[$doc:meta])*
        $vis:vis fn $name:ident($($arg:ident: $kind:ty),*) -> $out:ty = $body:ident
    ) => {
        $(#[$doc])*
        $vis fn $name($($arg: $kind),*) -> $out {
            #[cfg(all(target_arch = "x86_64", not(feature = "portable")))]
            if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
                #[target_feature(enable = "avx2,fma")]
                unsafe fn wide($($arg: $kind),*) -> $out {
                    $body::<true>($($arg),*)
                }
                // SAFETY: the processor has just reported both features.
                return unsafe { wide($($arg),*) };
            }
            $body::<{ $crate::kernel::dispatch::ALWAYS_FUSED }>($($arg),*)
        }
    };
}

pub(crate) use dispatched;
