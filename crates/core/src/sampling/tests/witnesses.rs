//! Tests what `PICK`'s sample keeps of groups of very different sizes.

use super::*;
use crate::dominance::Picker;

const DIRECTIONS: [Direction; 2] = [Direction::Diff, Direction::Min];

/// Offers `rows`, each with its number as its value. Rows 0..100 are a group of their own.
fn offer(witnesses: &mut Witnesses, rows: Range<i64>) {
    let groups = Int64Array::from_iter_values(rows.clone().map(|row| (row < 100).into()));
    let values = Int64Array::from_iter_values(rows.clone());
    let priorities = rows.map(|row| Priorities::new(1).of(row as u64));
    (witnesses.push(vec![Arc::new(groups), Arc::new(values)], priorities)).unwrap();
}

fn offered(parts: impl Iterator<Item = i64>) -> Witnesses {
    let mut witnesses = Witnesses::new(DIRECTIONS.into(), Box::new(Unlimited));
    parts.for_each(|part| offer(&mut witnesses, 10_000 * part..10_000 * (part + 1)));
    witnesses
}

#[test]
fn neither_order_nor_repeats_change_what_is_kept() {
    let kept = |mut witnesses: Witnesses| {
        let mut priorities = witnesses.kept().unwrap().unwrap().1.to_vec();
        priorities.sort_unstable();
        priorities
    };
    let in_order = kept(offered(0..20));
    assert_eq!(in_order.len(), 100 + 32_769);
    assert_eq!(in_order, kept(offered((0..20).rev().chain(3..9))));
}

#[test]
fn coverage_weighs_each_group_by_its_rows() {
    let criteria = (0..2).zip(DIRECTIONS);
    let order = Order {
        criteria: (criteria.map(|(column, direction)| Criterion { column, direction })).collect(),
        distinct: false,
        layers: 1,
    };
    let sample = offered(0..20).sample(true).unwrap().unwrap();
    for (group, value, expected) in [(1, 0, 100.0), (0, 150_000, 50_000.0)] {
        let column = |value| ("", Arc::new(Int64Array::from_value(value, 1)) as ArrayRef);
        let answer = RecordBatch::try_from_iter([column(group), column(value)]).unwrap();
        let picked = sample.pick(&Picker::new(&order, &answer, 1).unwrap(), &Unlimited);
        let covered = 200_000.0 * picked.unwrap().coverage.unwrap();
        assert!((covered / expected - 1.0).abs() < 0.05, "{covered}");
    }
}
