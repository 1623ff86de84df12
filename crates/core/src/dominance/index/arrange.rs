//! Puts rows in the order of a k-d tree's leaves, so that neighbouring rows are close in every key.
//!
//! The rows are split in two by the first criterion, each part by the second, and so on in turn,
//! until the parts are leaves. A leaf is a tile for the tree, and a slab for the bitmaps. With
//! leaves of 2 rows:
//!
//! ```text
//! input           (6,2) (1,9) (8,7) (2,3) (5,8) (4,6) (7,4) (3,1)
//! by first key    (1,9) (2,3) (4,6) (3,1) | (6,2) (8,7) (5,8) (7,4)
//! by second key   (2,3) (3,1) | (1,9) (4,6) | (6,2) (7,4) | (8,7) (5,8)
//! ```

use std::borrow::Cow;

use crate::dominance::kernels::{LANES, vectorized};
use crate::dominance::keys::Keys;
use crate::dominance::keys::axis::Axis;
use crate::dominance::{Budget, Unlimited, threads};

/// Arranging fewer rows than this is not worth a thread.
const ROWS_FOR_A_THREAD: usize = 8192;

/// Returns `rows` in an order in which every `leaf` rows form a compact box. `leaf` must be a power
/// of two. The order is arbitrary if `budget` says meanwhile that the result is no longer wanted.
pub(crate) fn arranged(
    keys: &Keys,
    rows: &[u32],
    leaf: usize,
    threads: usize,
    budget: &dyn Budget,
) -> Vec<u32> {
    let key = |row: u32, column| keys.get(row as usize, column);
    Arrangement {
        keys,
        key,
        leaf,
        budget,
    }
    .of(rows, threads)
}

/// Works like [`arranged`], but orders the rows by their cells on `axes`, which must fit 16 bits. A
/// column of cells fits the processor's cache long after a column of keys has outgrown it.
pub(crate) fn arranged_by_cells(
    (keys, axes): (&Keys, &[Axis]),
    rows: &[u32],
    leaf: usize,
    threads: usize,
) -> Vec<u32> {
    if rows.len() <= leaf {
        return by_group(keys, rows).into();
    }
    let column = |(column, axis): (usize, &Axis)| {
        let mut cells = vec![[0; LANES]; keys.tiles()];
        vectorized!(kernel => for (tile, cells) in cells.iter_mut().enumerate() {
            let wide = axis.tile(kernel, &keys.tile(tile)[column].0);
            *cells = std::array::from_fn(|lane| wide[lane] as u16);
        });
        cells.into_flattened()
    };
    let helpers = threads.min(keys.len() / ROWS_FOR_A_THREAD);
    let cells = threads::map(axes.iter().enumerate(), helpers, column);
    let key = |row: u32, column: usize| cells[column][row as usize];
    let budget = &Unlimited;
    let mut order = Arrangement {
        keys,
        key,
        leaf,
        budget,
    }
    .of(rows, threads);
    // A leaf may hold parts of several clusters. Those tend to arrive one after another, so the
    // order of arrival keeps the rows of each together.
    threads::map(order.chunks_mut(leaf), helpers, <[u32]>::sort_unstable);
    order
}

/// Returns `rows` sorted by group, with a stable counting sort. The rows must be fitted ones, whose
/// group numbers are never negative.
pub(crate) fn by_group<'a>(keys: &Keys, rows: &'a [u32]) -> Cow<'a, [u32]> {
    if !keys.is_grouped() {
        return rows.into();
    }
    let group = |&row: &u32| keys.group(row) as usize;
    let groups = rows.iter().map(|row| group(row) + 1).max().unwrap_or(0);
    counting_sort(rows.iter().map(|row| (group(row), *row)), groups)
        .0
        .into()
}

/// Sorts `rows`, each of which comes with its bucket, and keeps their order within a bucket. Also
/// returns where each of the `buckets` starts, followed by the end of the last.
pub(crate) fn counting_sort(
    rows: impl DoubleEndedIterator<Item = (usize, u32)> + Clone,
    buckets: usize,
) -> (Vec<u32>, Vec<u32>) {
    let mut starts = vec![0; buckets + 1];
    rows.clone().for_each(|(bucket, _)| starts[bucket] += 1);
    (1..starts.len()).for_each(|next| starts[next] += starts[next - 1]);
    let mut sorted = vec![0; starts[buckets] as usize];
    for (bucket, row) in rows.rev() {
        starts[bucket] -= 1;
        sorted[starts[bucket] as usize] = row;
    }
    (sorted, starts)
}

/// The parameters of one recursive arrangement.
struct Arrangement<'a, F> {
    keys: &'a Keys,
    /// The function that returns what a row is ordered by in a column: its key or its cell.
    key: F,
    /// The number of rows at which splitting stops.
    leaf: usize,
    /// The budget whose cancellation makes splitting stop early.
    budget: &'a dyn Budget,
}

/// A row's key in the column that is being split, and the row's number.
type KeyedRow<K> = (K, u32);

impl<K: Copy + Default + Ord + Send, F: Fn(u32, usize) -> K + Sync> Arrangement<'_, F> {
    fn of(&self, rows: &[u32], threads: usize) -> Vec<u32> {
        let rows = by_group(self.keys, rows);
        let mut entries: Vec<_> = rows.iter().map(|&row| (K::default(), row)).collect();
        self.split(&mut entries, 0, threads);
        entries.iter().map(|entry| entry.1).collect()
    }

    /// Loads each entry's key in `column`, and returns whether any two of the keys differ.
    fn load_column(&self, column: usize, entries: &mut [KeyedRow<K>]) -> bool {
        let (first, mut differ) = ((self.key)(entries[0].1, column), false);
        for (key, row) in entries {
            *key = (self.key)(*row, column);
            differ |= *key != first;
        }
        differ
    }

    /// Splits `entries` recursively, taking the criteria in turn from `turn` on and skipping any in
    /// which all entries are equal.
    ///
    /// Each split is at a power of two, so that it falls between nodes of the tree. The entries
    /// come sorted by group, and a range that spans groups is split as it stands.
    fn split(&self, entries: &mut [KeyedRow<K>], mut turn: usize, threads: usize) {
        let is_long = entries.len() > ROWS_FOR_A_THREAD;
        if entries.len() <= self.leaf || is_long && self.budget.check_wanted().is_err() {
            return;
        }
        let middle = entries.len().next_power_of_two() / 2;
        let group = |index: usize| self.keys.group(entries[index].1);
        if group(0) == group(entries.len() - 1) {
            let (first, columns) = (self.keys.criteria().start, self.keys.criteria().len());
            let varies = |turn: &usize| self.load_column(first + turn % columns, entries);
            let Some(found) = (turn..turn + columns).find(varies) else {
                return;
            };
            entries.select_nth_unstable_by_key(middle, |entry| entry.0);
            turn = found + 1;
        }
        let (low, high) = entries.split_at_mut(middle);
        if threads > 1 && high.len() >= ROWS_FOR_A_THREAD.max(middle / 2) {
            std::thread::scope(|scope| {
                scope.spawn(|| self.split(high, turn, threads / 2));
                self.split(low, turn, threads.div_ceil(2));
            });
        } else {
            let threads = if middle > ROWS_FOR_A_THREAD {
                threads
            } else {
                1
            };
            self.split(low, turn, threads);
            self.split(high, turn, threads);
        }
    }
}
