//! The skyline of up to three criteria in n log n, however many rows are in it.
//!
//! In sorted order a row comes after all that dominate it. So it is in the skyline unless an earlier
//! one that differs from it covers its other keys.

use super::arrange::by_group;
use super::keys::Keys;
use super::sort::{self, Entry};
use super::staircase::Staircase;

/// For one or two criteria. Returns the skyline by group and first criterion.
pub(super) fn of_two(keys: &Keys, rows: &[u32], threads: usize) -> Vec<u32> {
    let key = |row: u32, column| keys.get(row as usize, column);
    let (first, last) = (keys.criteria().start, keys.width() - 1);
    let (mut skyline, mut entries) = (Vec::new(), Vec::new());
    for rows in by_group(keys, rows).chunk_by(|&a, &b| keys.group(a) == keys.group(b)) {
        entries.clear();
        entries.extend(
            rows.iter()
                .map(|&row| Entry::new(key(row, first), key(row, last), row)),
        );
        sort::by_key(&mut entries, threads);
        let mut best = None;
        for tied in entries.chunk_by(|a, b| a.key == b.key) {
            let least = tied.iter().map(|entry| entry.rest).min();
            if best.is_none() || least < best {
                best = least;
                let winners = tied.iter().filter(|entry| Some(entry.rest) == least);
                skyline.extend(winners.map(|entry| entry.row));
            }
        }
    }
    skyline
}

/// For three criteria without groups.
pub(super) fn of_three(keys: &Keys, rows: &[u32], threads: usize) -> Vec<u32> {
    let key = |row: u32, column| keys.get(row as usize, column);
    let by_second = |&row: &u32| Entry::new(key(row, 1), (key(row, 0), key(row, 2)), row);
    let mut entries: Vec<_> = rows.iter().map(by_second).collect();
    sort::by_key(&mut entries, threads);
    let mut ranks = 0;
    for tied in entries.chunk_by_mut(|a, b| a.key == b.key) {
        for entry in tied {
            (entry.key, entry.rest.0) = (entry.rest.0, ranks);
        }
        ranks += 1;
    }

    // Now by the first key, before the rank of the second and the third key.
    sort::by_key(&mut entries, threads);
    let (mut skyline, mut staircase) = (Vec::new(), Staircase::new(ranks as usize));
    for tied in entries.chunk_by_mut(|a, b| a.key == b.key) {
        tied.sort_unstable_by_key(|entry| entry.rest);
        for equal in tied.chunk_by(|a, b| a.rest == b.rest) {
            let (rank, third) = equal[0].rest;
            if staircase.add(rank as usize, third) {
                skyline.extend(equal.iter().map(|entry| entry.row));
            }
        }
    }
    skyline
}
