//! Carries out a `DELETE` or an `UPDATE` of a table in memory, for a [`ChangeNode`].
//!
//! This file is the physical half of [`change`](super::change), and goes with it. That file has the
//! upstream faults and their tests: stock DataFusion's `extract_dml_filters` lets
//! `DELETE FROM t WHERE a IN (SELECT min(a) FROM t)` delete every row.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::{concat_batches, filter_record_batch, interleave};
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, exec_err, internal_err};
use datafusion::datasource::source_as_provider;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::WriteOp;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream,
};
use futures::TryStreamExt;

use super::change::ChangeNode;
use crate::output;

/// An execution plan that reads all rows to change, and only then changes the table: wholly, or not
/// at all. Its output is the number of rows changed.
///
/// A table in memory has no row ids, so a row is known by its values. Nothing tells equal rows
/// apart, so any of them will do: if the input gives a row twice and the table has it three times,
/// the first two are changed.
#[derive(Clone, Debug)]
pub(crate) struct ChangeExec {
    change: ChangeNode,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

/// The rows that are still to be found in the table. The key is a row's old values in Arrow's row
/// format. The value lists where the input gave that row, which is also where its new values are.
type PendingRows = HashMap<Box<[u8]>, Vec<usize>>;

impl ChangeExec {
    pub fn new(change: ChangeNode, input: Arc<dyn ExecutionPlan>) -> Self {
        let properties = output::properties(change.statement.output_schema.inner().clone(), 1);
        Self {
            change,
            input,
            properties,
        }
    }

    /// Changes the table, and returns the count of changed rows as a batch.
    async fn run(self, context: Arc<TaskContext>) -> Result<RecordBatch> {
        let provider = source_as_provider(&self.change.statement.target)?;
        let Some(table) = provider.downcast_ref::<MemTable>() else {
            return internal_err!("only a table in memory can be changed");
        };
        let schema = table.schema();
        let types = schema
            .fields()
            .iter()
            .map(|f| SortField::new(f.data_type().clone()));
        let converter = RowConverter::new(types.collect())?;
        let keys = |batch: &RecordBatch| -> Result<Rows> {
            Ok(converter.convert_columns(&cast_to_schema(batch.columns(), &schema)?)?)
        };

        // The input is read to its end before any lock is taken, since it may scan this same table.
        let reservation = MemoryConsumer::new(self.name()).register(context.memory_pool());
        let assigned = Arc::new(schema.project(&self.change.assigned)?);
        let (mut pending, mut values, mut count) = (PendingRows::new(), Vec::new(), 0);
        let mut input = execute_stream(self.input.clone(), context)?;
        while let Some(batch) = input.try_next().await? {
            let rows = keys(&batch)?;
            let entries = rows.num_rows() * size_of::<(Box<[u8]>, Vec<usize>, [usize; 4])>();
            reservation.try_grow(rows.size() + entries)?;
            for row in &rows {
                pending.entry(row.data().into()).or_default().push(count);
                count += 1;
            }
            if !assigned.fields().is_empty() {
                let new = cast_to_schema(&batch.columns()[schema.fields().len()..], &assigned)?;
                let new = RecordBatch::try_new(assigned.clone(), new)?;
                // The new values are held twice while they are concatenated.
                reservation.try_grow(2 * new.get_array_memory_size())?;
                values.push(new);
            }
        }
        let values = concat_batches(&assigned, &values)?;

        // All partitions are locked, and their new batches are built on the side, so that a failure
        // leaves the table as it was.
        let (mut partitions, mut changed) = (Vec::new(), Vec::new());
        for partition in &table.batches {
            partitions.push(partition.write().await);
        }
        for partition in &partitions {
            let one =
                |batch| self.apply_to_batch(batch, &keys(batch)?, &mut pending, &values, table);
            changed.push(partition.iter().map(one).collect::<Result<Vec<_>>>()?);
        }
        if pending.values().any(|left| !left.is_empty()) {
            return exec_err!(
                "another statement changed rows of {} meanwhile, so this one changed nothing",
                self.change.statement.table_name
            );
        }
        // New values may break the order that the table declares.
        table.sort_order.lock().clear();
        for (partition, mut batches) in partitions.iter_mut().zip(changed) {
            batches.retain(|batch| batch.num_rows() > 0);
            **partition = batches;
        }

        let count = Arc::new(UInt64Array::from(vec![count as u64]));
        Ok(RecordBatch::try_new(self.schema(), vec![count])?)
    }

    /// Returns a batch of the table with its pending rows deleted or updated, and takes those rows
    /// out of `pending`.
    ///
    /// `keys` are the batch's rows in Arrow's row format, and `values` are the new values of all
    /// pending rows.
    fn apply_to_batch(
        &self,
        batch: &RecordBatch,
        keys: &Rows,
        pending: &mut PendingRows,
        values: &RecordBatch,
        table: &MemTable,
    ) -> Result<RecordBatch> {
        let hits = keys.iter().map(|key| pending.get_mut(key.data())?.pop());
        let hits: Vec<_> = hits.collect();
        if hits.iter().all(Option::is_none) {
            return Ok(batch.clone());
        }
        if self.change.statement.op == WriteOp::Delete {
            let kept: BooleanArray = hits.iter().map(|hit| Some(hit.is_none())).collect();
            return Ok(filter_record_batch(batch, &kept)?);
        }

        // Each cell comes from array 0, the old column, or from array 1, the new values.
        let source = |(row, hit): (_, &Option<_>)| hit.map_or((0, row), |value| (1, value));
        let sources: Vec<_> = hits.iter().enumerate().map(source).collect();
        let mut columns = cast_to_schema(batch.columns(), &table.schema())?;
        for (&column, new) in self.change.assigned.iter().zip(values.columns()) {
            columns[column] = interleave(&[&columns[column], new], &sources)?;
        }
        Ok(RecordBatch::try_new(table.schema(), columns)?)
    }
}

/// Casts the first columns to the types of the schema's fields, and drops any further columns.
fn cast_to_schema(columns: &[ArrayRef], schema: &Schema) -> Result<Vec<ArrayRef>> {
    let columns = columns.iter().zip(schema.fields());
    columns
        .map(|(column, field)| output::pack(column.clone(), field.data_type()))
        .collect()
}

impl DisplayAs for ChangeExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let statement = &self.change.statement;
        write!(
            f,
            "{}: op={}, table={}",
            self.name(),
            statement.op,
            statement.table_name
        )
    }
}

impl ExecutionPlan for ChangeExec {
    fn name(&self) -> &str {
        "ChangeExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([input]) = <[_; 1]>::try_from(children) else {
            return internal_err!("ChangeExec takes one input");
        };
        Ok(Arc::new(Self::new(self.change.clone(), input)))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let count = futures::stream::once(self.clone().run(context));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            count,
        )))
    }
}
