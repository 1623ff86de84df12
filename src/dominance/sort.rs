//! Sorts rows by a key in two passes over the cells of an axis, and compares only within a cell.

use super::axis::Spread;
use super::threads;

/// Each pass takes this many bits of the cell.
const BITS: u32 = 10;
const BUCKETS: usize = 1 << BITS;
/// So many entries fit the processor's cache. With fewer in all, comparing is faster.
const PART_ENTRIES: usize = 16 * BUCKETS;

#[derive(Clone, Copy)]
pub(super) struct Entry<T> {
    pub key: i64,
    pub rest: T,
    pub row: u32,
    cell: u32,
}

impl<T> Entry<T> {
    pub fn new(key: i64, rest: T, row: u32) -> Self {
        let cell = 0;
        Self {
            key,
            rest,
            row,
            cell,
        }
    }
}

/// An unstable sort.
pub(super) fn by_key<T: Copy + Send + Sync>(entries: &mut [Entry<T>], threads: usize) {
    if entries.len() < PART_ENTRIES || entries.is_sorted_by_key(|entry| entry.key) {
        return entries.sort_unstable_by_key(|entry| entry.key);
    }
    let axis = Spread::of_sample(entries.len(), |nth| entries[nth].key).axis(BUCKETS * BUCKETS);
    let by_high_bits = |part: &mut [Entry<T>]| {
        let mut bucketed = part.to_vec();
        part.iter_mut()
            .for_each(|entry| entry.cell = axis.cell(entry.key));
        (scatter([&*part].into_iter(), &mut bucketed, BITS), bucketed)
    };
    let parts = threads::map(entries.chunks_mut(PART_ENTRIES), threads, by_high_bits);

    let pieces = |bucket: usize| {
        (parts.iter()).map(move |(starts, part)| &part[starts[bucket]..starts[bucket + 1]])
    };
    let mut rest = entries;
    let place = |bucket| {
        let len: usize = pieces(bucket).map(<[_]>::len).sum();
        (bucket, rest.split_off_mut(..len).unwrap_or_default())
    };
    let by_low_bits = |(bucket, place): (usize, &mut [Entry<T>])| {
        scatter(pieces(bucket), place, 0);
        for cell in place.chunk_by_mut(|a, b| a.cell == b.cell) {
            cell.sort_unstable_by_key(|entry| entry.key);
        }
    };
    threads::map(
        (0..BUCKETS).map(place),
        threads.min(parts.len()),
        by_low_bits,
    );
}

/// Copies entries in the order of some bits of their cells. Returns where each bucket starts.
fn scatter<'a, T: Copy + 'a>(
    from: impl Iterator<Item = &'a [Entry<T>]> + Clone,
    to: &mut [Entry<T>],
    shift: u32,
) -> Vec<usize> {
    let bucket = |entry: &Entry<T>| (entry.cell >> shift) as usize % BUCKETS;
    let mut starts = vec![0; BUCKETS + 1];
    from.clone()
        .flatten()
        .for_each(|entry| starts[bucket(entry)] += 1);
    (1..=BUCKETS).for_each(|next| starts[next] += starts[next - 1]);
    from.flatten().for_each(|entry| {
        starts[bucket(entry)] -= 1;
        to[starts[bucket(entry)]] = *entry;
    });
    starts
}
