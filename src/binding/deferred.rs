//! [`DeferredTable`], whose rows another library computes each time that a query scans it.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, RecordBatchReader};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::TryStreamExt;

/// A function that starts to read the columns at these positions, in this order. It may block.
pub type ReadColumns = Arc<dyn Fn(&[usize]) -> Result<Box<dyn RecordBatchReader>> + Send + Sync>;

/// A table such as a Polars LazyFrame, of which a query gets only the columns that it uses.
#[derive(Clone)]
pub struct DeferredTable {
    /// The table's columns, of which there must be at least one.
    pub schema: SchemaRef,
    /// The source of the rows.
    pub read: ReadColumns,
    /// Whether the rows stream through the query. Otherwise they are collected while it is planned,
    /// and can then be sampled.
    pub is_streamed: bool,
}

impl fmt::Debug for DeferredTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("DeferredTable")
    }
}

#[async_trait]
impl TableProvider for DeferredTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let all = || (0..self.schema.fields().len()).collect();
        let columns = projection.cloned().unwrap_or_else(all);
        let schema = Arc::new(self.schema.project(&columns)?);
        let scan = DeferredScan {
            table: self.clone(),
            schema: schema.clone(),
            columns,
        };
        if self.is_streamed {
            let exec =
                StreamingTableExec::try_new(schema, vec![Arc::new(scan)], None, [], false, None);
            return Ok(Arc::new(exec?));
        }
        let batches = scan.execute(session.task_ctx()).try_collect().await?;
        Ok(MemorySourceConfig::try_new_exec(&[batches], schema, None)?)
    }
}

/// One query's scan of some columns of a [`DeferredTable`].
#[derive(Clone, Debug)]
struct DeferredScan {
    table: DeferredTable,
    /// The schema of `columns`.
    schema: SchemaRef,
    columns: Vec<usize>,
}

impl PartitionStream for DeferredScan {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let mut stream = RecordBatchReceiverStreamBuilder::new(self.schema.clone(), 2);
        let (scan, sender) = (self.clone(), stream.tx());
        stream.spawn_blocking(move || {
            // A query that only counts rows needs no column, but the rows must be counted in one.
            let width = scan.columns.len();
            for batch in (scan.table.read)(if width == 0 { &[0] } else { &scan.columns })? {
                let (_, mut columns, rows) = batch?.into_parts();
                columns.truncate(width);
                let options = RecordBatchOptions::new().with_row_count(Some(rows));
                let batch =
                    RecordBatch::try_new_with_options(scan.schema.clone(), columns, &options);
                // The receiver is gone if the query was cancelled, or has all the rows it wants.
                if sender.blocking_send(Ok(batch?)).is_err() {
                    break;
                }
            }
            Ok(())
        });
        stream.build()
    }
}
