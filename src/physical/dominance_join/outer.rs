//! Tests the rows of a join's outer side against the front of its inner side.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use futures::stream::try_unfold;
use futures::{StreamExt, TryStreamExt};

use super::condition::{DominanceJoin, JoinKind, evaluate};
use super::{ExprRef, PlanRef};
use crate::physical::budget::AnswerStream;
use crate::physical::scan_exec::AnswerAssembler;
use skyline_core::dominance::{Partners, bytes, concat};
use skyline_core::sampling::{Batches, Source, rows_without_partner};
use skyline_scan::{Scan, ScanQuery};

/// The bytes of kept rows that are gathered before their late columns are read. Rows that are far
/// apart are then read at the same time.
const GATHERED_BYTES: usize = 4 << 20;

/// Returns the rows of a scan that have no partner. Only they have their late columns read.
pub(super) fn of_scan(
    scan: Arc<Scan>,
    query: Arc<ScanQuery>,
    partners: Arc<Partners>,
    schema: SchemaRef,
    context: &TaskContext,
) -> Result<AnswerStream> {
    let gather = |mut kept: Batches| async move {
        let (mut batches, mut size) = (Vec::new(), 0);
        while size < GATHERED_BYTES
            && let Some(batch) = kept.try_next().await?
        {
            size += bytes(&batch);
            batches.push(batch);
        }
        let rows = (!batches.is_empty()).then(|| concat(&batches));
        Ok::<_, DataFusionError>(rows.transpose()?.map(|rows| (rows, kept)))
    };
    let kept = rows_without_partner(scan.clone(), query.order.clone(), partners)?;
    let batch_size = context.session_config().batch_size();
    let assemble = move |rows: RecordBatch| {
        let memory = scan.budget().reserve_transient(bytes(&rows));
        let rows = AnswerAssembler::new(&scan, query.clone(), rows, schema.clone(), batch_size);
        rows.into_batches().inspect(move |_| _ = &memory)
    };
    let gathered = try_unfold(kept.fuse().boxed(), gather);
    Ok(gathered.map_ok(assemble).try_flatten().boxed())
}

/// Returns what the join makes of all partitions of `plan`, each of which gets a task.
pub(super) fn of_plan(
    plan: &PlanRef,
    join: &Arc<DominanceJoin>,
    partners: Arc<Partners>,
    schema: SchemaRef,
    context: &Arc<TaskContext>,
) -> Result<AnswerStream> {
    let partitions = plan.output_partitioning().partition_count();
    let mut answer = RecordBatchReceiverStreamBuilder::new(schema.clone(), partitions.max(1));
    for partition in 0..partitions {
        let (mut input, sender) = (plan.execute(partition, context.clone())?, answer.tx());
        let (join, partners, schema) = (join.clone(), partners.clone(), schema.clone());
        answer.spawn(async move {
            while let Some(batch) = input.try_next().await? {
                let rows = joined(&join, &partners, &batch, &schema)?;
                // Sending fails once nobody waits for the answer.
                if rows.num_rows() > 0 && sender.send(Ok(rows)).await.is_err() {
                    break;
                }
            }
            Ok(())
        });
    }
    Ok(answer.build().boxed())
}

/// Returns the join's rows for one batch of its outer side.
fn joined(
    join: &DominanceJoin,
    partners: &Partners,
    batch: &RecordBatch,
    schema: &SchemaRef,
) -> Result<RecordBatch> {
    let keys = evaluate(&join.outer.keys, batch).or_else(|_| needed_keys(join, partners, batch))?;
    let found = partners.found(&keys)?;
    let flags = |bits: BooleanBuffer| BooleanArray::new(bits, None);
    let columns = match join.kind {
        JoinKind::Semi => filter_record_batch(batch, &flags(found))?.into_parts().1,
        JoinKind::Anti => filter_record_batch(batch, &flags(!&found))?.into_parts().1,
        JoinKind::Mark => [batch.columns(), &[Arc::new(flags(found)) as ArrayRef]].concat(),
    };
    Ok(RecordBatch::try_new(schema.clone(), columns)?)
}

/// Returns the outer keys of the rows whose group the inner side has, and NULL for the others.
///
/// DataFusion's join computes no more than that. So `s.kind = t.kind AND s.a < CAST(t.text AS INT)`
/// must not fail on a text of another kind.
fn needed_keys(
    join: &DominanceJoin,
    partners: &Partners,
    batch: &RecordBatch,
) -> Result<Vec<ArrayRef>> {
    let (groups, ordered) = join.outer.keys.split_at(join.groups);
    let groups = evaluate(groups, batch)?;
    let needed = BooleanArray::new(partners.possible(&groups, batch.num_rows())?, None);
    let values =
        |key: &ExprRef| (key.evaluate_selection(batch, &needed)?).into_array(batch.num_rows());
    (groups.into_iter().map(Ok).chain(ordered.iter().map(values))).collect()
}
