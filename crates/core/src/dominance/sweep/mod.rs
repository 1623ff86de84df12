//! The skyline of up to three criteria in n log n, however many rows are in it.
//!
//! In sorted order a row comes after all that dominate it. So it is in the skyline unless an earlier
//! one that differs from it covers its other keys.

pub(crate) mod sort;
mod staircase;

use std::convert::identity;

use self::sort::{Entry, PART_ENTRIES};
use self::staircase::Staircase;
use crate::dominance::index::arrange::by_group;
use crate::dominance::keys::Keys;
use crate::dominance::threads;

/// Each share of a sweep is also checked against all shares before it, so more would gain little.
const MOST_SHARES: usize = 4;
/// Buckets of one sort that make a part of the next.
const PART_BUCKETS: usize = 4;

/// Whether [`of_two`] or [`of_three`] takes such keys.
pub(crate) fn suits(keys: &Keys) -> bool {
    matches!(
        (keys.criteria().len(), keys.is_grouped()),
        (1 | 2, _) | (3, false)
    )
}

/// The rows by one column, each with `rest`.
fn sorted<T: Copy + Send + Sync, R: Send>(
    (keys, column): (&Keys, usize),
    rows: &[u32],
    rest: impl Fn(usize) -> T + Sync,
    finish: impl Fn(Vec<Entry<T>>) -> R + Sync,
    threads: usize,
) -> Vec<R> {
    let key = |row: u32| keys.get(row as usize, column);
    let entry = |&row: &u32| Entry::new(key(row), rest(row as usize), row);
    let entries = |rows: &[u32]| rows.iter().map(entry).collect();
    let sample = (rows.len(), |nth| key(rows[nth]));
    sort::by_key(rows.chunks(PART_ENTRIES), entries, sample, finish, threads)
}

fn ties<T>(bucket: &[Entry<T>]) -> impl Iterator<Item = &[Entry<T>]> {
    bucket.chunk_by(|a, b| a.key == b.key)
}

/// For one or two criteria. Returns the skyline by group and first criterion.
pub(crate) fn of_two(keys: &Keys, rows: &[u32], threads: usize) -> Vec<u32> {
    let (first, last) = (keys.criteria().start, keys.width() - 1);
    let key = |row: usize| keys.get(row, last);
    let sweep = |bucket: Vec<Entry<i64>>| {
        let mut skyline = Vec::new();
        sweep_two(&bucket, &mut skyline);
        skyline
    };
    let (mut skyline, mut few) = (Vec::with_capacity(rows.len()), Vec::new());
    for rows in by_group(keys, rows).chunk_by(|&a, &b| keys.group(a) == keys.group(b)) {
        // There may be millions of small groups, so these share one buffer.
        if rows.len() < PART_ENTRIES {
            let entry =
                |&row: &u32| Entry::new(keys.get(row as usize, first), key(row as usize), row);
            few.clear();
            few.extend(rows.iter().map(entry));
            few.sort_unstable_by_key(|entry| entry.key);
            sweep_two(&few, &mut skyline);
            continue;
        }
        let start = skyline.len();
        for rows in sorted((keys, first), rows, key, sweep, threads) {
            // A bucket's last keys fall, and those before it beat all that are not below theirs.
            let best = skyline[start..].last().map(|&row| key(row as usize));
            let is_beaten = |&row: &u32| best.is_some_and(|best| best <= key(row as usize));
            skyline.extend_from_slice(&rows[rows.partition_point(is_beaten)..]);
        }
    }
    skyline
}

/// Appends the skyline of rows that are sorted by their first key.
fn sweep_two(sorted: &[Entry<i64>], skyline: &mut Vec<u32>) {
    let mut best = None;
    for tied in ties(sorted) {
        let least = tied.iter().map(|entry| entry.rest).min();
        if best.is_none() || least < best {
            best = least;
            let winners = tied.iter().filter(|entry| Some(entry.rest) == least);
            skyline.extend(winners.map(|entry| entry.row));
        }
    }
}

/// Beside a row's first key: the rank of its second, and its third.
type Step = (u32, i64);
/// Beside a row's second key: its first and third.
type Others = (i64, i64);

/// For three criteria without groups. Each thread sweeps a share of the first key's range.
pub(crate) fn of_three(keys: &Keys, rows: &[u32], threads: usize) -> Vec<u32> {
    let mut buckets = with_steps(keys, rows, threads);
    let share = buckets.len().div_ceil(threads.clamp(1, MOST_SHARES));
    let sweep = |buckets: &mut [Vec<Entry<Step>>]| {
        let mut staircase = Staircase::new(rows.len());
        for bucket in buckets {
            for tied in bucket.chunk_by_mut(|a, b| a.key == b.key) {
                tied.sort_unstable_by_key(|entry| entry.rest);
            }
            let (mut last, mut stays) = (None, false);
            bucket.retain(|&Entry { key, rest, .. }| {
                if last.replace((key, rest)) != Some((key, rest)) {
                    stays = staircase.add(rest.0 as usize, rest.1);
                }
                stays
            });
        }
        staircase
    };
    let staircases = threads::each(buckets.chunks_mut(share), threads, sweep);

    let past_earlier_shares = |(nth, bucket): (usize, Vec<Entry<Step>>)| -> Vec<u32> {
        let earlier = &staircases[..nth / share];
        let is_covered =
            |(rank, third): Step| earlier.iter().any(|s| s.covers(rank as usize, third));
        let rest = bucket.iter().filter(|entry| !is_covered(entry.rest));
        rest.map(|entry| entry.row).collect()
    };
    threads::map(
        buckets.into_iter().enumerate(),
        threads,
        past_earlier_shares,
    )
    .concat()
}

/// The rows by their first key.
fn with_steps(keys: &Keys, rows: &[u32], threads: usize) -> Vec<Vec<Entry<Step>>> {
    let others = |row| (keys.get(row, 0), keys.get(row, 2));
    let (mut parts, mut rank) = (Vec::new(), 0);
    let mut by_second = sorted((keys, 1), rows, others, identity, threads);
    for buckets in by_second.chunks_mut(PART_BUCKETS) {
        let len: usize = buckets.iter().map(Vec::len).sum();
        parts.push((rank, buckets));
        rank += len as u32;
    }
    let ranked = |(mut rank, buckets): (u32, &mut [Vec<Entry<Others>>])| {
        let mut entries = Vec::with_capacity(buckets.iter().map(Vec::len).sum());
        for bucket in buckets.iter_mut().map(std::mem::take) {
            for tied in ties(&bucket) {
                entries.extend(
                    tied.iter()
                        .map(|e| Entry::new(e.rest.0, (rank, e.rest.1), e.row)),
                );
                rank += 1;
            }
        }
        entries
    };
    let sample = (rows.len(), |nth| keys.get(rows[nth] as usize, 0));
    sort::by_key(parts.into_iter(), ranked, sample, identity, threads)
}
