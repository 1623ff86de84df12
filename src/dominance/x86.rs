//! The kernels for AVX-512 and AVX2. All `unsafe` of the library is here.

use std::arch::x86_64::*;
use std::mem::transmute;
use std::sync::OnceLock;

use super::kernel::{Bits, CODE_LANES, CodeLanes, Comparison, Kernel, Lanes};

/// Defines a kernel whose values exist only on a processor with the features.
macro_rules! kernel {
    ($name:ident, $($feature:tt),+) => {
        #[derive(Clone, Copy)]
        pub(super) struct $name(());

        impl $name {
            pub fn detect() -> Option<Self> {
                let is_allowed = !is_turned_off(stringify!($name));
                (is_allowed $(&& is_x86_feature_detected!($feature))+).then_some(Self(()))
            }

            #[inline(always)]
            pub fn enable<R>(self, work: impl FnOnce(Self) -> R) -> R {
                $(#[target_feature(enable = $feature)])+
                fn enabled<R>(kernel: $name, work: impl FnOnce($name) -> R) -> R {
                    work(kernel)
                }
                // SAFETY: `self` came from `detect`, so the processor has the features.
                unsafe { enabled(self, work) }
            }
        }
    };
}

kernel!(
    Avx512, "avx512f", "avx512bw", "avx512dq", "avx512vl", "bmi1", "bmi2", "popcnt"
);
kernel!(Avx2, "avx2", "bmi1", "bmi2", "popcnt");

/// `SKYLINE_TEST_KERNEL=avx2` or `portable` lets tests and benchmarks run what lesser processors do.
fn is_turned_off(kernel: &str) -> bool {
    static ONLY: OnceLock<Option<String>> = OnceLock::new();
    let only = ONLY.get_or_init(|| std::env::var("SKYLINE_TEST_KERNEL").ok());
    (only.as_ref()).is_some_and(|only| !only.eq_ignore_ascii_case(kernel))
}

// SAFETY, for every block in these two: `self` came from `detect`, so the processor has the
// features. Each `transmute` is between arrays of integers of one size, which are valid for any bits.
impl Kernel for Avx512 {
    #[inline(always)]
    fn compare(self, tile: &[Lanes], point: &[i64]) -> Comparison {
        unsafe { compare_avx512(tile, point) }
    }

    #[inline(always)]
    fn prefetch(self, bits: &Bits) {
        unsafe { _mm_prefetch::<_MM_HINT_T0>(bits.0.as_ptr().cast()) }
    }

    #[inline(always)]
    fn at_least(self, lanes: &CodeLanes, code: i16) -> u32 {
        unsafe {
            let lanes: __m512i = transmute(lanes.0);
            _mm512_cmple_epi16_mask(_mm512_set1_epi16(code), lanes)
        }
    }

    #[inline(always)]
    fn both(self, a: &Bits, b: &Bits) -> Bits {
        unsafe {
            let [a, b]: [__m512i; 2] = transmute([a.0, b.0]);
            transmute::<__m512i, Bits>(_mm512_and_si512(a, b))
        }
    }

    #[inline(always)]
    fn tiles(self, rows: &Bits) -> u32 {
        unsafe {
            let rows: __m512i = transmute(rows.0);
            _mm512_test_epi16_mask(rows, rows)
        }
    }

    #[inline(always)]
    fn list(self, mask: u32, first: u32, to: &mut [u32]) {
        let mut start = 0;
        for (half, mask) in [(0, mask as u16), (CODE_LANES / 2, (mask >> 16) as u16)] {
            let all: [u32; 16] = std::array::from_fn(|lane| first + (half + lane) as u32);
            let listed: [u32; 16] = unsafe {
                let all: __m512i = transmute(all);
                transmute(_mm512_mask_compress_epi32(all, mask, all))
            };
            to[start..][..16].copy_from_slice(&listed);
            start += mask.count_ones() as usize;
        }
    }
}

impl Kernel for Avx2 {
    #[inline(always)]
    fn compare(self, tile: &[Lanes], point: &[i64]) -> Comparison {
        unsafe { compare_avx2(tile, point) }
    }

    #[inline(always)]
    fn prefetch(self, bits: &Bits) {
        unsafe { _mm_prefetch::<_MM_HINT_T0>(bits.0.as_ptr().cast()) }
    }

    #[inline(always)]
    fn at_least(self, lanes: &CodeLanes, code: i16) -> u32 {
        unsafe {
            let [low, high]: [__m256i; 2] = transmute(lanes.0);
            let code = _mm256_set1_epi16(code);
            !set_lanes(
                _mm256_cmpgt_epi16(code, low),
                _mm256_cmpgt_epi16(code, high),
            )
        }
    }

    #[inline(always)]
    fn both(self, a: &Bits, b: &Bits) -> Bits {
        unsafe {
            let [[a, b], [c, d]]: [[__m256i; 2]; 2] = transmute([a.0, b.0]);
            transmute::<[__m256i; 2], Bits>([_mm256_and_si256(a, c), _mm256_and_si256(b, d)])
        }
    }

    #[inline(always)]
    fn tiles(self, rows: &Bits) -> u32 {
        unsafe {
            let [low, high]: [__m256i; 2] = transmute(rows.0);
            let zero = _mm256_setzero_si256();
            !set_lanes(
                _mm256_cmpeq_epi16(low, zero),
                _mm256_cmpeq_epi16(high, zero),
            )
        }
    }
}

/// A bit for each lane of 16 bits that is all ones.
#[inline]
#[target_feature(enable = "avx2")]
fn set_lanes(low: __m256i, high: __m256i) -> u32 {
    // Packing works on each half of the registers, which leaves the middle quarters swapped.
    let packed = _mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packs_epi16(low, high));
    _mm256_movemask_epi8(packed) as u32
}

#[inline]
#[target_feature(enable = "avx512f")]
fn compare_avx512(tile: &[Lanes], point: &[i64]) -> Comparison {
    let (mut no_better, mut no_worse) = ([u8::MAX; 2], [u8::MAX; 2]);
    for (keys, &key) in tile.iter().zip(point) {
        // SAFETY: both types are 128 bytes of integers, valid for any bits.
        let keys: [__m512i; 2] = unsafe { transmute(keys.0) };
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
        let keys: [__m256i; 4] = unsafe { transmute(keys.0) };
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

#[cfg(test)]
mod tests {
    use std::array::from_fn;

    use rand::{RngExt, SeedableRng};

    use super::super::kernel::Portable;
    use super::*;

    fn agrees_with_the_portable_twin(kernel: impl Kernel) {
        let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
        for width in (0..2000).map(|case| case % 6) {
            let mut key = || [i64::MIN, -1, 0, 1, 1 << 32, i64::MAX][rng.random_range(0..6)];
            let point: Vec<_> = (0..width).map(|_| key()).collect();
            let tile: Vec<_> = (0..width).map(|_| Lanes(from_fn(|_| key()))).collect();
            assert_eq!(
                kernel.compare(&tile, &point),
                Portable.compare(&tile, &point)
            );

            let mut code = || [0, 1, 255, 256, i16::MAX][rng.random_range(0..5)];
            let (lanes, code) = (CodeLanes(from_fn(|_| code())), code());
            assert_eq!(
                kernel.at_least(&lanes, code),
                Portable.at_least(&lanes, code)
            );

            let mut word = || (0..width).fold(u32::MAX, |word, _| word & rng.random::<u32>());
            let (a, b, mask) = (Bits(from_fn(|_| word())), Bits(from_fn(|_| word())), word());
            assert_eq!(kernel.both(&a, &b), Portable.both(&a, &b));
            assert_eq!(kernel.tiles(&a), Portable.tiles(&a));

            let mut listed = [0; CODE_LANES];
            kernel.list(mask, 100, &mut listed);
            let expected: Vec<_> = (100..132)
                .filter(|bit| mask >> (bit - 100) & 1 == 1)
                .collect();
            assert_eq!(listed[..expected.len()], expected);
        }
    }

    #[test]
    fn vector_kernels_agree_with_the_portable_twin() {
        agrees_with_the_portable_twin(Portable);
        Avx2::detect()
            .into_iter()
            .for_each(agrees_with_the_portable_twin);
        Avx512::detect()
            .into_iter()
            .for_each(agrees_with_the_portable_twin);
    }
}
