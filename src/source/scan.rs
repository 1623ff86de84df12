//! One execution of a query: reads, filters and numbers rows for the algorithms.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::{filter, filter_record_batch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::cast::as_boolean_array;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::Count;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt};
use tokio::sync::Semaphore;

use super::memory::MemoryTable;
use super::parquet::ParquetTable;
use super::query::{Query, Stored};
use super::runs::{Cursor, spans};
use super::summarize::{Level, Summarizer};
use super::table::{Columns, Table};
use crate::dominance::{self, Budget, detach};
use crate::sampling::{Batches, Piece, Source, Summary, by_segment, in_order};

/// Reads under way at once on object storage, where each mostly waits.
const REMOTE_CONCURRENCY: usize = 128;

/// Waits for a task. A panic in a decoder becomes an error of the query.
pub(crate) async fn joined<T: 'static>(task: SpawnedTask<T>) -> Result<T> {
    task.join()
        .await
        .map_err(|error| exec_datafusion_err!("the skyline failed: {error}"))
}

pub(crate) struct Scan {
    query: Arc<Query>,
    table: Box<dyn Table>,
    summarizer: Summarizer,
    /// For each segment, false if statistics show that none of its rows can match. Every method
    /// goes by this, so that all agree on which rows the table has.
    may_match: Vec<bool>,
    /// The position of each segment's first row.
    starts: Vec<u64>,
    early: Arc<Shaping>,
    late: Arc<Shaping>,
    /// Holds local work to the session's target partitions.
    workers: Arc<Semaphore>,
    concurrency: usize,
    budget: Box<dyn Budget>,
}

impl Scan {
    pub async fn open(
        query: Arc<Query>,
        context: &TaskContext,
        budget: Box<dyn Budget>,
        (rows_read, bytes_read): (Count, Count),
    ) -> Result<Self> {
        let config = context.session_config();
        let table: Box<dyn Table> = match &query.stored {
            Stored::Parquet(files, parquet) => {
                Box::new(ParquetTable::open(&query, files, parquet, context, bytes_read).await?)
            }
            Stored::Memory(batches) => Box::new(MemoryTable::new(
                query.clone(),
                batches,
                config.batch_size(),
            )),
        };
        let threads = config.target_partitions().max(1);
        let (workers, concurrency) = match table.is_remote() {
            true => (REMOTE_CONCURRENCY, REMOTE_CONCURRENCY),
            // A page with a dictionary takes as long as ten without, and must leave no core idle.
            false => (threads, 16 * threads),
        };
        let start =
            |next: &mut u64, &rows: &usize| Some(std::mem::replace(next, *next + rows as u64));
        let early = Shaping::new(
            &query.early.schema,
            &query.filters,
            &query.carried,
            rows_read,
        )?;
        let late = Shaping::new(&query.late.schema, &[], &query.deferred, Count::new())?;
        let mut scan = Self {
            may_match: vec![true; table.segments().len()],
            starts: table.segments().iter().scan(0, start).collect(),
            summarizer: Summarizer::new(query.clone()),
            workers: Arc::new(Semaphore::new(workers)),
            query,
            table,
            early,
            late,
            concurrency,
            budget,
        };
        if scan.is_filtered() {
            scan.may_match = scan.summary()?.may_match;
        }
        Ok(scan)
    }

    pub fn advice(&self) -> Option<&'static str> {
        self.table.advice()
    }

    /// The deferred expressions for the rows at these sorted positions, in that order and with
    /// dictionaries unpacked. `None` if the answer needs none.
    pub fn read_late(self: &Arc<Self>, positions: &[u64]) -> Option<Batches> {
        if self.query.deferred.is_empty() {
            return None;
        }
        let parts = by_segment(self.segments(), positions);
        let parts = in_order(self, parts, |scan, part| async move {
            let batches = scan.batches(part.segment, part.runs, Columns::Late).await?;
            batches
                .map(|batch| detach(&batch?))
                .try_collect::<Vec<_>>()
                .await
        });
        Some(
            parts
                .map_ok(|batches| futures::stream::iter(batches).map(Ok))
                .try_flatten()
                .boxed(),
        )
    }

    async fn batches(
        &self,
        segment: usize,
        runs: Vec<Range<usize>>,
        columns: Columns,
    ) -> Result<Batches> {
        let spans = spans(&runs);
        let decoded = self.table.read(segment, &spans, columns).await?;
        let mut cursor = Cursor::new(self.starts[segment], runs, spans);
        let shaping = match columns {
            Columns::Early => self.early.clone(),
            Columns::Late => self.late.clone(),
        };
        let shaped = decoded.map(move |batch| Ok(shaping.apply(batch?, &mut cursor)?));
        // Decoding never waits, so it has to give way by itself to be cancelled.
        let cooperate = |batch| tokio::task::coop::consume_budget().map(|()| batch);
        Ok(futures::stream::iter(shaped).then(cooperate).boxed())
    }
}

impl Source for Scan {
    fn segments(&self) -> &[usize] {
        self.table.segments()
    }

    fn is_filtered(&self) -> bool {
        !self.query.filters.is_empty()
    }

    fn summary(&self) -> dominance::Result<Summary> {
        let whole = |(segment, &rows)| Piece {
            segment,
            rows: 0..rows,
        };
        let pieces = self.segments().iter().enumerate().map(whole).collect();
        Ok(self
            .summarizer
            .summarize(pieces, &self.table.bounds()?, Level::Segments)?)
    }

    async fn page_summary(&self, segment: usize) -> dominance::Result<Option<Summary>> {
        if !self.summarizer.is_useful() {
            return Ok(None);
        }
        let Some(bounds) = self.table.page_bounds(segment).await? else {
            return Ok(None);
        };
        let pieces = bounds
            .pages
            .into_iter()
            .map(|rows| Piece { segment, rows })
            .collect();
        Ok(Some(self.summarizer.summarize(
            pieces,
            &bounds.columns,
            Level::Pages,
        )?))
    }

    async fn block_at(&self, segment: usize, row: usize) -> dominance::Result<Piece> {
        let rows = self.table.block_at(segment, row).await?;
        Ok(Piece { segment, rows })
    }

    async fn read(&self, segment: usize, runs: Vec<Range<usize>>) -> dominance::Result<Batches> {
        if !self.may_match[segment] {
            return Ok(futures::stream::empty().boxed());
        }
        Ok(self.batches(segment, runs, Columns::Early).await?)
    }

    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = dominance::Result<T>> + Send + 'static,
    ) -> BoxFuture<'static, dominance::Result<T>> {
        let workers = self.workers.clone();
        let task = SpawnedTask::spawn(async move {
            let _turn = workers.acquire().await;
            work.await
        });
        async move { joined(task).await? }.boxed()
    }

    fn concurrency(&self) -> usize {
        self.concurrency
    }

    fn budget(&self) -> Box<dyn Budget> {
        self.budget.fork()
    }
}

/// Turns decoded columns into the values of some expressions, followed by the rows' positions.
struct Shaping {
    filters: Vec<Arc<dyn PhysicalExpr>>,
    exprs: Vec<Arc<dyn PhysicalExpr>>,
    schema: SchemaRef,
    rows_read: Count,
}

impl Shaping {
    fn new(
        input: &Schema,
        filters: &[Arc<dyn PhysicalExpr>],
        exprs: &[Arc<dyn PhysicalExpr>],
        rows_read: Count,
    ) -> Result<Arc<Self>> {
        let types = exprs
            .iter()
            .map(|expr| expr.data_type(input))
            .chain([Ok(DataType::UInt64)]);
        let fields = types.map(|data_type| Ok(Field::new("", data_type?, true)));
        Ok(Arc::new(Self {
            schema: Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?)),
            filters: filters.to_vec(),
            exprs: exprs.to_vec(),
            rows_read,
        }))
    }

    fn apply(&self, mut batch: RecordBatch, cursor: &mut Cursor) -> Result<RecordBatch> {
        self.rows_read.add(batch.num_rows());
        let (positions, wanted) = cursor.advance(batch.num_rows());
        let mut positions: ArrayRef = Arc::new(positions);
        if let Some(wanted) = wanted {
            (batch, positions) = (
                filter_record_batch(&batch, &wanted)?,
                filter(&positions, &wanted)?,
            );
        }
        for predicate in &self.filters {
            let passes = predicate.evaluate(&batch)?.into_array(batch.num_rows())?;
            let passes = as_boolean_array(&passes)?;
            (batch, positions) = (
                filter_record_batch(&batch, passes)?,
                filter(&positions, passes)?,
            );
        }
        if batch.num_rows() == 0 {
            return Ok(RecordBatch::new_empty(self.schema.clone()));
        }
        let values = self
            .exprs
            .iter()
            .map(|e| e.evaluate(&batch)?.into_array(batch.num_rows()));
        let columns = values.chain([Ok(positions)]).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(self.schema.clone(), columns)?)
    }
}
