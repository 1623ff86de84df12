//! The kernels for AVX-512 and AVX2. [`Kernel`] documents what each method computes.
//!
//! A value of [`Avx512`] or [`Avx2`] can be made only by `detect`, so holding one proves that the
//! processor has the instructions. The `unsafe` blocks that use intrinsics rely on that.

use std::arch::x86_64::*;
use std::mem::{MaybeUninit, transmute};
use std::sync::OnceLock;

use super::kernel::{Bits, CODE_LANES, CodeLanes, Comparison, Kernel, LANES, Lanes, look_up};

/// Defines a kernel type whose values exist only on a processor with the listed features.
macro_rules! kernel {
    ($name:ident, $($feature:tt),+) => {
        #[derive(Clone, Copy)]
        pub(crate) struct $name(());

        impl $name {
            /// Returns the kernel, if the processor supports it and no test has turned it off.
            pub fn detect() -> Option<Self> {
                let is_allowed = !is_turned_off(stringify!($name));
                (is_allowed $(&& is_x86_feature_detected!($feature))+).then_some(Self(()))
            }

            /// Runs `work` inside a function that is compiled with the kernel's features.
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
    Avx512, "avx2", "avx512f", "avx512bw", "avx512dq", "avx512vl", "bmi1", "bmi2", "popcnt"
);
kernel!(Avx2, "avx2", "bmi1", "bmi2", "popcnt");

/// Returns whether `SKYLINE_TEST_KERNEL` names another kernel than `kernel`. Setting it to `avx2`
/// or `portable` lets tests and benchmarks run the code for lesser processors.
fn is_turned_off(kernel: &str) -> bool {
    static ONLY: OnceLock<Option<String>> = OnceLock::new();
    let only = ONLY.get_or_init(|| std::env::var("SKYLINE_TEST_KERNEL").ok());
    (only.as_ref()).is_some_and(|only| !only.eq_ignore_ascii_case(kernel))
}

// SAFETY, for every block in the two `impl Kernel` below: `self` came from `detect`, so the
// processor has the features. Each `transmute` is between arrays of numbers of one size, which are
// valid for any bits.
impl Kernel for Avx512 {
    const BITS_IN_REGISTERS: usize = LANES;

    #[inline(always)]
    fn compare(self, tile: &[Lanes], point: &[i64]) -> Comparison {
        unsafe { compare_avx512(tile, point) }
    }

    /// Looks up a table that fills up to four registers with permutes, which need no load for each
    /// code.
    #[inline(always)]
    fn look_up(self, table: &[u32], codes: &[u32; LANES]) -> [u32; LANES] {
        let (registers @ ([_] | [_, _] | [_, _, _] | [_, _, _, _]), []) =
            table.as_chunks::<LANES>()
        else {
            return look_up(table, codes);
        };
        let register = |nth: usize| registers[nth.min(registers.len() - 1)];
        let registers = [register(0), register(1), register(2), register(3)];
        unsafe {
            let [a, b, c, d]: [__m512i; 4] = transmute(registers);
            let codes: __m512i = transmute(*codes);
            let is_high = _mm512_test_epi32_mask(codes, _mm512_set1_epi32(2 * LANES as i32));
            let low = _mm512_permutex2var_epi32(a, codes, b);
            let high = _mm512_permutex2var_epi32(c, codes, d);
            transmute::<__m512i, [u32; LANES]>(_mm512_mask_blend_epi32(is_high, low, high))
        }
    }

    #[inline(always)]
    fn unpack(self, bytes: &[u8], width: usize, groups: usize, to: &mut Vec<u32>) -> usize {
        unsafe { unpack_avx2(bytes, width, groups, to) }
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
    fn compare_pairs(self, columns: &[Vec<i64>], first: usize, second: usize) -> Comparison {
        unsafe {
            let mut better = [_mm256_setzero_si256(); 4];
            let mut worse = better;
            for keys in columns {
                let [a, b]: [[__m256i; 4]; 2] =
                    transmute([Lanes::at(keys, first).0, Lanes::at(keys, second).0]);
                for part in 0..4 {
                    let (a, b) = (a[part], b[part]);
                    better[part] = _mm256_or_si256(better[part], _mm256_cmpgt_epi64(b, a));
                    worse[part] = _mm256_or_si256(worse[part], _mm256_cmpgt_epi64(a, b));
                }
            }
            let [better, worse] = set_keys(better, worse);
            Comparison { better, worse }
        }
    }

    #[inline(always)]
    fn compare_floats(self, values: &[f64; LANES], point: f64, flip: i64) -> Comparison {
        unsafe {
            let values: [__m256d; 4] = transmute(*values);
            // For `MAX`, negating both sides reverses the order.
            let sign = _mm256_castsi256_pd(_mm256_set1_epi64x(flip & i64::MIN));
            let point = _mm256_xor_pd(_mm256_set1_pd(point), sign);
            let mut better = [_mm256_setzero_si256(); 4];
            let mut worse = better;
            for part in 0..4 {
                let values = _mm256_xor_pd(values[part], sign);
                better[part] = _mm256_castpd_si256(_mm256_cmp_pd::<_CMP_LT_OQ>(values, point));
                // "Not less or equal" also holds for NaN, which is the worst.
                worse[part] = _mm256_castpd_si256(_mm256_cmp_pd::<_CMP_NLE_UQ>(values, point));
            }
            let [better, worse] = set_keys(better, worse);
            Comparison { better, worse }
        }
    }

    #[inline(always)]
    fn greater(self, keys: &Lanes, limits: &Lanes) -> u16 {
        unsafe {
            let [mut keys, limits]: [[__m256i; 4]; 2] = transmute([keys.0, limits.0]);
            for part in 0..4 {
                keys[part] = _mm256_cmpgt_epi64(keys[part], limits[part]);
            }
            set_keys(keys, keys)[0]
        }
    }

    #[inline(always)]
    fn narrow(self, numbers: [u64; LANES]) -> [u32; LANES] {
        unsafe {
            let [a, b, c, d]: [__m256; 4] = transmute(numbers);
            transmute::<[__m256i; 2], [u32; LANES]>([low_halves(a, b), low_halves(c, d)])
        }
    }

    #[inline(always)]
    fn count_below(self, lanes: &CodeLanes, code: i16) -> u32 {
        unsafe {
            let [low, high]: [__m256i; 2] = transmute(lanes.0);
            let code = _mm256_set1_epi16(code);
            let (low, high) = (
                _mm256_cmpgt_epi16(code, low),
                _mm256_cmpgt_epi16(code, high),
            );
            _mm256_movemask_epi8(_mm256_packs_epi16(low, high)).count_ones()
        }
    }

    #[inline(always)]
    fn all_at_least(self, strip: &[CodeLanes], point: &[i16]) -> u32 {
        unsafe {
            let mut below = [_mm256_setzero_si256(); 2];
            for (lanes, &code) in strip.iter().zip(point) {
                let lanes: [__m256i; 2] = transmute(lanes.0);
                let code = _mm256_set1_epi16(code);
                for half in 0..2 {
                    below[half] =
                        _mm256_or_si256(below[half], _mm256_cmpgt_epi16(code, lanes[half]));
                }
            }
            !set_lanes(below[0], below[1])
        }
    }

    #[inline(always)]
    fn is_empty(self, rows: &Bits) -> bool {
        unsafe {
            let [low, high]: [__m256i; 2] = transmute(rows.0);
            let any = _mm256_or_si256(low, high);
            _mm256_testz_si256(any, any) != 0
        }
    }

    #[inline(always)]
    fn unpack(self, bytes: &[u8], width: usize, groups: usize, to: &mut Vec<u32>) -> usize {
        unsafe { unpack_avx2(bytes, width, groups, to) }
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

/// Returns the low 32 bits of each 64-bit lane of `first` and then of `second`.
#[inline]
#[target_feature(enable = "avx2")]
fn low_halves(first: __m256, second: __m256) -> __m256i {
    let halves = _mm256_shuffle_ps::<0b10_00_10_00>(first, second);
    _mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_castps_si256(halves))
}

/// Returns a bit for each 16-bit lane of `low` and then of `high`, which is set if the lane is all
/// ones.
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
    // Each compare is masked by the result so far, which ANDs the columns at no extra cost.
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
    let [better, worse] = set_keys(better, worse);
    Comparison { better, worse }
}

/// Returns a mask for each of two sets of 16 lanes of 64 bits, with a bit for each lane that is all
/// ones.
#[inline]
#[target_feature(enable = "avx2")]
fn set_keys(first: [__m256i; 4], second: [__m256i; 4]) -> [u16; 2] {
    let narrow = |[a, b, c, d]: [__m256i; 4]| {
        _mm256_packs_epi32(_mm256_packs_epi32(a, b), _mm256_packs_epi32(c, d))
    };
    // After packing and permuting, each set has one half of the register. Its lanes lie there in
    // pairs, the even pairs before the odd ones, and the shuffle puts them in order.
    let bytes = _mm256_packs_epi16(narrow(first), narrow(second));
    let bytes = _mm256_permute4x64_epi64::<0b11_01_10_00>(bytes);
    let order = _mm_setr_epi8(0, 1, 8, 9, 2, 3, 10, 11, 4, 5, 12, 13, 6, 7, 14, 15);
    let bits = _mm256_movemask_epi8(_mm256_shuffle_epi8(
        bytes,
        _mm256_broadcastsi128_si256(order),
    ));
    [bits as u16, (bits >> 16) as u16]
}

/// Implements [`Kernel::unpack`], one group of 8 numbers at a time.
///
/// Each half of a register takes four numbers. A shuffle gives each lane the four bytes that hold
/// its number, and a shift and a mask then isolate the number.
#[inline]
#[target_feature(enable = "avx2")]
fn unpack_avx2(bytes: &[u8], width: usize, groups: usize, to: &mut Vec<u32>) -> usize {
    // A number of more than 25 bits may span five bytes, which do not fit a lane.
    if !(1..=25).contains(&width) {
        return 0;
    }
    // The fifth number starts in byte `middle`, at bit `odd`.
    let (middle, odd) = (width / 2, (width % 2 * 4) as i32);
    let bits = _mm256_setr_epi32(0, 1, 2, 3, 0, 1, 2, 3);
    let bits = _mm256_mullo_epi32(bits, _mm256_set1_epi32(width as i32));
    let bits = _mm256_add_epi32(bits, _mm256_setr_epi32(0, 0, 0, 0, odd, odd, odd, odd));
    let places = _mm256_mullo_epi32(_mm256_srli_epi32::<3>(bits), _mm256_set1_epi32(0x0101_0101));
    let places = _mm256_add_epi32(places, _mm256_set1_epi32(0x0302_0100));
    let shifts = _mm256_and_si256(bits, _mm256_set1_epi32(7));
    let mask = _mm256_set1_epi32((1 << width) - 1);

    let (mut rest, mut done) = (bytes, 0);
    to.reserve(8 * groups);
    for numbers in &mut to.spare_capacity_mut().as_chunks_mut::<8>().0[..groups] {
        let Some(window) = rest.first_chunk::<32>() else {
            break;
        };
        let mut halves = [[0; 16]; 2];
        halves[0].copy_from_slice(&window[..16]);
        halves[1].copy_from_slice(&window[middle..][..16]);
        // SAFETY, here and below: both types are integers of one size, valid for any bits.
        let [low, high] = unsafe { transmute::<[[u8; 16]; 2], [__m128i; 2]>(halves) };
        let words = _mm256_shuffle_epi8(_mm256_set_m128i(high, low), places);
        let words = _mm256_and_si256(_mm256_srlv_epi32(words, shifts), mask);
        *numbers = unsafe { transmute::<__m256i, [MaybeUninit<u32>; 8]>(words) };
        (rest, done) = (&rest[width..], done + 1);
    }
    // SAFETY: the loop has written this many numbers.
    unsafe { to.set_len(to.len() + 8 * done) };
    done
}
