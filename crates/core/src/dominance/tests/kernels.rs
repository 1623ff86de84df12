//! Tests each vector operation against the portable kernel, or against its definition.

use std::array::from_fn;

use rand::{RngExt, SeedableRng};

use super::champion::FLOATS;
use crate::dominance::kernels::kernel::Portable;
use crate::dominance::kernels::x86::{Avx2, Avx512};
use crate::dominance::kernels::*;

fn mask_of(lanes: usize, is_set: impl Fn(usize) -> bool) -> u32 {
    (0..lanes).map(|lane| u32::from(is_set(lane)) << lane).sum()
}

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
        let columns = Vec::from_iter((0..width).map(|_| Vec::from_iter((0..40).map(|_| key()))));
        let any = |test: fn(&i64, &i64) -> bool| {
            let holds = |lane: usize| columns.iter().any(|c| test(&c[3 + lane], &c[10 + lane]));
            mask_of(LANES, holds) as u16
        };
        let (better, worse) = (any(i64::lt), any(i64::gt));
        assert_eq!(
            kernel.compare_pairs(&columns, 3, 10),
            Comparison { better, worse }
        );
        let [keys, limits] = from_fn(|_| Lanes(from_fn(|_| key())));
        let greater = mask_of(LANES, |lane| keys.0[lane] > limits.0[lane]);
        assert_eq!(u32::from(kernel.greater(&keys, &limits)), greater);
        let numbers: [u64; LANES] = rng.random();
        assert_eq!(kernel.narrow(numbers), numbers.map(|number| number as u32));

        let mut code = || [0, 1, 255, 256, i16::MAX][rng.random_range(0..5)];
        let point: Vec<_> = (0..width).map(|_| code()).collect();
        let strip: Vec<_> = (0..width).map(|_| CodeLanes(from_fn(|_| code()))).collect();
        let behind = |lane: usize| (0..width).all(|column| strip[column].0[lane] >= point[column]);
        assert_eq!(
            kernel.all_at_least(&strip, &point),
            mask_of(CODE_LANES, behind)
        );
        let (lanes, code) = (CodeLanes(from_fn(|_| code())), code());
        let below = lanes.0.iter().filter(|&&other| other < code).count();
        assert_eq!(kernel.count_below(&lanes, code) as usize, below);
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
    for _ in 0..100 {
        let values: [f64; LANES] = from_fn(|_| FLOATS[rng.random_range(0..FLOATS.len())]);
        for point in FLOATS.into_iter().filter(|point| !point.is_nan()) {
            let below = mask_of(LANES, |lane| values[lane] < point) as u16;
            let above = mask_of(LANES, |lane| values[lane] > point) as u16;
            let nan = mask_of(LANES, |lane| values[lane].is_nan()) as u16;
            for (flip, better, worse) in [(0, below, above | nan), (-1, above, below | nan)] {
                let found = kernel.compare_floats(&values, point, flip);
                assert_eq!(found, Comparison { better, worse }, "{values:?} {point}");
            }
        }
    }
    assert!(kernel.is_empty(&Bits::NONE));
    for row in 0..BITS {
        let mut rows = Bits::NONE;
        rows.0[row / CODE_LANES] = 1 << (row % CODE_LANES);
        assert!(!kernel.is_empty(&rows), "row {row}");
    }
    for len in 1..100 {
        let table: Vec<u32> = (0..len).map(|_| rng.random()).collect();
        for _ in 0..20 {
            let codes = from_fn(|_| rng.random_range(0..len));
            assert_eq!(
                kernel.look_up(&table, &codes),
                Portable.look_up(&table, &codes)
            );
        }
    }
    for width in 0..=32 {
        let bytes: Vec<u8> = (0..rng.random_range(0..200))
            .map(|_| rng.random())
            .collect();
        let bit = |bit: usize| u32::from(bytes[bit / 8] >> (bit % 8) & 1);
        let number = |nth: usize| (0..width).map(|b| bit(nth * width + b) << b).sum::<u32>();
        let mut found = vec![7];
        let groups = kernel.unpack(&bytes, width, 9, &mut found);
        let expected: Vec<_> = [7].into_iter().chain((0..8 * groups).map(number)).collect();
        assert!(groups <= 9 && found == expected, "{width} bits");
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
