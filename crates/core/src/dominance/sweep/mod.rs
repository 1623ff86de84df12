//! Finds the skyline of up to three criteria in O(n log n), however many rows are in it.
//!
//! In lexicographic order, a row comes after all rows that dominate it. So a row is in the skyline
//! unless an earlier row that differs from it covers its other keys. With two criteria, the sweep
//! only has to remember the best second key so far:
//!
//! ```text
//! sorted rows            (1,9)  (2,6)  (2,7)  (3,8)  (4,6)  (5,2)  (5,2)
//! best before this tie    none    9      9      6      6      6      6
//! in the skyline          yes    yes    no     no     no     yes    yes
//! ```
//!
//! Rows that tie on the first key are judged together. Only the rows with the least second key
//! among them can stay, and equal rows all stay. With three criteria, a [`Staircase`] of the second
//! and third keys takes the place of the best key.
//!
//! The invariant is that the best key, or the staircase, is the skyline of the rows swept so far,
//! with their first key left out.

pub(crate) mod sort;
mod staircase;

use std::convert::identity;

use self::sort::{PART_ENTRIES, SortEntry};
use self::staircase::Staircase;
use crate::dominance::index::arrange::by_group;
use crate::dominance::keys::Keys;
use crate::dominance::threads;

/// The most threads that sweep three criteria. Each thread's share is also checked against all
/// shares before it, so more would gain little.
const MOST_SHARES: usize = 4;
/// The number of buckets of the sort by the second key that make one part of the sort by the first.
const PART_BUCKETS: usize = 4;

/// Returns whether [`of_two`] or [`of_three`] can find the skyline of `keys`.
pub(crate) fn suits(keys: &Keys) -> bool {
    matches!(
        (keys.criteria().len(), keys.is_grouped()),
        (1 | 2, _) | (3, false)
    )
}

/// Sorts `rows` by their key in `column`, each with its `payload`. Returns what `finish` makes of
/// each bucket of the sorted rows.
fn sorted<T: Copy + Send + Sync, R: Send>(
    (keys, column): (&Keys, usize),
    rows: &[u32],
    payload: impl Fn(usize) -> T + Sync,
    finish: impl Fn(Vec<SortEntry<T>>) -> R + Sync,
    threads: usize,
) -> Vec<R> {
    let key = |row: u32| keys.get(row as usize, column);
    let entry = |&row: &u32| SortEntry::new(key(row), payload(row as usize), row);
    let entries = |rows: &[u32]| rows.iter().map(entry).collect();
    let sample = (rows.len(), |nth| key(rows[nth]));
    sort::by_key(rows.chunks(PART_ENTRIES), entries, sample, finish, threads)
}

/// Splits a sorted bucket into its sets of entries with equal keys.
fn ties<T>(bucket: &[SortEntry<T>]) -> impl Iterator<Item = &[SortEntry<T>]> {
    bucket.chunk_by(|a, b| a.key == b.key)
}

/// Returns the skyline of `rows` for one or two criteria, ordered by group and then by the first
/// criterion.
pub(crate) fn of_two(keys: &Keys, rows: &[u32], threads: usize) -> Vec<u32> {
    // With one criterion, the first and the last column are the same.
    let (first, last) = (keys.criteria().start, keys.width() - 1);
    let key = |row: usize| keys.get(row, last);
    let sweep = |bucket: Vec<SortEntry<i64>>| {
        let mut skyline = Vec::new();
        sweep_two(&bucket, &mut skyline);
        skyline
    };
    let (mut skyline, mut few) = (Vec::with_capacity(rows.len()), Vec::new());
    for rows in by_group(keys, rows).chunk_by(|&a, &b| keys.group(a) == keys.group(b)) {
        // There may be millions of small groups, so they all share one buffer.
        if rows.len() < PART_ENTRIES {
            let entry =
                |&row: &u32| SortEntry::new(keys.get(row as usize, first), key(row as usize), row);
            few.clear();
            few.extend(rows.iter().map(entry));
            few.sort_unstable_by_key(|entry| entry.key);
            sweep_two(&few, &mut skyline);
            continue;
        }
        let start = skyline.len();
        for rows in sorted((keys, first), rows, key, sweep, threads) {
            // Each bucket was swept on its own, so its skyline has falling last keys. The earlier
            // buckets dominate the prefix of it that is not below their best last key.
            let best = skyline[start..].last().map(|&row| key(row as usize));
            let is_beaten = |&row: &u32| best.is_some_and(|best| best <= key(row as usize));
            skyline.extend_from_slice(&rows[rows.partition_point(is_beaten)..]);
        }
    }
    skyline
}

/// Appends the skyline of `sorted` to `skyline`. The entries are sorted by their first key, and
/// carry their second key as the payload.
fn sweep_two(sorted: &[SortEntry<i64>], skyline: &mut Vec<u32>) {
    let mut best = None;
    for tied in ties(sorted) {
        let least = tied.iter().map(|entry| entry.payload).min();
        if best.is_none() || least < best {
            best = least;
            let winners = tied.iter().filter(|entry| Some(entry.payload) == least);
            skyline.extend(winners.map(|entry| entry.row));
        }
    }
}

/// The payload of a row that is sorted by its first key: the rank of its second key, and its third
/// key.
type RankAndThird = (u32, i64);
/// The payload of a row that is sorted by its second key: its first and third keys.
type FirstAndThird = (i64, i64);

/// Returns the skyline of `rows` for three criteria without groups.
///
/// Each thread sweeps a *share* of the first key's range with a staircase of its own. The survivors
/// of a share are then checked against the final staircases of all earlier shares.
pub(crate) fn of_three(keys: &Keys, rows: &[u32], threads: usize) -> Vec<u32> {
    let mut buckets = sorted_with_ranks(keys, rows, threads);
    let share = buckets.len().div_ceil(threads.clamp(1, MOST_SHARES));
    let sweep = |buckets: &mut [Vec<SortEntry<RankAndThird>>]| {
        let mut staircase = Staircase::new(rows.len());
        for bucket in buckets {
            for tied in bucket.chunk_by_mut(|a, b| a.key == b.key) {
                tied.sort_unstable_by_key(|entry| entry.payload);
            }
            // Equal rows do not dominate each other, so a repeat gets the verdict of the row before
            // it.
            let (mut last, mut stays) = (None, false);
            bucket.retain(|&SortEntry { key, payload, .. }| {
                if last.replace((key, payload)) != Some((key, payload)) {
                    stays = staircase.add(payload.0 as usize, payload.1);
                }
                stays
            });
        }
        staircase
    };
    let staircases = threads::map_large(buckets.chunks_mut(share), threads, sweep);

    let past_earlier_shares = |(nth, bucket): (usize, Vec<SortEntry<RankAndThird>>)| -> Vec<u32> {
        let earlier = &staircases[..nth / share];
        let is_covered =
            |(rank, third): RankAndThird| earlier.iter().any(|s| s.covers(rank as usize, third));
        let kept = bucket.iter().filter(|entry| !is_covered(entry.payload));
        kept.map(|entry| entry.row).collect()
    };
    threads::map(
        buckets.into_iter().enumerate(),
        threads,
        past_earlier_shares,
    )
    .concat()
}

/// Returns `rows` in buckets sorted by their first key. A sort by the second key comes before that,
/// to replace the second key by the rank that a [`Staircase`] needs.
fn sorted_with_ranks(
    keys: &Keys,
    rows: &[u32],
    threads: usize,
) -> Vec<Vec<SortEntry<RankAndThird>>> {
    let others = |row| (keys.get(row, 0), keys.get(row, 2));
    let (mut parts, mut rank) = (Vec::new(), 0);
    let mut by_second = sorted((keys, 1), rows, others, identity, threads);
    // The ranks of a part start at the number of rows before it, so that the parts can be ranked in
    // parallel. Ties leave gaps in the ranks, which do no harm.
    for buckets in by_second.chunks_mut(PART_BUCKETS) {
        let len: usize = buckets.iter().map(Vec::len).sum();
        parts.push((rank, buckets));
        rank += len as u32;
    }
    let ranked = |(mut rank, buckets): (u32, &mut [Vec<SortEntry<FirstAndThird>>])| {
        let mut entries = Vec::with_capacity(buckets.iter().map(Vec::len).sum());
        for bucket in buckets.iter_mut().map(std::mem::take) {
            for tied in ties(&bucket) {
                entries.extend(
                    tied.iter()
                        .map(|e| SortEntry::new(e.payload.0, (rank, e.payload.1), e.row)),
                );
                rank += 1;
            }
        }
        entries
    };
    let sample = (rows.len(), |nth| keys.get(rows[nth] as usize, 0));
    sort::by_key(parts.into_iter(), ranked, sample, identity, threads)
}
