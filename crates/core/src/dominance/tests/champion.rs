//! Tests the champion's filter, which compares one point with values that have not been made into
//! keys.

use arrow::array::Float64Array;
use arrow::buffer::NullBuffer;

use super::*;
use crate::dominance::kernels::{LANES, WORST, float_key};
use crate::dominance::keys::numbers::survivors_of_point;

pub(crate) const FLOATS: [f64; 12] = [
    f64::NEG_INFINITY,
    f64::MIN,
    -1.5,
    -5e-324,
    -0.0,
    0.0,
    5e-324,
    1.5,
    f64::MAX,
    f64::INFINITY,
    f64::NAN,
    -f64::NAN,
];

/// Returns the rank of `value` among [`FLOATS`], where smaller is better and NaN is the worst.
fn rank(value: f64, flip: i64) -> i64 {
    let is_better = |other: &&f64| match flip {
        0 => **other < value,
        _ => **other > value,
    };
    match value.is_nan() {
        true => WORST,
        false => FLOATS.iter().filter(is_better).count() as i64,
    }
}

#[test]
fn a_champion_removes_the_floats_that_it_dominates_and_no_others() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let len = 5 * LANES + 3;
    for width in (0..600).map(|case| 1 + case % 3) {
        let (mut point, mut columns, mut champion) = (Vec::new(), Vec::new(), Row::new());
        let (mut rows, mut has_null) = (vec![Row::new(); len], vec![false; len]);
        for _ in 0..width {
            let flip = -rng.random_range(0..2);
            let mut float = || FLOATS[rng.random_range(0..FLOATS.len())];
            let (own, values): (_, Vec<_>) = (float(), (0..len).map(|_| float()).collect());
            let valid: Vec<_> = (0..len).map(|_| rng.random_bool(0.9)).collect();
            for row in 0..len {
                rows[row].push(rank(if valid[row] { values[row] } else { f64::NAN }, flip));
                has_null[row] |= !valid[row];
            }
            point.push(float_key(own, flip));
            champion.push(rank(own, flip));
            let values = Float64Array::new(values.into(), Some(NullBuffer::from(valid)));
            columns.push((Arc::new(values) as ArrayRef, flip));
        }
        let kept = survivors_of_point(&point, &columns).unwrap();
        for (number, row) in rows.iter().enumerate() {
            let is_dominated =
                champion != *row && covers(&champion, row, &vec![Direction::Min; width]);
            // A NULL, and a row past the last whole tile, may be left to the search.
            let may_stay = has_null[number] || number >= 5 * LANES;
            match kept.contains(&(number as u32)) {
                true => assert!(!is_dominated || may_stay, "{champion:?} left {row:?}"),
                false => assert!(is_dominated, "{champion:?} removed {row:?}"),
            }
        }
    }
}

/// With a chain, the point is a stand-in, whose keys may lie between those of any two floats.
#[test]
fn a_key_that_no_float_has_is_compared_as_it_is() {
    let values: Vec<_> = FLOATS.into_iter().cycle().take(LANES).collect();
    let column: ArrayRef = Arc::new(Float64Array::from(values.clone()));
    for flip in [0, -1] {
        for key in [i64::MIN, -2, -1, 0, 1, WORST - 1, WORST] {
            let stays = |&row: &u32| float_key(values[row as usize], flip) <= key;
            let expected: Vec<_> = (0..LANES as u32).filter(stays).collect();
            assert_eq!(
                survivors_of_point(&[key], &[(column.clone(), flip)]).unwrap(),
                expected
            );
        }
    }
}
