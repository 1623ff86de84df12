//! Ranks rows of many `DIFF` groups in *partitions* that each fit the processor's cache.
//!
//! Numbering a million groups, and bringing the rows of each together, would miss the cache several
//! times for each row. But rows of different groups are never compared. So the rows are first dealt
//! into partitions by a hash of their group, and each partition is then ranked on its own:
//!
//! ```text
//!                input        sorted by partition        partitions
//! chunk 0     a  c  b  d   ->    a  d | c  b       ->    a  d  d  a
//! chunk 1     d  b  a  c   ->    d  a | b  c       ->    c  b  b  c
//! ```
//!
//! Both steps run on all threads, and each reads at random only within a chunk or a partition.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use arrow::array::{RecordBatch, UInt32Array};
use hashbrown::DefaultHashBuilder;

use super::budget::Budget;
use super::criterion::{Criterion, Order};
use super::index::arrange::counting_sort;
use super::keys::encoder::group_values;
use super::keys::groups::{Groups, hashes};
use super::result::Result;
use super::storage::{concat, even_sample, take_compactly};
use super::threads;

/// The number of rows that a partition should have.
const PARTITION_ROWS: usize = 8192;
/// The most partitions. With more, a chunk would give each of them too few rows.
const MOST_PARTITIONS: usize = 256;
/// The number of neighbouring rows that are sorted by partition together.
const CHUNK_ROWS: usize = 131_072;
/// The number of rows that are sampled to tell whether the groups are many.
const SAMPLE_ROWS: usize = 1024;

/// Returns whether a sample of `batch` has at least one group for every two rows. For shuffled
/// groups of equal size, that takes about 650 groups. No group may have over an eighth of the sample,
/// since its partition would have only one thread.
pub(super) fn has_many_groups(order: &Order, batch: &RecordBatch) -> Result<bool> {
    if !order.has_groups() || batch.num_rows() < SAMPLE_ROWS {
        return Ok(false);
    }
    let values = even_sample(&order.values(batch), SAMPLE_ROWS)?;
    let (groups, numbers) = Groups::fit(&group_values(&order.directions(), &values)?)?;
    let mut sizes = vec![0; groups.len()];
    (numbers.into_rows().into_iter()).for_each(|group| sizes[group as usize] += 1);
    Ok(sizes.len() >= SAMPLE_ROWS / 2 && sizes.iter().all(|&size| size <= SAMPLE_ROWS / 8))
}

/// Returns the layer of each row of `batch`, as `rank` gives it for the row's partition.
pub(super) fn rank(
    order: &Order,
    batch: &RecordBatch,
    budget: &dyn Budget,
    rank: impl Fn(&Order, &RecordBatch, &dyn Budget) -> Result<Vec<u32>> + Sync,
) -> Result<Vec<u32>> {
    let (order, batch) = &compared_columns(order, batch)?;
    let len = batch.num_rows();
    let partitions = len.div_ceil(PARTITION_ROWS).min(MOST_PARTITIONS);
    let hasher = DefaultHashBuilder::default();
    let sort = |first: usize| {
        budget.check_wanted()?;
        let rows = batch.slice(first, CHUNK_ROWS.min(len - first));
        let groups = group_values(&order.directions(), &order.values(&rows))?;
        Chunk::new(first, &rows, &hashes(&groups, &hasher)?, partitions)
    };
    let chunks = threads::map_large((0..len).step_by(CHUNK_ROWS), budget.threads(), sort);
    let chunks = chunks.into_iter().collect::<Result<Vec<_>>>()?;

    let ranks: Vec<_> = (0..len).map(|_| AtomicU32::new(0)).collect();
    let one_thread = budget.fork();
    let rank_partition = |partition: usize| {
        budget.check_wanted()?;
        let slices = chunks.iter().map(|chunk| chunk.rows(partition));
        let rows = concat(&slices.collect::<Vec<_>>())?;
        if rows.num_rows() == 0 {
            return Ok(());
        }
        let mut found = rank(order, &rows, one_thread.as_ref())?.into_iter();
        for chunk in &chunks {
            for (row, rank) in chunk.row_numbers(partition).zip(&mut found) {
                ranks[row].store(rank, Relaxed);
            }
        }
        Ok(())
    };
    let outcomes = threads::map(0..partitions, budget.threads(), rank_partition);
    outcomes.into_iter().collect::<Result<()>>()?;
    Ok(ranks.into_iter().map(AtomicU32::into_inner).collect())
}

/// Returns the columns of `batch` that decide a row's layer, and the order on those columns.
fn compared_columns(order: &Order, batch: &RecordBatch) -> Result<(Order, RecordBatch)> {
    // `DISTINCT` chooses among equal rows by their whole content.
    if order.distinct {
        return Ok((order.clone(), batch.clone()));
    }
    let columns: Vec<_> = order.criteria.iter().map(|c| c.column).collect();
    let criterion = |(column, direction)| Criterion { column, direction };
    let criteria = order.directions().into_iter().enumerate().map(criterion);
    let order = Order {
        criteria: criteria.collect(),
        ..*order
    };
    Ok((order, batch.project(&columns)?))
}

/// Neighbouring rows of the input, sorted by partition.
struct Chunk {
    /// The number of the chunk's first row in the input.
    first: usize,
    sorted: RecordBatch,
    /// The place that each row of `sorted` had in the chunk.
    places: UInt32Array,
    /// The row of `sorted` at which each partition starts, followed by the end of the last.
    starts: Vec<u32>,
}

impl Chunk {
    /// Sorts `rows`, whose groups have these `hashes`, by their partitions.
    fn new(first: usize, rows: &RecordBatch, hashes: &[u64], partitions: usize) -> Result<Self> {
        let partition = |hash: u64| (((hash >> 32) * partitions as u64) >> 32) as usize;
        let dealt =
            (0..hashes.len() as u32).map(|place| (partition(hashes[place as usize]), place));
        let (places, starts) = counting_sort(dealt, partitions);
        let places = UInt32Array::from(places);
        Ok(Self {
            first,
            sorted: take_compactly(rows, &places, 1)?,
            places,
            starts,
        })
    }

    fn rows(&self, partition: usize) -> RecordBatch {
        let range = self.range(partition);
        self.sorted.slice(range.start, range.len())
    }

    fn range(&self, partition: usize) -> Range<usize> {
        self.starts[partition] as usize..self.starts[partition + 1] as usize
    }

    /// Returns the numbers in the input of the chunk's rows of `partition`.
    fn row_numbers(&self, partition: usize) -> impl Iterator<Item = usize> {
        let places = &self.places.values()[self.range(partition)];
        places.iter().map(|&place| self.first + place as usize)
    }
}
