//! Puts rows in the order of a k-d tree's leaves, so that neighbours are close in every key.

use std::borrow::Cow;

use crate::dominance::kernels::{LANES, vectorized};
use crate::dominance::keys::Keys;
use crate::dominance::keys::axis::Axis;
use crate::dominance::threads;

/// Arranging fewer rows than this is not worth a thread.
const ROWS_FOR_A_THREAD: usize = 8192;

/// The rows, such that each `leaf` of them, a power of two, is a compact box.
pub(crate) fn arranged(keys: &Keys, rows: &[u32], leaf: usize, threads: usize) -> Vec<u32> {
    let key = |row: u32, column| keys.get(row as usize, column);
    Arrangement { keys, key, leaf }.of(rows, threads)
}

/// The same by the cells of these axes, of up to 16 bits. A column of those fits the processor's
/// cache long after one of keys has outgrown it.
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
    Arrangement { keys, key, leaf }.of(rows, threads)
}

/// The rows by their groups, which must be fitted ones.
pub(crate) fn by_group<'a>(keys: &Keys, rows: &'a [u32]) -> Cow<'a, [u32]> {
    if !keys.is_grouped() {
        return rows.into();
    }
    let group = |row: u32| keys.group(row) as usize;
    let mut ends = vec![0; rows.iter().map(|&row| group(row) + 1).max().unwrap_or(0)];
    rows.iter().for_each(|&row| ends[group(row)] += 1);
    (1..ends.len()).for_each(|next| ends[next] += ends[next - 1]);
    let mut sorted = vec![0; rows.len()];
    for &row in rows.iter().rev() {
        ends[group(row)] -= 1;
        sorted[ends[group(row)]] = row;
    }
    sorted.into()
}

struct Arrangement<'a, F> {
    keys: &'a Keys,
    /// What a row is ordered by in a column.
    key: F,
    leaf: usize,
}

/// A row, behind its key in the column being split.
type Entry<K> = (K, u32);

impl<K: Copy + Default + Ord + Send, F: Fn(u32, usize) -> K + Sync> Arrangement<'_, F> {
    fn of(&self, rows: &[u32], threads: usize) -> Vec<u32> {
        let rows = by_group(self.keys, rows);
        let mut entries: Vec<_> = rows.iter().map(|&row| (K::default(), row)).collect();
        self.split(&mut entries, 0, threads);
        entries.iter().map(|entry| entry.1).collect()
    }

    /// Loads each entry's key, and says whether they differ.
    fn load_column(&self, column: usize, entries: &mut [Entry<K>]) -> bool {
        let (first, mut differ) = ((self.key)(entries[0].1, column), false);
        for (key, row) in entries {
            *key = (self.key)(*row, column);
            differ |= *key != first;
        }
        differ
    }

    /// Splits at a power of two, so that splits fall between nodes, taking the columns in turn.
    /// Entries come sorted by group, and a range that spans groups is split as it stands.
    fn split(&self, entries: &mut [Entry<K>], mut turn: usize, threads: usize) {
        if entries.len() <= self.leaf {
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
