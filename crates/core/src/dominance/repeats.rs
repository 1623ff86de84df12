//! `DISTINCT` and `TOLERANCE`: keeps one row of each set of rows that have equal keys.
//!
//! The row that stays is the best by the values inside its box, taken in the order of the criteria,
//! and then the least by its whole content. That is one order on all rows, so the outcome depends
//! neither on the order of arrival nor on how the rows were split into batches and partitions.

use std::cell::LazyCell;

use arrow::array::RecordBatch;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::criterion::Order;
use super::keys::Keys;
use super::keys::encoder::Encoder;
use super::result::Result;
use super::storage::by_content;

/// Returns one of each set of `rows` that are equal in `keys`, in increasing order. `keys` must
/// have been fitted to the criteria of `batch`.
pub(super) fn one_of_each(
    order: &Order,
    batch: &RecordBatch,
    keys: &Keys,
    rows: impl Iterator<Item = u32>,
) -> Result<Vec<u32>> {
    let (within_boxes, by_content) = (
        exact_keys(order, batch)?,
        LazyCell::new(|| by_content(batch)),
    );
    let is_better = |row: u32, other: u32| {
        let by_values = within_boxes.compare_rows(row, other);
        by_values.then_with(|| by_content(&row, &other)).is_lt()
    };
    let mut best = HashTable::new();
    for row in rows {
        let is_equal = |&other: &u32| keys.compare_rows(row, other).is_eq();
        match best.entry(hash(keys, row), is_equal, |&other| hash(keys, other)) {
            Entry::Occupied(entry) if !is_better(row, *entry.get()) => {}
            entry => _ = entry.insert(row),
        }
    }
    let mut kept = Vec::from_iter(best);
    kept.sort_unstable();
    Ok(kept)
}

/// Lets `retain` judge only the first of each set of `rows` that are equal in `keys`, and keeps or
/// removes the others with it. On a long front, thousands of rows share a few boxes.
pub(super) fn retain_alike(keys: &Keys, rows: &mut Vec<u32>, retain: impl FnOnce(&mut Vec<u32>)) {
    let (mut seen, mut firsts) = (HashTable::<u32>::new(), Vec::new());
    let mut first_alike = Vec::with_capacity(rows.len());
    for &row in rows.iter() {
        let is_equal = |&other: &u32| keys.compare_rows(row, other).is_eq();
        let entry = seen.entry(hash(keys, row), is_equal, |&other| hash(keys, other));
        let first = *entry.or_insert(row).get();
        if first == row {
            firsts.push(row);
        }
        first_alike.push(first);
    }
    retain(&mut firsts);
    let mut is_kept = vec![false; keys.len()];
    for first in firsts {
        is_kept[first as usize] = true;
    }
    let judged = rows.iter().zip(first_alike);
    *rows = (judged.filter_map(|(&row, first)| is_kept[first as usize].then_some(row))).collect();
}

/// Returns the keys that the criteria with a tolerance would have without it.
fn exact_keys(order: &Order, batch: &RecordBatch) -> Result<Keys> {
    let boxed = (order.criteria.iter()).filter(|c| c.direction.tolerance().is_some());
    let (directions, values): (Vec<_>, Vec<_>) = boxed
        .map(|c| (c.direction.without_then(), batch.column(c.column).clone()))
        .unzip();
    match directions.is_empty() {
        true => Ok(Keys::zeroed(batch.num_rows(), 0, false)),
        false => Ok(Encoder::fit_links(&directions, &values)?.1),
    }
}

/// Hashes the keys of a row. Both halves of each product are used, because the keys of round floats
/// differ only in their high bits.
#[inline(always)]
fn hash(keys: &Keys, row: u32) -> u64 {
    const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
    (0..keys.width()).fold(MULTIPLIER, |hash, column| {
        let mixed = hash ^ keys.get(row as usize, column) as u64;
        let product = u128::from(mixed) * u128::from(MULTIPLIER);
        product as u64 ^ (product >> 64) as u64
    })
}
