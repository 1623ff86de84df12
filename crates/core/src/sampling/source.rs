//! What the algorithms need of a table, and the words for its parts.
//!
//! ```text
//! segment |<------------------------------ rows 0..n ------------------------------>|
//! pages   |  price  |  price  |  price  |  price  |  price  |  price  |  price  |
//!         |     stars     |     stars     |     stars     |     stars     |  stars  |
//! blocks  |         |         |         |         |         |         |         |
//! runs               <-> <--->                                <------------->
//! ```
//!
//! | Word | Is |
//! |---|---|
//! | segment | Rows whose number is known before any is read: a file, a row group or a batch |
//! | page | What Parquet stores and compresses as one. Those of two columns need not line up |
//! | block | The least that is worth reading, and what a sample draws: the largest column's page |
//! | piece | Any neighbouring rows of one segment, such as a block, or those with some statistics |
//! | run | One of the sorted, disjoint ranges of a segment's rows that a read asks for |

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::UInt64Type;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt};

use super::{Skimmed, Summary};
use crate::dominance::{Budget, Result};

/// Neighbouring rows of one segment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    pub segment: usize,
    pub rows: Range<usize>,
}

pub type Batches = BoxStream<'static, Result<RecordBatch>>;
pub type Skim = BoxStream<'static, Result<Skimmed>>;

/// A table as segments. Each splits into blocks in a way that is fixed in advance, but may take a
/// read to learn.
pub trait Source: Send + Sync + 'static {
    /// The rows in each segment.
    fn segments(&self) -> &[usize];

    /// Whether `read` leaves out rows: those that fail a `WHERE`, and deleted ones.
    fn is_filtered(&self) -> bool;

    /// Statistics with one piece for each segment.
    fn summary(&self) -> Result<Summary>;

    /// Statistics of smaller pieces that together cover this one.
    fn page_summary(&self, piece: Piece) -> impl Future<Output = Result<Option<Summary>>> + Send;

    /// The block that holds a row.
    fn block_at(&self, segment: usize, row: usize) -> impl Future<Output = Result<Piece>> + Send;

    /// The matching rows among sorted, disjoint runs, for a caller that keeps few of them.
    fn skim(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
    ) -> impl Future<Output = Result<Skim>> + Send;

    /// The same rows, all of them. See [`positions`].
    fn read(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
    ) -> impl Future<Output = Result<Batches>> + Send {
        let batches = |skim: Skim| skim.map(|rows| rows?.all()).boxed();
        self.skim(segment, runs).map_ok(batches)
    }

    /// Starts work that goes on beside the caller's, until the returned future is dropped.
    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> BoxFuture<'static, Result<T>>;

    /// How much work is worth having under way at once.
    fn concurrency(&self) -> usize;

    /// A budget for one piece of that work.
    fn budget(&self) -> Box<dyn Budget>;

    /// What it will cost to read the answer's other columns from a block, as a share of what
    /// `read` costs. It may be known only once a block has been read.
    fn late_share(&self) -> f64 {
        0.0
    }
}

/// The position of each segment's first row.
pub fn starts(segments: &[usize]) -> Vec<u64> {
    let start = |next: &mut u64, &rows: &usize| Some(std::mem::replace(next, *next + rows as u64));
    segments.iter().scan(0, start).collect()
}

/// The last column of what a source reads: each row's number, counted through all segments.
pub fn positions(batch: &RecordBatch) -> &[u64] {
    let last = batch.column(batch.num_columns() - 1);
    last.as_primitive::<UInt64Type>().values()
}

/// Works on several items at once, and yields the results in the items' order. That order is what
/// keeps answers independent of threads and of the timing of reads.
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
