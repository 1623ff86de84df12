//! [`SkylineBandExec`], the operator that keeps the rows near the front as its input streams by.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type, UInt64Type};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err, plan_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{ColumnarValue, Expr};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::budget::{AnswerStream, OperatorTask};
use super::planner::{with_criteria, with_own_scans};
use super::quantities;
use super::stream_exec::INPUT_ROWS;
use crate::logical::{BandNode, BandTerms, Function};
use crate::output;
use skyline_core::dominance::{Budget, Direction};
use skyline_core::measures::{Band, costs};
use skyline_scan::{Progress, value_type};

/// The description of one band, with its units evaluated. It is serialized for a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct BandSpec {
    terms: BandTerms,
    /// The input's column for each criterion, and then for each key of the groups.
    columns: Vec<usize>,
    units: Vec<f64>,
    /// The number of the input's leading columns that the output has.
    outputs: usize,
}

/// Runs a [`BandNode`] on each partition by itself.
///
/// A row that is too far behind the front of its partition is too far behind the whole front. So
/// each partition holds, and then passes on, only its own band.
#[derive(Clone, Debug)]
pub(crate) struct SkylineBandExec {
    pub spec: BandSpec,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl SkylineBandExec {
    /// Plans `node` over `input`, whose scans get up to `shares` partitions. `physical` plans one of
    /// the node's expressions.
    pub(super) fn plan(
        node: &BandNode,
        input: &Arc<dyn ExecutionPlan>,
        shares: usize,
        physical: impl Fn(&Expr) -> Result<Arc<dyn PhysicalExpr>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let ([criteria, unit_exprs, keys], schema) = (node.parts(), input.schema());
        let exprs = criteria.iter().chain(keys).map(&physical);
        let (exprs, mut units) = (exprs.collect::<Result<Vec<_>>>()?, Vec::new());
        for (criterion, unit) in exprs.iter().zip(unit_exprs) {
            let criterion = criterion.return_field(&schema)?;
            quantities::check_criterion(Function::Gap, &criterion)?;
            let no_rows = RecordBatch::new_empty(schema.clone());
            let ColumnarValue::Scalar(unit) = physical(unit)?.evaluate(&no_rows)? else {
                // The window learns such a unit from its rows, and so must get all of them.
                return Ok(input.clone());
            };
            units.push(quantities::constant(Function::Gap, &criterion, &unit)?);
        }
        let (extended, columns) = with_criteria(input, exprs)?;
        let spec = BandSpec {
            terms: node.terms.clone(),
            columns,
            units,
            outputs: schema.fields().len(),
        };
        let input = with_own_scans(extended, &node.input, shares)?;
        Ok(Arc::new(Self::try_new(spec, input)?))
    }

    /// Creates the operator over `input`. Fails if the input is unbounded.
    pub fn try_new(spec: BandSpec, input: Arc<dyn ExecutionPlan>) -> Result<Self> {
        if input.boundedness().is_unbounded() {
            return plan_err!("skyline_gap needs all of its input, and this one never ends");
        }
        let schema = input.schema().project(&Vec::from_iter(0..spec.outputs))?;
        let partitions = input.output_partitioning().partition_count();
        Ok(Self {
            properties: output::properties(Arc::new(schema), partitions),
            spec,
            input,
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }

    /// Consumes one partition of the input, and returns its band.
    async fn answer(
        self,
        partition: usize,
        context: Arc<TaskContext>,
        budget: Box<dyn Budget>,
    ) -> Result<AnswerStream> {
        let metric = || MetricBuilder::new(&self.metrics);
        let input_rows = metric().counter(INPUT_ROWS, partition);
        let compute = metric().elapsed_compute(partition);
        Progress::of(context.session_config()).follow(&input_rows);

        let BandSpec { terms, units, .. } = &self.spec;
        let (criteria, keys) = self.spec.columns.split_at(units.len());
        let outputs = Vec::from_iter(0..self.spec.outputs);
        let mut band = Band::new(units, terms.width(), keys.len(), budget);
        let mut input = self.input.execute(partition, context.clone())?;
        while let Some(batch) = input.try_next().await? {
            let _timer = compute.timer();
            input_rows.add(batch.num_rows());
            let costs = criteria
                .iter()
                .zip(&terms.directions)
                .map(|(&column, &direction)| {
                    Ok(costs(
                        &quantities::doubles(batch.column(column))?,
                        direction,
                    ))
                });
            let costs = costs.collect::<Result<Vec<_>>>()?;
            let keys = keys.iter().map(|&column| group_key(batch.column(column)));
            band.push(
                &batch.project(&outputs)?,
                &costs,
                &keys.collect::<Result<Vec<_>>>()?,
            )?;
        }
        drop(input);

        let (schema, batch_size) = (self.schema(), context.session_config().batch_size());
        let batches = band.finish()?.into_iter().flat_map(move |rows| {
            output::batches(
                schema.clone(),
                rows.columns().to_vec(),
                rows.num_rows(),
                batch_size,
            )
        });
        // The band owns the memory reservation for these rows, so the stream keeps it alive.
        Ok((futures::stream::iter(batches).inspect(move |_| _ = &band)).boxed())
    }
}

/// Returns the keys of `PARTITION BY` in a form that a skyline groups no more coarsely than a
/// window does. A window tells floats apart by their bits, where a skyline joins −0.0 with 0.0.
fn group_key(keys: &ArrayRef) -> Result<ArrayRef> {
    if !value_type(keys.data_type()).is_floating() {
        return Ok(keys.clone());
    }
    let floats = cast(keys, &DataType::Float64)?;
    let floats = floats.as_primitive::<Float64Type>();
    Ok(Arc::new(floats.unary::<_, UInt64Type>(f64::to_bits)))
}

impl DisplayAs for SkylineBandExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if format != DisplayFormatType::TreeRender {
            write!(f, "{}: ", self.name())?;
        }
        let (schema, terms) = (self.input.schema(), &self.spec.terms);
        let names = self.spec.columns.iter().map(|&c| schema.field(c).name());
        let directions =
            (terms.directions.iter().copied()).chain(std::iter::repeat(Direction::Diff));
        let criteria = Direction::list(names.zip(directions));
        write!(f, "gap up to {} of [{criteria}]", terms.width())
    }
}

impl ExecutionPlan for SkylineBandExec {
    fn name(&self) -> &str {
        "SkylineBandExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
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
            return internal_err!("SkylineBandExec takes one input");
        };
        Ok(Arc::new(Self::try_new(self.spec.clone(), input)?))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let task = OperatorTask::of_partition(self, partition, &self.metrics, &context);
        Ok(task.run(|budget| self.clone().answer(partition, context.clone(), budget)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
