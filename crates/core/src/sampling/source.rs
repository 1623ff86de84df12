//! The [`Source`] trait, which is all that the algorithms need of a table, and the words for a
//! table's parts.
//!
//! ```text
//! segment |<------------------------------ rows 0..n ------------------------------>|
//! pages   |  price  |  price  |  price  |  price  |  price  |  price  |  price  |
//!         |     stars     |     stars     |     stars     |     stars     |  stars  |
//! blocks  |         |         |         |         |         |         |         |
//! runs               <-> <--->                                <------------->
//! ```
//!
//! | Word | Meaning |
//! |---|---|
//! | segment | Rows whose number is known before any is read: a file, a row group or a batch |
//! | page | The unit that Parquet stores and compresses. Pages of two columns need not line up |
//! | block | The least worth reading, and what a sample draws: a page of the largest column |
//! | piece | Any neighbouring rows of one segment, such as a block or rows that share statistics |
//! | run | One of the sorted, disjoint ranges of a segment's rows that a read asks for |
//! | position | A row's number, counted through all segments and before any filter |

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::UInt64Type;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt};

use super::{Skimmed, Summary};
use crate::dominance::{Budget, Result};

/// A range of neighbouring rows in one segment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    /// The index of the segment in [`Source::segments`].
    pub segment: usize,
    /// The rows, counted from the start of the segment.
    pub rows: Range<usize>,
}

/// A stream of batches whose columns have their true types.
pub type Batches = BoxStream<'static, Result<RecordBatch>>;
/// A stream of batches in the cheaper form that [`Source::skim`] yields.
pub type Skim = BoxStream<'static, Result<Skimmed>>;

/// A table as the algorithms see it: a list of segments, each of which splits into blocks.
///
/// The split into blocks may take a read to learn, but it must be fixed in advance. The guarantee
/// fails if the blocks depend on the draws, or if a segment's row count is wrong.
pub trait Source: Send + Sync + 'static {
    /// Returns the number of stored rows in each segment, including rows that do not match.
    fn segments(&self) -> &[usize];

    /// Returns whether reads may leave out rows, because they fail a `WHERE` or are deleted.
    fn is_filtered(&self) -> bool;

    /// Returns statistics with one piece for each segment, in the order of the segments.
    fn summary(&self) -> Result<Summary>;

    /// Returns the statistics of smaller pieces that together span `piece`, or `None` if the table
    /// has no such statistics.
    fn page_summary(&self, piece: Piece) -> impl Future<Output = Result<Option<Summary>>> + Send;

    /// Returns the block that holds `row`, which is counted from the start of `segment`.
    fn block_at(&self, segment: usize, row: usize) -> impl Future<Output = Result<Piece>> + Send;

    /// Reads the matching rows among the sorted, disjoint `runs` of a segment, for a caller that
    /// will keep few of them. The last column holds the rows' [`positions`].
    fn skim(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
    ) -> impl Future<Output = Result<Skim>> + Send;

    /// Reads the same rows as [`Self::skim`], for a caller that keeps them all and so needs their
    /// true types. The last column holds the rows' [`positions`].
    fn read(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
    ) -> impl Future<Output = Result<Batches>> + Send {
        let batches = |skim: Skim| skim.map(|rows| rows?.all()).boxed();
        self.skim(segment, runs).map_ok(batches)
    }

    /// Starts `work` concurrently with the caller. Dropping the returned future cancels the work.
    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> BoxFuture<'static, Result<T>>;

    /// Returns how many spawned tasks are worth having under way at once.
    fn concurrency(&self) -> usize;

    /// Returns a new memory budget, for one task or data structure.
    fn budget(&self) -> Box<dyn Budget>;

    /// Returns the cost of reading a block's late columns, as a share of the cost of
    /// [`Self::read`]. Late columns are read only for the rows of the answer. The share may be
    /// unknown, and so 0, until a block has been read.
    fn late_share(&self) -> f64 {
        0.0
    }
}

/// Returns the position of each segment's first row, given the segments' row counts.
pub fn starts(segments: &[usize]) -> Vec<u64> {
    let start = |next: &mut u64, &rows: &usize| Some(std::mem::replace(next, *next + rows as u64));
    segments.iter().scan(0, start).collect()
}

/// Returns the position of each row in a batch that a [`Source`] has read. A position is the row's
/// number counted through all segments, and is stored in the batch's last column.
pub fn positions(batch: &RecordBatch) -> &[u64] {
    let last = batch.column(batch.num_columns() - 1);
    last.as_primitive::<UInt64Type>().values()
}

/// Runs `work` on several items at once, and yields the results in the order of `items`.
///
/// That order keeps answers independent of threads and of the timing of reads. The guarantee needs
/// it too: if results came as they finished, blocks that are quick to read would place their bets
/// first.
pub fn in_order<S: Source, I: Send + 'static, T: Send + 'static, F>(
    source: &Arc<S>,
    items: Vec<I>,
    work: impl Fn(Arc<S>, I) -> F + Send + 'static,
) -> BoxStream<'static, Result<T>>
where
    F: Future<Output = Result<T>> + Send + 'static,
{
    let (source, concurrency) = (source.clone(), source.concurrency());
    let start = move |item| source.spawn(work(source.clone(), item));
    futures::stream::iter(items)
        .map(start)
        .buffered(concurrency)
        .boxed()
}
