//! The one vector operation: compare 16 rows with a point. All `unsafe` of the crate is here.

pub(super) const LANES: usize = 16;

/// One key of each of 16 rows. A *tile* is a slice of these, one for each key column.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub(super) struct Lanes(pub [i64; LANES]);

/// How one row must stand to another to eliminate it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    /// At least as good everywhere, and better somewhere.
    Dominates,
    /// Dominates or equals.
    Covers,
}

/// One bit for each row of a tile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Comparison {
    /// The row is better than the point in some column.
    better: u16,
    /// The row is worse than the point in some column.
    worse: u16,
}

impl Comparison {
    /// The rows that eliminate the point.
    #[inline(always)]
    pub fn winners(self, relation: Relation) -> u16 {
        match relation {
            Relation::Dominates => self.better & !self.worse,
            Relation::Covers => !self.worse,
        }
    }

    /// The rows that the point dominates.
    #[inline(always)]
    pub fn losers(self) -> u16 {
        self.worse & !self.better
    }

    /// The rows that the point does not cover.
    #[inline(always)]
    pub fn uncovered(self) -> u16 {
        self.better
    }
}

pub(super) trait Kernel: Copy {
    fn compare(self, tile: &[Lanes], point: &[i64]) -> Comparison;
}

/// The scalar twin. It is also what runs on ARM, where NEON needs no detection and the compiler
/// is free to use it.
#[derive(Clone, Copy)]
pub(super) struct Portable;

impl Kernel for Portable {
    #[inline(always)]
    fn compare(self, tile: &[Lanes], point: &[i64]) -> Comparison {
        let (mut better, mut worse) = ([0i64; LANES], [0i64; LANES]);
        for (keys, &key) in tile.iter().zip(point) {
            for lane in 0..LANES {
                better[lane] |= -i64::from(keys.0[lane] < key);
                worse[lane] |= -i64::from(keys.0[lane] > key);
            }
        }
        let bits = |all: [i64; LANES]| (0..LANES).fold(0, |m, i| m | (all[i] & (1 << i))) as u16;
        Comparison {
            better: bits(better),
            worse: bits(worse),
        }
    }
}

/// Evaluates `$body` with `$kernel` bound to the best kernel of this processor. The body is
/// compiled once for each kernel, with its instructions enabled, so whatever it calls in a hot
/// loop must be `#[inline(always)]`.
macro_rules! vectorized {
    ($kernel:pat => $body:expr) => {
        'done: {
            #[cfg(target_arch = "x86_64")]
            {
                use super::kernel::x86::{Avx2, Avx512};
                if let Some(found) = Avx512::detect() {
                    break 'done found.enable(
                        #[inline(always)]
                        |$kernel| $body,
                    );
                }
                if let Some(found) = Avx2::detect() {
                    break 'done found.enable(
                        #[inline(always)]
                        |$kernel| $body,
                    );
                }
            }
            let $kernel = super::kernel::Portable;
            break 'done ($body);
        }
    };
}
pub(super) use vectorized;

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
pub(super) mod x86 {
    use std::arch::x86_64::*;

    use super::{Comparison, Kernel, Lanes};

    /// Defines a kernel whose values exist only on a processor with the feature.
    macro_rules! kernel {
        ($name:ident, $feature:tt, $compare:ident) => {
            #[derive(Clone, Copy)]
            pub struct $name(());

            impl $name {
                pub fn detect() -> Option<Self> {
                    is_x86_feature_detected!($feature).then_some(Self(()))
                }

                #[inline(always)]
                pub fn enable<R>(self, work: impl FnOnce(Self) -> R) -> R {
                    #[target_feature(enable = $feature)]
                    fn enabled<R>(kernel: $name, work: impl FnOnce($name) -> R) -> R {
                        work(kernel)
                    }
                    // SAFETY: `self` came from `detect`, so the processor has the feature.
                    unsafe { enabled(self, work) }
                }
            }

            impl Kernel for $name {
                #[inline(always)]
                fn compare(self, tile: &[Lanes], point: &[i64]) -> Comparison {
                    // SAFETY: `self` came from `detect`, so the processor has the feature.
                    unsafe { $compare(tile, point) }
                }
            }
        };
    }

    kernel!(Avx512, "avx512f", compare_avx512);
    kernel!(Avx2, "avx2", compare_avx2);

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn compare_avx512(tile: &[Lanes], point: &[i64]) -> Comparison {
        let (mut no_better, mut no_worse) = ([u8::MAX; 2], [u8::MAX; 2]);
        for (keys, &key) in tile.iter().zip(point) {
            // SAFETY: both types are 128 bytes of integers, valid for any bits.
            let keys: [__m512i; 2] = unsafe { std::mem::transmute(keys.0) };
            let key = _mm512_set1_epi64(key);
            for half in 0..2 {
                no_better[half] = _mm512_mask_cmpge_epi64_mask(no_better[half], keys[half], key);
                no_worse[half] = _mm512_mask_cmple_epi64_mask(no_worse[half], keys[half], key);
            }
        }
        Comparison {
            better: !u16::from_le_bytes(no_better),
            worse: !u16::from_le_bytes(no_worse),
        }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn compare_avx2(tile: &[Lanes], point: &[i64]) -> Comparison {
        let mut better = [_mm256_setzero_si256(); 4];
        let mut worse = better;
        for (keys, &key) in tile.iter().zip(point) {
            // SAFETY: both types are 128 bytes of integers, valid for any bits.
            let keys: [__m256i; 4] = unsafe { std::mem::transmute(keys.0) };
            let key = _mm256_set1_epi64x(key);
            for part in 0..4 {
                better[part] = _mm256_or_si256(better[part], _mm256_cmpgt_epi64(key, keys[part]));
                worse[part] = _mm256_or_si256(worse[part], _mm256_cmpgt_epi64(keys[part], key));
            }
        }
        let bits = |parts: [__m256i; 4]| {
            let [a, b, c, d] = parts;
            let signs = |part| _mm256_movemask_pd(_mm256_castsi256_pd(part)) as u16;
            signs(a) | signs(b) << 4 | signs(c) << 8 | signs(d) << 12
        };
        Comparison {
            better: bits(better),
            worse: bits(worse),
        }
    }

    #[test]
    fn vector_kernels_agree_with_the_scalar_twin() {
        use rand::{RngExt, SeedableRng};

        let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
        let mut key = || [i64::MIN, -1, 0, 1, 1 << 32, i64::MAX][rng.random_range(0..6)];
        for width in (0..2000).map(|case| case % 6) {
            let point: Vec<_> = (0..width).map(|_| key()).collect();
            let lanes = |_| Lanes(std::array::from_fn(|_| key()));
            let tile: Vec<_> = (0..width).map(lanes).collect();
            let expected = super::Portable.compare(&tile, &point);
            if let Some(kernel) = Avx2::detect() {
                assert_eq!(kernel.compare(&tile, &point), expected);
            }
            if let Some(kernel) = Avx512::detect() {
                assert_eq!(kernel.compare(&tile, &point), expected);
            }
        }
    }
}
