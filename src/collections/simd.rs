//! Runs plain loops with the widest vector instructions that the CPU turns out to have.

/// Calls `work`, compiled once for each instruction set. That only reaches code that is inlined, so mark the
/// closure and the loops that it calls `#[inline(always)]`.
#[inline]
pub fn vectorized<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx512bw,avx512vl,avx512vpopcntdq,popcnt")]
        fn with_avx512<R>(work: impl FnOnce() -> R) -> R {
            work()
        }

        #[target_feature(enable = "avx2,popcnt")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }

        use std::arch::is_x86_feature_detected as has;
        if has!("avx512bw") && has!("avx512vl") && has!("avx512vpopcntdq") && has!("popcnt") {
            // SAFETY: the CPU has every feature that the function enables.
            return unsafe { with_avx512(work) };
        }
        if has!("avx2") && has!("popcnt") {
            // SAFETY: the CPU has every feature that the function enables.
            return unsafe { with_avx2(work) };
        }
    }
    work()
}
