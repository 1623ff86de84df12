//! Sorts rows by a key in two passes over the cells of an axis, and compares only within a cell.

use crate::dominance::keys::axis::Spread;
use crate::dominance::threads;

/// Of the first pass. With more, the second would gather them in pieces that are too short.
const BUCKETS: usize = 256;
/// The second pass takes at most so many bits of the cell.
const MOST_LOW_BITS: u32 = 13;
/// So many entries fit the processor's cache. With fewer in all, comparing is faster.
pub(crate) const PART_ENTRIES: usize = 16_384;

#[derive(Clone, Copy)]
pub(crate) struct Entry<T> {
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

/// Sorts the entries that some parts make into buckets that follow each other, and returns what
/// `finish` makes of each. Equal keys share a bucket. `key` gives any of the `len` keys.
pub(crate) fn by_key<I: Send, T: Copy + Send + Sync, R: Send>(
    parts: impl ExactSizeIterator<Item = I> + Send,
    entries: impl Fn(I) -> Vec<Entry<T>> + Sync,
    (len, key): (usize, impl Fn(usize) -> i64),
    finish: impl Fn(Vec<Entry<T>>) -> R + Sync,
    threads: usize,
) -> Vec<R> {
    if len < PART_ENTRIES {
        let mut all: Vec<_> = parts.flat_map(entries).collect();
        all.sort_unstable_by_key(|entry| entry.key);
        return vec![finish(all)];
    }
    let low_bits = MOST_LOW_BITS.min((len / BUCKETS).ilog2() + 2);
    let axis = Spread::of_sample(len, key).axis(BUCKETS << low_bits);
    let by_high_bits = |part| {
        let mut part = entries(part);
        part.iter_mut()
            .for_each(|entry| entry.cell = axis.cell(entry.key));
        scattered(&[&part], low_bits, BUCKETS)
    };
    let parts = threads::map(parts, threads, by_high_bits);

    let by_low_bits = |bucket: usize| {
        let pieces = (parts.iter()).map(|(part, starts)| &part[starts[bucket]..starts[bucket + 1]]);
        let (mut bucket, _) = scattered(&pieces.collect::<Vec<_>>(), 0, 1 << low_bits);
        for cell in bucket.chunk_by_mut(|a, b| a.cell == b.cell) {
            cell.sort_unstable_by_key(|entry| entry.key);
        }
        finish(bucket)
    };
    threads::map(0..BUCKETS, threads.min(parts.len()), by_low_bits)
}

/// The entries in the order of some bits of their cells, which make a power of two of buckets, and
/// where each bucket starts.
fn scattered<T: Copy>(
    pieces: &[&[Entry<T>]],
    shift: u32,
    buckets: usize,
) -> (Vec<Entry<T>>, Vec<usize>) {
    let bucket = |entry: &Entry<T>| (entry.cell >> shift) as usize & (buckets - 1);
    let (mut to, mut starts) = (pieces.concat(), vec![0; buckets + 1]);
    to.iter().for_each(|entry| starts[bucket(entry)] += 1);
    let mut end = 0;
    for count in &mut starts {
        end += *count;
        *count = end;
    }
    for entry in pieces.iter().copied().flatten() {
        starts[bucket(entry)] -= 1;
        to[starts[bucket(entry)]] = *entry;
    }
    (to, starts)
}
