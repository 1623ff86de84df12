//! Tests boxes against exact arithmetic, and skylines with tolerances against brute force.

use arrow::array::{Decimal128Array, Float32Array, Float64Array, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};

use super::*;

fn tolerance(text: &str) -> Tolerance {
    Tolerance::of_number(text).unwrap()
}

/// Asserts that the boxes of increasing `values` change exactly where the `expected` ones do.
fn assert_boxes(values: ArrayRef, text: &str, expected: &[i128]) {
    let keys = comparable_keys(Direction::MinWithin(tolerance(text)), values.clone()).unwrap();
    for (row, (keys, expected)) in keys.windows(2).zip(expected.windows(2)).enumerate() {
        let (got, pair) = (keys[0].cmp(&keys[1]), values.slice(row, 2));
        assert_eq!(got, expected[0].cmp(&expected[1]), "{text} on {pair:?}");
    }
}

#[test]
fn numbers_fall_into_boxes_as_they_are_written() {
    let cents = Vec::from_iter(-3000..3000i128);
    for (text, thousandths) in [
        ("0.1", 100),
        ("0.07", 70),
        ("125e-3", 125),
        ("0.003", 3),
        ("3", 3000),
    ] {
        let expected = Vec::from_iter(cents.iter().map(|c| (10 * c).div_euclid(thousandths)));
        let decimals = Decimal128Array::from(cents.clone()).with_precision_and_scale(9, 2);
        let decimals: ArrayRef = Arc::new(decimals.unwrap());
        let arrays: [ArrayRef; 5] = [
            Arc::new(Float64Array::from_iter_values(
                cents.iter().map(|&c| c as f64 / 100.0),
            )),
            Arc::new(Float32Array::from_iter_values(
                cents.iter().map(|&c| c as f32 / 100.0),
            )),
            cast(&decimals, &DataType::Decimal32(9, 2)).unwrap(),
            cast(&decimals, &DataType::Decimal256(60, 45)).unwrap(),
            decimals,
        ];
        (arrays.into_iter()).for_each(|values| assert_boxes(values, text, &expected));
    }
}

#[test]
fn large_integers_keep_their_last_digits() {
    let signed = Vec::from_iter((i64::MIN..i64::MIN + 20).chain(i64::MAX - 20..=i64::MAX));
    let unsigned = Vec::from_iter(u64::MAX - 20..=u64::MAX);
    for (text, halves) in [
        ("0.5", 1),
        ("1", 2),
        ("2.5", 5),
        ("7", 14),
        ("1e30", 2 * 10i128.pow(30)),
    ] {
        let exact = |value: i128| (2 * value).div_euclid(halves);
        let expected = Vec::from_iter(signed.iter().map(|&value| exact(value.into())));
        assert_boxes(Arc::new(Int64Array::from(signed.clone())), text, &expected);
        let expected = Vec::from_iter(unsigned.iter().map(|&value| exact(value.into())));
        assert_boxes(
            Arc::new(UInt64Array::from(unsigned.clone())),
            text,
            &expected,
        );
    }
}

#[test]
fn boxes_of_extreme_floats_keep_their_order_and_their_width() {
    for text in [
        "5e-324",
        "1e-300",
        "1e-9",
        "0.1",
        "0.049999873214567891",
        "3",
        "1.5e308",
    ] {
        let width: f64 = text.parse().unwrap();
        let mut values = vec![f64::INFINITY, f64::MAX, 1e300, 1.0, 1e-320, 0.0];
        for start in [1 << 20, 1 << 48, 1u64 << 53].map(|boxes| (boxes - 3) as f64 * width) {
            values.extend(std::iter::successors(Some(start), |v| Some(v.next_up())).take(300));
        }
        values.extend(values.clone().into_iter().map(|value| -value));
        values.sort_by(f64::total_cmp);
        let array: ArrayRef = Arc::new(Float64Array::from(values.clone()));
        let boxes = tolerance(text).boxes(&array).unwrap();
        let boxes = boxes.as_primitive::<Float64Type>().values();
        assert!(boxes.is_sorted(), "{text}");
        let pairs = Vec::from_iter(boxes.iter().zip(&values));
        for same in pairs.chunk_by(|a, b| a.0 == b.0) {
            let (least, most) = (*same[0].1, *same[same.len() - 1].1);
            // The edges of a tolerance with 17 digits are rounded more than once.
            let rounding = 2.0 * f64::EPSILON * most.abs();
            assert!(
                least == most || most - least <= width + rounding,
                "{text}: {least}, {most}"
            );
        }
    }
}

#[test]
fn only_a_positive_number_is_a_tolerance() {
    for text in [
        "0", "0.00", "-1", "-0.5", "NaN", "inf", "NULL", "", "1e99999",
    ] {
        assert_eq!(Tolerance::of_number(text), None, "{text}");
    }
    assert_eq!(tolerance("1200.50"), tolerance("1.2005e3"));
}

#[test]
fn the_best_row_of_each_undominated_box_is_kept() {
    for seed in 0..30 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let (rows, mut order) = random_case(&mut rng, 700);
        let directions = order.directions();
        let mut boxes = rows.clone();
        (order.distinct, order.layers) = (true, 1);
        for criterion in &mut order.criteria {
            let width = [2, 7, 9000][rng.random_range(0..3)];
            criterion.direction = match criterion.direction {
                _ if rng.random_bool(0.2) => continue,
                Direction::Min => Direction::MinWithin(tolerance(&width.to_string())),
                Direction::Max => Direction::MaxWithin(tolerance(&width.to_string())),
                _ => continue,
            };
            let column = criterion.column;
            (boxes.iter_mut()).for_each(|row| row[column] = row[column].div_euclid(width));
        }
        let preference = |row: usize| {
            let signed = |(&v, &d): (&i64, &Direction)| if d == Direction::Max { !v } else { v };
            (
                Vec::from_iter(rows[row].iter().zip(&directions).map(signed)),
                row,
            )
        };
        let (ranks, exact) = (
            brute_force_ranks(&boxes, &directions),
            brute_force_ranks(&rows, &directions),
        );
        let best_of_box = |row: usize| {
            let same = (0..rows.len()).filter(|&other| boxes[other] == boxes[row]);
            same.min_by_key(|&other| preference(other)) == Some(row)
        };
        let expected = Vec::from_iter((0..rows.len()).filter(|&r| ranks[r] == 1 && best_of_box(r)));
        assert!(expected.iter().all(|&row| exact[row] == 1));

        let (all, mut skyline) = (
            batch(&rows),
            Skyline::new(Arc::new(order), Box::new(Unlimited)),
        );
        for (start, len) in [(500, 200), (0, 100), (100, 400)] {
            skyline.push(&all.slice(start, len)).unwrap();
            skyline.refresh().unwrap();
        }
        let answer = skyline.finish().unwrap().unwrap().rows;
        let ids = answer.column(directions.len()).as_primitive::<Int64Type>();
        let mut ids = Vec::from_iter(ids.values().iter().map(|&id| id as usize));
        ids.sort_unstable();
        assert_eq!(ids, expected, "seed {seed}");
    }
}
