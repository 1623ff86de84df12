//! Tests `THEN` against brute force on one number for each chain, which is ordered as the chain is.

use arrow::array::{Float64Array, StringArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;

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
    let groups = rng.random_range(1..3);
    case_in_groups(rng, len, groups)
}

/// Works like [`chained_case`], with rows that are dealt into this many `groups` in turn.
fn case_in_groups(
    rng: &mut Xoshiro256PlusPlus,
    len: usize,
    groups: i64,
) -> (RecordBatch, Order, Vec<Row>) {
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
fn chains_in_partitions_equal_brute_force() {
    const GROUPS: usize = 7001;
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(9);
    for case in 0..8 {
        let (batch, order, ranked) = case_in_groups(&mut rng, 5 * GROUPS, GROUPS as i64);
        let ranks = rank_rows(&order, &batch, &FourThreads).unwrap();
        for group in 0..GROUPS {
            let own = Vec::from_iter(ranked[group..].iter().step_by(GROUPS).cloned());
            let expected = brute_force_ranks(&own, &ranked_directions(&own)).into_iter();
            let expected = expected.map(|rank| if rank > order.layers { 0 } else { rank });
            let found = ranks[group..].iter().step_by(GROUPS).copied();
            assert!(found.eq(expected), "case {case}, group {group}");
        }
    }
}

#[test]
fn a_champion_of_any_types_removes_only_rows_that_it_dominates() {
    let (mut rng, mut removed) = (Xoshiro256PlusPlus::seed_from_u64(10), 0);
    for case in 0..200 {
        let (batch, order, ranked) = case_in_groups(&mut rng, 400, 1);
        let fitted = order.values(&batch.slice(0, 20));
        let (encoder, _) = Encoder::fit(&order.directions(), &fitted).unwrap();
        let links = encoder.packed_links(&fitted).unwrap().unpack();
        let (champion, mut point) = (case % 20, vec![0; links.width()]);
        links.copy_row(champion, &mut point);

        let mut values = order.values(&batch);
        for column in values.iter_mut().filter(|_| rng.random_bool(0.5)) {
            let entries = Box::new(column.data_type().clone());
            *column = cast(
                column,
                &DataType::Dictionary(DataType::Int32.into(), entries),
            )
            .unwrap();
        }
        let kept = encoder
            .survivors_of_point(&point, &values)
            .unwrap()
            .unwrap();
        let (champion, directions) = (&ranked[champion], ranked_directions(&ranked));
        for (_, row) in (0..).zip(&ranked).filter(|row| !kept.contains(&row.0)) {
            assert!(
                champion != row && covers(champion, row, &directions),
                "case {case}"
            );
            removed += 1;
        }
    }
    assert!(removed > 1000, "{removed}");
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
