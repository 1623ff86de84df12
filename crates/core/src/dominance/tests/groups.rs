//! Tests the methods for many `DIFF` groups against brute force in each group.

use std::collections::HashMap;

use arrow::array::{DictionaryArray, Float64Array, Int32Array, StringArray, StringViewArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int32Type};

use super::*;

type Rng = Xoshiro256PlusPlus;
/// The number of forms in which [`group_columns`] can give the groups.
const FORMS: usize = 7;

/// Returns `DIFF` columns that tell the `groups` apart. Most forms give group 0 as NULL, over values
/// that differ from row to row.
fn group_columns(groups: &[i64], form: usize) -> Vec<ArrayRef> {
    let known = || groups.iter().map(|&group| (group > 0).then_some(group));
    let names = || known().map(|group| group.map(|group| format!("a long name, {group}")));
    let spread = |(row, &group): (i64, &i64)| match group {
        0 => row,
        _ => (group - 1).wrapping_mul(0x1234_5678_9abc_def1),
    };
    let nulls = Some(groups.iter().map(|&group| group > 0).collect());
    let integers = Int64Array::new((0..).zip(groups).map(spread).collect(), nulls);
    let narrow = Int32Array::from_iter(known().map(|group| group.map(|group| 500 - group as i32)));
    let float = |(row, &group): (usize, &i64)| match group {
        0 => [0.0, -0.0][row % 2],
        1 => [f64::NAN, -f64::NAN][row % 2],
        _ => group as f64,
    };
    match form {
        0 => vec![Arc::new(integers)],
        1 => vec![cast(&narrow, &DataType::Date32).unwrap()],
        2 => vec![Arc::new(StringViewArray::from_iter(names()))],
        3 => vec![Arc::new(StringArray::from_iter(names()))],
        4 => {
            let floats = groups.iter().enumerate().map(float);
            vec![Arc::new(Float64Array::from_iter_values(floats))]
        }
        5 => {
            let codes = known().map(|group| group.map(|group| group as i32));
            let entries = Int64Array::from_iter_values(0..=*groups.iter().max().unwrap());
            let array = DictionaryArray::<Int32Type>::new(codes.collect(), Arc::new(entries));
            vec![Arc::new(array)]
        }
        _ => {
            let part =
                |part: fn(&i64) -> i64| Int64Array::from_iter_values(groups.iter().map(part));
            vec![Arc::new(part(|g| g % 9)), Arc::new(part(|g| g / 9))]
        }
    }
}

/// Rows in groups, with the layer that brute force gives each.
struct Case {
    order: Order,
    all: RecordBatch,
    ranks: Vec<u32>,
}

impl Case {
    /// Generates at least `len` rows of `width` criteria, in groups of up to `most` rows. A few
    /// groups have about as many rows as a small group may have, or more.
    fn new(rng: &mut Rng, len: usize, (width, most, form): (usize, usize, usize)) -> Self {
        let mut rows: Vec<(Row, i64, u32)> = Vec::new();
        let values: i64 = [3, 1000][rng.random_range(0..2)];
        let mut sizes = vec![300, 113, 112, 111, 56];
        for group in 0.. {
            let size = sizes.pop().unwrap_or_else(|| rng.random_range(1..=most));
            let mut row = || Row::from_iter((0..width).map(|_| rng.random_range(-1..values)));
            let own = Vec::from_iter((0..size).map(|_| row()));
            let ranks = brute_force_ranks(&own, &vec![Direction::Min; width]);
            rows.extend(own.into_iter().zip(ranks).map(|row| (row.0, group, row.1)));
            if rows.len() >= len && sizes.is_empty() {
                break;
            }
        }
        if rng.random_bool(0.8) {
            (1..rows.len()).for_each(|row| rows.swap(row, rng.random_range(0..=row)));
        }
        let groups = group_columns(&Vec::from_iter(rows.iter().map(|row| row.1)), form);
        let (mut order, direction) = (all_min(width), Direction::Diff);
        let columns = (width..width + groups.len()).map(|column| Criterion { column, direction });
        order.criteria.splice(1..1, columns);
        let points = batch(&Vec::from_iter(rows.iter().map(|row| row.0.clone())));
        let mut columns = points.columns().to_vec();
        columns.splice(width..width, groups);
        let columns = columns.into_iter().map(|column| ("c", column, true));
        Self {
            order,
            all: RecordBatch::try_from_iter_with_nullable(columns).unwrap(),
            ranks: rows.iter().map(|row| row.2).collect(),
        }
    }

    fn expected(&self) -> Vec<(usize, u32)> {
        let ranks = self.ranks.iter().copied().enumerate();
        ranks.filter(|row| row.1 <= self.order.layers).collect()
    }

    fn stream(&self, batch_rows: usize) -> Skyline {
        let mut skyline = Skyline::new(Arc::new(self.order.clone()), Box::new(FourThreads));
        let len = self.all.num_rows();
        for start in (0..len).step_by(batch_rows) {
            let rows = self.all.slice(start, batch_rows.min(len - start));
            skyline.push(&rows).unwrap();
        }
        skyline
    }
}

#[test]
fn small_groups_equal_brute_force() {
    let mut rng = Rng::seed_from_u64(1);
    for nth in 0..60 {
        let shape = (1 + nth % 5, [1, 4, 17, 130][nth % 4], nth % FORMS);
        let mut case = Case::new(&mut rng, 3000, shape);
        case.order.layers = [1, 1, 3][nth % 3];
        let skyline = case.stream([700, 2500][nth / 4 % 2]);
        assert_eq!(ranked_ids(skyline), case.expected(), "case {nth}");
    }
}

#[test]
fn partitions_equal_brute_force() {
    let mut rng = Rng::seed_from_u64(2);
    for form in 0..FORMS {
        let len = if form % 3 == 0 { 150_000 } else { 40_000 };
        let mut case = Case::new(&mut rng, len, (1 + form % 4, [4, 30][form % 2], form));
        case.order.layers = [1, 1, 2, 20][form % 4];
        let ranks = rank_rows(&case.order, &case.all, &FourThreads).unwrap();
        let kept = Vec::from_iter(ranks.into_iter().enumerate().filter(|row| row.1 > 0));
        assert_eq!(kept, case.expected(), "form {form}");
        assert_eq!(ranked_ids(case.stream(8192)), kept, "form {form}");
    }
}

#[test]
fn distinct_keeps_the_first_of_equal_rows_in_each_partition() {
    let mut case = Case::new(&mut Rng::seed_from_u64(3), 40_000, (1, 9, 6));
    case.order.distinct = true;
    let value = |column: usize, row| {
        case.all
            .column(column)
            .as_primitive::<Int64Type>()
            .value(row)
    };
    let mut firsts = HashMap::new();
    let mut expected = case.expected();
    expected.retain(|&(row, _)| *firsts.entry([1, 2].map(|c| value(c, row))).or_insert(row) == row);
    assert!(expected.len() < case.expected().len());
    assert_eq!(ranked_ids(case.stream(50_000)), expected);
}

/// A merge of tiny groups leaves the front as it was, until a caller asks for the true one.
#[test]
fn a_front_of_many_groups_reflects_every_row_when_asked_to() {
    let mut rng = Rng::seed_from_u64(4);
    for (width, most, form) in [(2, 3, 0), (4, 3, 2), (2, 60, 1)] {
        let case = Case::new(&mut rng, 40_000, (width, most, form));
        let mut skyline = case.stream(50_000);
        assert_eq!(skyline.front().len() == 0, most == 3);
        skyline.merge_pending().unwrap();
        let (kept, uncovered) = (skyline.front().verify(&case.order.values(&case.all))).unwrap();
        let kept = Vec::from_iter(kept.into_iter().map(|row| (row as usize, 1)));
        assert_eq!((kept, uncovered), (case.expected(), 0));
    }
}
