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
//! | block | The least worth reading, and what a sample draws: a page of the largest column read |
//! | piece | Any neighbouring rows of one segment, such as a block or rows that share statistics |
//! | run | One of the sorted, disjoint ranges of a segment's rows that a read asks for |
//! | position | A row's number, counted through all segments and before any filter |
//!
//! Under a join, a source counts *slots* as its rows: one for each partner that a stored row may
//! have. An empty slot is a row that does not match.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use parking_lot::RwLock;

use super::{Piece, Skimmed, Summary};
use crate::dominance::{Budget, Front, Result};

/// A stream of batches whose columns have their true types.
pub type Batches = BoxStream<'static, Result<RecordBatch>>;
/// A stream of batches in the cheaper form that [`Source::skim`] yields.
pub type Skim = BoxStream<'static, Result<Skimmed>>;

/// The newest front of a skyline that is still growing, shared with the tasks that read for it.
pub type LatestFront = Arc<RwLock<Arc<Front>>>;

/// A table as the algorithms see it: a list of segments, each of which splits into blocks.
///
/// The split into blocks may take a read to learn, but it must be fixed in advance. The guarantee
/// fails if the blocks depend on the draws, or if a segment's row count is wrong.
pub trait Source: Send + Sync + 'static {
    /// Returns the number of stored rows in each segment, including rows that do not match.
    fn segments(&self) -> &[usize];

    /// Returns the schema of the batches that [`Self::read`] gives.
    fn schema(&self) -> SchemaRef;

    /// Returns whether a segment had to be read whole before the run. Its rows cost next to
    /// nothing, so a sample over blocks starts with all of them.
    fn is_held(&self, _segment: usize) -> bool {
        false
    }

    /// Returns whether reads may leave out rows, because they fail a `WHERE` or are deleted.
    fn is_filtered(&self) -> bool;

    /// Returns statistics with one piece for each segment, in the order of the segments.
    fn summary(&self) -> Result<Summary>;

    /// Returns the statistics of smaller pieces that together span `piece`, or `None` if the table
    /// has no such statistics.
    fn page_summary(&self, piece: Piece) -> impl Future<Output = Result<Option<Summary>>> + Send;

    /// Returns the block that holds `row`, which is counted from the start of `segment`.
    fn block_at(&self, segment: usize, row: usize) -> impl Future<Output = Result<Piece>> + Send;

    /// Returns the block that a random draw of `row` takes. That is a part of [`Self::block_at`]'s
    /// if the table can find smaller blocks at a cost, which is worth paying only for a block that
    /// will be read. The split into these parts must be fixed in advance too.
    fn drawn_block_at(
        &self,
        segment: usize,
        row: usize,
    ) -> impl Future<Output = Result<Piece>> + Send {
        self.block_at(segment, row)
    }

    /// Returns whether reads spend most of their time waiting, so that reading ahead pays.
    fn is_remote(&self) -> bool {
        false
    }

    /// Fetches what [`Self::skim`] would read of `block`, for a caller that may leave the stream
    /// alone for long. Returns `None`, and never waits, if too much has been fetched ahead.
    fn skim_ahead(&self, _block: Piece) -> impl Future<Output = Result<Option<Skim>>> + Send {
        std::future::ready(Ok(None))
    }

    /// Reads the matching rows among the sorted, disjoint `runs` of a segment, for a caller that
    /// will keep few of them. The last column holds the rows' [`positions`](super::positions).
    fn skim(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
    ) -> impl Future<Output = Result<Skim>> + Send;

    /// Reads the same rows as [`Self::skim`], for a caller that keeps them all and so needs their
    /// true types. The last column holds the rows' [`positions`](super::positions).
    fn read(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
    ) -> impl Future<Output = Result<Batches>> + Send {
        let batches = |skim: Skim| skim.map(|rows| rows?.all()).boxed();
        self.skim(segment, runs).map_ok(batches)
    }

    /// Reads like [`Self::skim`], but may leave out rows that `front` dominates. A join can then
    /// drop a row before it looks for the row's partners.
    fn skim_undominated(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
        _front: &LatestFront,
    ) -> impl Future<Output = Result<Skim>> + Send {
        self.skim(segment, runs)
    }

    /// Reads like [`Self::skim`], for a caller that looks only at the `DIFF` criteria and the
    /// positions. The other columns may hold anything.
    fn skim_groups(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
    ) -> impl Future<Output = Result<Skim>> + Send {
        self.skim(segment, runs)
    }

    /// Returns whether one row matches. This need read only the columns of the filters.
    fn matches(&self, segment: usize, row: usize) -> impl Future<Output = Result<bool>> + Send {
        let any =
            |skim: Skim| skim.try_any(|rows| std::future::ready(!rows.positions().is_empty()));
        self.skim(segment, std::iter::once(row..row + 1).collect())
            .and_then(any)
    }

    /// Returns the cost of [`Self::matches`] in a segment, as a share of the cost of reading a
    /// block. The share must depend on the table alone.
    fn probe_share(&self, _segment: usize) -> impl Future<Output = Result<f64>> + Send {
        std::future::ready(Ok(1.0))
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
