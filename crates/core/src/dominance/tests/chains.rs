//! Tests `THEN` against brute force on one number for each chain, which is ordered as the chain is.

use arrow::array::{Float64Array, StringArray};

use super::*;

/// Builds an array of the type that `kind` selects, ordered as `values` are. `None` becomes NULL or
/// NaN.
fn typed(kind: usize, values: impl Iterator<Item = Option<i64>>) -> ArrayRef {
    match kind {
        0 => Arc::new(values.collect::<Int64Array>()),
        1 => Arc::new(Int64Array::from_iter(
            values.map(|v| Some(i64::MAX - 1000 + v?)),
        )),
        2 => Arc::new(StringArray::from_iter(
            values.map(|v| Some(format!("{:04}", v?))),
        )),
        _ => Arc::new(Float64Array::from_iter_values(
            values.map(|v| v.map_or(f64::NAN, |v| v as f64 - 2.0)),
        )),
    }
}

/// Generates a batch with row numbers, its order, and the same rows as a group and one number for
/// each chain.
fn chained_case(rng: &mut Xoshiro256PlusPlus, len: usize) -> (RecordBatch, Order, Vec<Row>) {
    use Direction::*;
    let (mut columns, mut criteria, mut ranked) = (Vec::new(), Vec::new(), vec![Row::new(); len]);
    for chain in 0..rng.random_range(1..4) {
        ranked.iter_mut().for_each(|row| row.push(0));
        for link in 0..rng.random_range(if chain == 0 { 2 } else { 1 }..4) {
            let (is_max, count) = (rng.random_bool(0.5), [2, 5, 1000][rng.random_range(0..3)]);
            let value = |_| rng.random_bool(0.9).then(|| rng.random_range(0..count));
            let values: Vec<_> = (0..len).map(value).collect();
            for (row, value) in ranked.iter_mut().zip(&values) {
                let digit = value.map_or(1001, |v| if is_max { 1000 - v } else { v });
                row[chain] = 1002 * row[chain] + digit;
            }
            let direction = [[Min, Max], [ThenMin, ThenMax]][link.min(1)][usize::from(is_max)];
            let column = columns.len();
            criteria.push(Criterion { column, direction });
            columns.push(typed(rng.random_range(0..4), values.into_iter()));
        }
    }
    let groups = rng.random_range(1..3);
    if groups > 1 {
        let (column, direction) = (columns.len(), Diff);
        criteria.insert(0, Criterion { column, direction });
        columns.push(typed(2, (0..len as i64).map(|row| Some(row % groups))));
    }
    (0..)
        .zip(&mut ranked)
        .for_each(|(id, row)| row.insert(0, id % groups));

    columns.push(typed(0, (0..len as i64).map(Some)));
    let columns = columns.into_iter().map(|column| ("c", column, true));
    let order = Order {
        criteria,
        distinct: false,
        layers: [1, 1, 3, u32::MAX][rng.random_range(0..4)],
    };
    let batch = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
    (batch, order, ranked)
}

fn ranked_directions(ranked: &[Row]) -> Vec<Direction> {
    let mut directions = vec![Direction::Min; ranked[0].len()];
    directions[0] = Direction::Diff;
    directions
}

#[test]
fn chains_of_any_types_equal_brute_force() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(6);
    for case in 0..80 {
        let len = if case % 4 == 0 { 2400 } else { 300 };
        let (batch, order, ranked) = chained_case(&mut rng, len);
        let ranks = brute_force_ranks(&ranked, &ranked_directions(&ranked)).into_iter();
        let expected: Vec<_> = ranks.enumerate().filter(|r| r.1 <= order.layers).collect();
        let mut skyline = Skyline::new(Arc::new(order.clone()), Box::new(Unlimited));
        for start in (0..len).step_by(300) {
            skyline.push(&batch.slice(start, 300)).unwrap();
        }
        assert_eq!(ranked_ids(skyline), expected, "case {case}: {order:?}");
    }
}

#[test]
fn a_chained_front_counts_uncovered_rows_exactly() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(7);
    for case in 0..100 {
        let (batch, mut order, ranked) = chained_case(&mut rng, 600);
        order.layers = 1;
        let (merged, fresh) = ranked.split_at(rng.random_range(1..100));
        let mut skyline = Skyline::new(Arc::new(order), Box::new(Unlimited));
        skyline.push(&batch.slice(0, merged.len())).unwrap();
        skyline.merge_pending().unwrap();
        let directions = ranked_directions(&ranked);
        let is_uncovered = |row: &&Row| !merged.iter().any(|a| covers(a, row, &directions));
        assert_eq!(
            (skyline.uncovered(&[batch.slice(merged.len(), fresh.len())])).unwrap(),
            fresh.iter().filter(is_uncovered).count() as u64,
            "case {case}"
        );
    }
}

/// The first links oppose each other, so that a few strong rows do not suffice and a grid is built.
#[test]
fn a_long_chained_front_counts_the_same_once_it_has_a_grid() {
    use Direction::*;
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(8);
    let mut row = || {
        let [first, tie, noise] = [500, 4, 3].map(|end| rng.random_range(0..end));
        vec![first, tie, noise - first]
    };
    let rows: Vec<Row> = (0..4000).map(|_| row()).collect();
    let criterion = |(column, direction)| Criterion { column, direction };
    let order = Order {
        criteria: [Min, ThenMin, Min]
            .into_iter()
            .enumerate()
            .map(criterion)
            .collect(),
        distinct: false,
        layers: 1,
    };
    let mut skyline = stream(&rows[..1500], &order, 500);
    skyline.merge_pending().unwrap();

    let ranked: Vec<Row> = rows.iter().map(|r| vec![4 * r[0] + r[1], r[2]]).collect();
    let (merged, fresh) = ranked.split_at(1500);
    let is_uncovered = |row: &&Row| !merged.iter().any(|a| covers(a, row, &[Min, Min]));
    let expected = fresh.iter().filter(is_uncovered).count() as u64;
    let fresh = [batch(&rows[1500..])];
    for _ in 0..40 {
        assert_eq!(skyline.uncovered(&fresh).unwrap(), expected);
    }
}
