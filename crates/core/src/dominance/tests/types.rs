//! Tests long streams of many types, in every form that a scan may give in place of the type.

use arrow::array::{Array, DictionaryArray, Float64Array, UInt32Array, UInt64Array};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, TimeUnit, UInt64Type};

use super::*;

/// Ranks below this number have a value. The next rank is NULL, and the last is NaN if the type has
/// it.
const VALUES: u32 = 100;

/// Returns a value for each rank, in rising order and reaching the ends of the type.
fn values(data_type: &DataType) -> ArrayRef {
    use DataType::*;
    let spaced = |low: i64, high: i64| {
        let step = high / 99 - low / 99 - 1;
        let value = |rank: u32| match rank {
            99 => high,
            _ => low.wrapping_add(step.wrapping_mul(rank.into())),
        };
        Int64Array::from_iter((0..VALUES + 2).map(|rank| (rank < VALUES).then(|| value(rank))))
    };
    let values: ArrayRef = match data_type {
        Float32 | Float64 => {
            let value = |rank| match rank {
                0 => Some(f64::NEG_INFINITY),
                99 => Some(f64::INFINITY),
                100 => None,
                101 => Some(f64::NAN),
                _ => Some((f64::from(rank) - 50.0).powi(5)),
            };
            Arc::new(Float64Array::from_iter((0..VALUES + 2).map(value)))
        }
        Int64 | Timestamp(..) => Arc::new(spaced(i64::MIN, i64::MAX)),
        Int32 | Date32 => cast(&spaced(i32::MIN.into(), i32::MAX.into()), &Int32).unwrap(),
        // These numbers all have seven digits, so that they are in order as text too.
        _ => Arc::new(spaced(1_000_000, 9_999_999)),
    };
    cast(&values, data_type).unwrap()
}

/// Returns the values at `ranks`, in a random one of the forms that a scan may give them in.
fn lighter(rng: &mut Xoshiro256PlusPlus, values: &ArrayRef, ranks: UInt32Array) -> ArrayRef {
    let values = match *values.data_type() {
        DataType::Decimal128(digits @ ..=18, scale) => {
            cast(values, &DataType::Decimal64(digits, scale)).unwrap()
        }
        DataType::Utf8View => cast(values, &DataType::Utf8).unwrap(),
        _ => values.clone(),
    };
    let null_keys = ranks
        .values()
        .iter()
        .map(|&rank| (rank != VALUES).then_some(rank));
    match rng.random_range(0..3) {
        0 => take(&values, &ranks, None).unwrap(),
        1 => Arc::new(DictionaryArray::new(
            null_keys.collect::<UInt32Array>(),
            values,
        )),
        _ => Arc::new(DictionaryArray::new(ranks, values)),
    }
}

/// Returns the rows that no other row dominates, found by nested loops over the distinct rows.
fn brute_force(rows: &[Row], directions: &[Direction]) -> Vec<u64> {
    let mut front: Vec<&Row> = Vec::new();
    for row in rows {
        match front.iter().position(|best| covers(best, row, directions)) {
            Some(best) => front.swap(best, best / 2),
            None => {
                front.retain(|other| !covers(row, other, directions));
                front.push(row);
            }
        }
    }
    let front: std::collections::HashSet<_> = front.into_iter().collect();
    (0..)
        .zip(rows)
        .filter(|row| front.contains(row.1))
        .map(|row| row.0)
        .collect()
}

#[test]
fn light_values_give_the_skyline_of_those_that_they_stand_for() {
    use DataType::*;
    use Direction::*;
    let time = Timestamp(TimeUnit::Microsecond, None);
    let cases = [
        vec![(Float64, Min), (Decimal128(15, 2), Min)],
        vec![(Date32, Max), (Int64, Max), (Float32, Min)],
        vec![(Utf8View, Min), (time, Min), (Utf8View, Diff)],
        vec![
            (Decimal128(38, 20), Max),
            (UInt64, Max),
            (Decimal128(9, 0), Diff),
            (Int32, Diff),
        ],
        vec![
            (Int32, Min),
            (Decimal256(50, 3), Min),
            (Float64, Max),
            (Utf8, Min),
        ],
    ];
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for (case, columns) in cases.into_iter().enumerate() {
        let (types, directions): (Vec<_>, Vec<_>) = columns.into_iter().unzip();
        let criterion = |(column, &direction)| Criterion { column, direction };
        let order = Arc::new(Order {
            criteria: directions.iter().enumerate().map(criterion).collect(),
            distinct: false,
            layers: 1,
        });
        let values: Vec<_> = types.iter().map(values).collect();
        let (mut skyline, mut rows) = (Skyline::new(order, Box::new(Unlimited)), Vec::new());
        for _ in 0..6 {
            let mut row = |_| -> Vec<u32> {
                let mut ranks: Vec<u32> = types
                    .iter()
                    .map(|_| rng.random_range(0..VALUES + 2))
                    .collect();
                ranks[1] = (VALUES + 1 - ranks[0] + ranks[1] / 8).min(VALUES + 1);
                let grouped = ranks.iter_mut().zip(&directions).filter(|c| *c.1 == Diff);
                grouped.for_each(|(rank, _)| *rank = [0, 99, VALUES][*rank as usize % 3]);
                ranks
            };
            let ranks: Vec<_> = (0..24_000).map(&mut row).collect();
            let column = |k: usize| UInt32Array::from_iter_values(ranks.iter().map(|row| row[k]));
            let light = values
                .iter()
                .enumerate()
                .map(|(k, v)| lighter(&mut rng, v, column(k)));
            let light: Vec<_> = light.collect();

            let (kept, checked_against) = skyline.front().sift(&light).unwrap();
            let kept = UInt32Array::from(kept);
            let restore =
                |(light, data_type)| restored(&take(light, &kept, None).unwrap(), data_type);
            let mut columns: Vec<_> = (light.iter().map(|l| l.as_ref()).zip(&types))
                .map(restore)
                .map(Result::unwrap)
                .collect();
            let ids = kept
                .values()
                .iter()
                .map(|&row| rows.len() as u64 + u64::from(row));
            columns.push(Arc::new(UInt64Array::from_iter_values(ids)));
            let batch = RecordBatch::try_from_iter_with_nullable(
                columns.into_iter().map(|c| ("c", c, true)),
            );
            skyline
                .push_sifted(&batch.unwrap(), &checked_against)
                .unwrap();

            let worst = |(&rank, direction): (&u32, &Direction)| match direction {
                Max if rank >= VALUES => -1,
                _ => i64::from(rank.min(VALUES)),
            };
            rows.extend(
                ranks
                    .iter()
                    .map(|row| row.iter().zip(&directions).map(worst).collect::<Row>()),
            );
        }
        let found = skyline.finish().unwrap().unwrap().rows;
        let found = found.column(types.len()).as_primitive::<UInt64Type>();
        assert_eq!(
            found.values()[..],
            brute_force(&rows, &directions),
            "case {case}"
        );
        assert!(found.len() > 50);
    }
}
