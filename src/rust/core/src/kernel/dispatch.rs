//! Compiles a loop twice, and picks the wide version where the processor has it.
//!
//! Tests take the plain version on any x86-64 processor if `FULCRUM_PORTABLE` is set.

/// Every 64-bit ARM processor has a fused multiply-add, so there is nothing to detect.
pub const ALWAYS_FUSED: bool = cfg!(target_arch = "aarch64");

/// Whether the wide version may run.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn has_wide_instructions() -> bool {
    use std::sync::LazyLock;
    static IS_PORTABLE: LazyLock<bool> =
        LazyLock::new(|| std::env::var_os("FULCRUM_PORTABLE").is_some());
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("fma")
        && !(cfg!(test) && *IS_PORTABLE)
}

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
            #[cfg(target_arch = "x86_64")]
            if $crate::kernel::dispatch::has_wide_instructions() {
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
