//! Puts rows in the order of a k-d tree's leaves, so that neighbours are close in every key.

use std::borrow::Cow;

use super::keys::Keys;

/// Arranging fewer rows than this is not worth a thread.
const ROWS_FOR_A_THREAD: usize = 8192;

/// The rows, such that each `leaf` of them, a power of two, is a compact box.
pub(super) fn arranged(keys: &Keys, rows: &[u32], leaf: usize, threads: usize) -> Vec<u32> {
    let mut entries: Vec<Entry> = by_group(keys, rows).iter().map(|&row| (0, row)).collect();
    arrange(keys, &mut entries, leaf, 0, threads);
    entries.into_iter().map(|entry| entry.1).collect()
}

/// The rows by their groups, which must be fitted ones.
pub(super) fn by_group<'a>(keys: &Keys, rows: &'a [u32]) -> Cow<'a, [u32]> {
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

/// A row, behind its key in the column being split.
type Entry = (i64, u32);

/// Loads each entry's key, and says whether they differ.
fn load_column(keys: &Keys, column: usize, entries: &mut [Entry]) -> bool {
    let Some(first) = entries.first().map(|e| keys.get(e.1 as usize, column)) else {
        return false;
    };
    let mut differ = false;
    for (key, row) in entries {
        *key = keys.get(*row as usize, column);
        differ |= *key != first;
    }
    differ
}

/// Splits at a power of two, so that splits fall between nodes, taking the columns in turn.
/// Entries come sorted by group, and a range that spans groups is split as it stands.
fn arrange(keys: &Keys, entries: &mut [Entry], leaf: usize, mut turn: usize, threads: usize) {
    if entries.len() <= leaf {
        return;
    }
    let middle = entries.len().next_power_of_two() / 2;
    let group = |index: usize| keys.get(entries[index].1 as usize, 0);
    if !keys.is_grouped() || group(0) == group(entries.len() - 1) {
        let (first, columns) = (keys.criteria().start, keys.criteria().len());
        let varies = |turn: &usize| load_column(keys, first + turn % columns, entries);
        let Some(found) = (turn..turn + columns).find(varies) else {
            return;
        };
        entries.select_nth_unstable_by_key(middle, |entry| entry.0);
        turn = found + 1;
    }
    let (low, high) = entries.split_at_mut(middle);
    if threads > 1 && high.len() >= ROWS_FOR_A_THREAD.max(middle / 2) {
        std::thread::scope(|scope| {
            scope.spawn(|| arrange(keys, high, leaf, turn, threads / 2));
            arrange(keys, low, leaf, turn, threads.div_ceil(2));
        });
    } else {
        let threads = if middle > ROWS_FOR_A_THREAD {
            threads
        } else {
            1
        };
        arrange(keys, low, leaf, turn, threads);
        arrange(keys, high, leaf, turn, threads);
    }
}
