//! The parallel sort of the sweeps: a radix sort on the cells of an axis, which compares keys only
//! within a cell.
//!
//! The first pass scatters each part of the input into 256 buckets, by the high bits of the cell.
//! The second pass gathers one bucket from all parts, scatters it by the low bits, and sorts each
//! cell. A cell never falls as its key rises, so the buckets are sorted end to end.

use crate::dominance::keys::axis::Distribution;
use crate::dominance::threads;

/// The number of buckets of the first pass. With more, the second pass would gather them in slices
/// that are too short.
const BUCKETS: usize = 256;
/// The most bits of the cell that the second pass scatters by.
const MOST_LOW_BITS: u32 = 13;
/// The number of entries in a part, which fit the processor's cache. With fewer entries in all, a
/// comparison sort is faster.
pub(crate) const PART_ENTRIES: usize = 16_384;

/// A row that is being sorted.
#[derive(Clone, Copy)]
pub(crate) struct SortEntry<T> {
    pub key: i64,
    /// The row's other keys, carried along so that the sweep need not look them up.
    pub payload: T,
    pub row: u32,
    /// The cell of `key`, which the first pass fills in.
    cell: u32,
}

impl<T> SortEntry<T> {
    pub fn new(key: i64, payload: T, row: u32) -> Self {
        let cell = 0;
        Self {
            key,
            payload,
            row,
            cell,
        }
    }
}

/// Sorts entries by key into consecutive buckets, and returns what `finish` makes of each bucket.
/// Equal keys share a bucket.
///
/// `entries` makes the entries of one of the `parts`. `len` is the number of entries in all, and
/// `key` returns the nth key, so that the keys can be sampled before any entry is made.
pub(crate) fn by_key<I: Send, T: Copy + Send + Sync, R: Send>(
    parts: impl ExactSizeIterator<Item = I> + Send,
    entries: impl Fn(I) -> Vec<SortEntry<T>> + Sync,
    (len, key): (usize, impl Fn(usize) -> i64),
    finish: impl Fn(Vec<SortEntry<T>>) -> R + Sync,
    threads: usize,
) -> Vec<R> {
    if len < PART_ENTRIES {
        let mut all: Vec<_> = parts.flat_map(entries).collect();
        all.sort_unstable_by_key(|entry| entry.key);
        return vec![finish(all)];
    }
    let low_bits = MOST_LOW_BITS.min((len / BUCKETS).ilog2() + 2);
    let axis = Distribution::of_sample(len, key).axis(BUCKETS << low_bits);
    let by_high_bits = |part| {
        let mut part = entries(part);
        part.iter_mut()
            .for_each(|entry| entry.cell = axis.cell(entry.key));
        scattered(&[&part], low_bits, BUCKETS)
    };
    let parts = threads::map(parts, threads, by_high_bits);

    let by_low_bits = |bucket: usize| {
        let slices = (parts.iter()).map(|(part, starts)| &part[starts[bucket]..starts[bucket + 1]]);
        let (mut bucket, _) = scattered(&slices.collect::<Vec<_>>(), 0, 1 << low_bits);
        for cell in bucket.chunk_by_mut(|a, b| a.cell == b.cell) {
            cell.sort_unstable_by_key(|entry| entry.key);
        }
        finish(bucket)
    };
    threads::map(0..BUCKETS, threads.min(parts.len()), by_low_bits)
}

/// Sorts the entries of `slices` into `buckets` buckets, a power of two, by the bits of their cells
/// from `shift` up. Returns the entries, and where each bucket starts, followed by the end of the
/// last.
fn scattered<T: Copy>(
    slices: &[&[SortEntry<T>]],
    shift: u32,
    buckets: usize,
) -> (Vec<SortEntry<T>>, Vec<usize>) {
    let bucket = |entry: &SortEntry<T>| (entry.cell >> shift) as usize & (buckets - 1);
    let (mut to, mut starts) = (slices.concat(), vec![0; buckets + 1]);
    to.iter().for_each(|entry| starts[bucket(entry)] += 1);
    let mut end = 0;
    for count in &mut starts {
        end += *count;
        *count = end;
    }
    for entry in slices.iter().copied().flatten() {
        starts[bucket(entry)] -= 1;
        to[starts[bucket(entry)]] = *entry;
    }
    (to, starts)
}
