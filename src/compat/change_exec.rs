//! Carries out a `DELETE` or an `UPDATE` of a table in memory.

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

use super::change::Change;
use crate::output;

/// Reads all rows to change, and only then changes the table: wholly, or not at all.
///
/// A row is known by its values. Nothing tells equal rows apart, so any of them will do.
#[derive(Clone, Debug)]
pub(crate) struct ChangeExec {
    change: Change,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

/// The rows that are still to be found, each with the numbers of its new values.
type Wanted = HashMap<Box<[u8]>, Vec<usize>>;

impl ChangeExec {
    pub fn new(change: Change, input: Arc<dyn ExecutionPlan>) -> Self {
        let properties = output::properties(change.statement.output_schema.inner().clone(), 1);
        Self {
            change,
            input,
            properties,
        }
    }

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
            Ok(converter.convert_columns(&typed(batch.columns(), &schema)?)?)
        };

        let reservation = MemoryConsumer::new(self.name()).register(context.memory_pool());
        let assigned = Arc::new(schema.project(&self.change.assigned)?);
        let (mut wanted, mut values, mut count) = (Wanted::new(), Vec::new(), 0);
        let mut input = execute_stream(self.input.clone(), context)?;
        while let Some(batch) = input.try_next().await? {
            let rows = keys(&batch)?;
            let entries = rows.num_rows() * size_of::<(Box<[u8]>, Vec<usize>, [usize; 4])>();
            reservation.try_grow(rows.size() + entries)?;
            for row in &rows {
                wanted.entry(row.data().into()).or_default().push(count);
                count += 1;
            }
            if !assigned.fields().is_empty() {
                let new = typed(&batch.columns()[schema.fields().len()..], &assigned)?;
                let new = RecordBatch::try_new(assigned.clone(), new)?;
                reservation.try_grow(2 * new.get_array_memory_size())?;
                values.push(new);
            }
        }
        let values = concat_batches(&assigned, &values)?;

        let (mut partitions, mut changed) = (Vec::new(), Vec::new());
        for partition in &table.batches {
            partitions.push(partition.write().await);
        }
        for partition in &partitions {
            let one = |batch| self.changed(batch, &keys(batch)?, &mut wanted, &values, table);
            changed.push(partition.iter().map(one).collect::<Result<Vec<_>>>()?);
        }
        if wanted.values().any(|left| !left.is_empty()) {
            return exec_err!(
                "another statement changed rows of {} meanwhile, so this one changed nothing",
                self.change.statement.table_name
            );
        }
        table.sort_order.lock().clear();
        for (partition, mut batches) in partitions.iter_mut().zip(changed) {
            batches.retain(|batch| batch.num_rows() > 0);
            **partition = batches;
        }

        let count = Arc::new(UInt64Array::from(vec![count as u64]));
        Ok(RecordBatch::try_new(self.schema(), vec![count])?)
    }

    fn changed(
        &self,
        batch: &RecordBatch,
        keys: &Rows,
        wanted: &mut Wanted,
        values: &RecordBatch,
        table: &MemTable,
    ) -> Result<RecordBatch> {
        let hits = keys.iter().map(|key| wanted.get_mut(key.data())?.pop());
        let hits: Vec<_> = hits.collect();
        if hits.iter().all(Option::is_none) {
            return Ok(batch.clone());
        }
        if self.change.statement.op == WriteOp::Delete {
            let kept: BooleanArray = hits.iter().map(|hit| Some(hit.is_none())).collect();
            return Ok(filter_record_batch(batch, &kept)?);
        }

        let source = |(row, hit): (_, &Option<_>)| hit.map_or((0, row), |value| (1, value));
        let sources: Vec<_> = hits.iter().enumerate().map(source).collect();
        let mut columns = typed(batch.columns(), &table.schema())?;
        for (&column, new) in self.change.assigned.iter().zip(values.columns()) {
            columns[column] = interleave(&[&columns[column], new], &sources)?;
        }
        Ok(RecordBatch::try_new(table.schema(), columns)?)
    }
}

/// The first columns, in the schema's types.
fn typed(columns: &[ArrayRef], schema: &Schema) -> Result<Vec<ArrayRef>> {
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
