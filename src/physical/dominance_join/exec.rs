//! [`DominanceJoinExec`], and the decisions on how it reads its sides and when it gives way.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_err, resources_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::{EmissionType, apply_expression_roots};
use datafusion::physical_plan::memory::LazyMemoryExec;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;
use datafusion::physical_plan::work_table::WorkTableExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, PlanProperties,
};
use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::condition::{DominanceJoin, JoinKind, Side};
use super::{ExprRef, PlanRef, inner, outer};
use crate::output;
use crate::physical::budget::{AnswerStream, OperatorTask};
use crate::physical::fallback::Fallback;
use crate::physical::planner::with_criteria;
use skyline_core::dominance::{Budget, Criterion, Order};
use skyline_scan::{Inputs, Progress, Scan, ScanQuery, estimated_rows};

/// On a cluster the operator runs as one task. It pays only if both sides have more rows than this,
/// since DataFusion's join spreads over all executors.
const LEAST_ROWS_ON_A_CLUSTER: u64 = 4096;
/// A hash join compares only rows of one group, so it is the faster plan if the smaller side has
/// fewer rows than this for each group.
const LEAST_ROWS_FOR_A_GROUP: u64 = 64;
/// So few groups cost little, however small they are.
const FEW_GROUPS: u64 = 4096;

/// What the planner knows of a join's surroundings.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Placement {
    /// Whether the operator may take over the scans of the join's tables.
    pub(super) may_scan: bool,
    /// Whether the plan will run on a cluster.
    pub(super) distributed: bool,
}

/// How the operator gets the rows of one side.
#[derive(Clone, Debug)]
enum Input {
    /// The operator reads Parquet files by itself.
    Scan(Arc<ScanQuery>),
    /// The side is a child of the operator.
    Child(PlanRef),
}

/// A semi, an anti or a mark join that tests its outer rows against the front of its inner rows.
///
/// ```text
/// > EXPLAIN SELECT name FROM hotels t WHERE NOT EXISTS (SELECT 1 FROM hotels s WHERE s.price < t.price);
/// DominanceJoinExec: join_type=Anti, front=[price MIN],
///                    inner=(files=9, read=[price], read_for_answer=[]),
///                    outer=(files=9, read=[price], read_for_answer=[name])
/// ```
///
/// It has one output partition, and works on a task for each partition or part of its sides. It
/// returns no row until the front is complete, so until then it can give way to DataFusion's join.
/// It does so if the front does not fit in memory, or if the groups turn out many and small.
#[derive(Clone, Debug)]
pub(crate) struct DominanceJoinExec {
    /// The join that this operator takes the place of, from which a cluster rebuilds it.
    pub replaced: PlanRef,
    pub placement: Placement,
    join: Arc<DominanceJoin>,
    inner: Input,
    outer: Input,
    fallback: Option<Arc<Fallback>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

/// Puts DataFusion's joins back in the place of all [`DominanceJoinExec`]s of a plan.
pub(in crate::physical) fn without_dominance_joins(plan: &PlanRef) -> Result<Transformed<PlanRef>> {
    plan.clone().transform_down(|step| {
        let join = (step.downcast_ref::<DominanceJoinExec>()).map(|exec| exec.replaced.clone());
        Ok(join.map_or(Transformed::no(step), Transformed::yes))
    })
}

impl DominanceJoinExec {
    /// Returns the operator for `plan`, or `None` unless that is a join which qualifies. `rules`
    /// would optimize the join, and without them the operator never gives way.
    pub(super) fn replacing(
        plan: &PlanRef,
        placement: Placement,
        rules: Option<Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>>,
    ) -> Result<Option<Self>> {
        let Some(join) = DominanceJoin::of(plan)? else {
            return Ok(None);
        };
        let is_open =
            |step: &PlanRef| step.is::<WorkTableExec>() || step.boundedness().is_unbounded();
        if plan.exists(|step| Ok(is_open(step)))? {
            return Ok(None);
        }
        // Groups are counted as the inner rows stream by. A scan of the outer side gains only if it
        // keeps few rows, which is usual for an anti join.
        let may_scan = placement.may_scan && join.groups == 0;
        let outputs = join.outer.plan.schema().fields().len();
        let may_give_way = !placement.distributed && is_cheap_to_repeat(&join.inner.plan)?;
        let fallback = |rules| {
            let plan = plan.clone();
            Arc::new(Fallback { plan, rules })
        };
        Ok(Some(Self {
            inner: Input::new(&join.inner, 0, may_scan)?,
            outer: Input::new(
                &join.outer,
                outputs,
                may_scan && join.kind == JoinKind::Anti,
            )?,
            fallback: rules.filter(|_| may_give_way).map(fallback),
            join: Arc::new(join),
            properties: output::properties(plan.schema(), 1),
            replaced: plan.clone(),
            placement,
            metrics: ExecutionPlanMetricsSet::new(),
        }))
    }

    /// Rebuilds the operator for `join` over the `children` that a cluster has decoded.
    #[cfg(feature = "cluster")]
    pub fn over(join: &PlanRef, placement: Placement, children: Vec<PlanRef>) -> Result<PlanRef> {
        match Self::replacing(join, placement, None)? {
            Some(exec) => exec.with_children(children),
            None => internal_err!("a decoded join is no test of dominance"),
        }
    }

    fn with_children(mut self, children: Vec<PlanRef>) -> Result<PlanRef> {
        if children.len() != self.children().len() {
            return internal_err!("DominanceJoinExec got {} inputs", children.len());
        }
        let inputs = [&mut self.inner, &mut self.outer].into_iter();
        for (input, child) in inputs
            .filter(|i| matches!(i, Input::Child(_)))
            .zip(children)
        {
            *input = Input::Child(child);
        }
        self.metrics = ExecutionPlanMetricsSet::new();
        Ok(Arc::new(self))
    }

    /// Returns whether the operator is safe from being much slower than the join that it replaces.
    ///
    /// With equalities, it must be able to give way to the hash join. The exception is an inner
    /// side that comes from an operator which holds all of its rows, and so costs as much already.
    pub(super) fn pays(&self) -> bool {
        let is_held = || self.join.inner.plan.exists(|step| Ok(holds_rows(step)));
        match (self.placement.distributed, self.join.groups) {
            (true, groups) => groups == 0 && self.smaller_side() > LEAST_ROWS_ON_A_CLUSTER,
            (false, 0) => true,
            (false, _) => self.fallback.is_some() || is_held().unwrap_or(false),
        }
    }

    /// Returns a rough guess at the rows of the smaller side.
    fn smaller_side(&self) -> u64 {
        estimated_rows(&self.join.inner.plan).min(estimated_rows(&self.join.outer.plan))
    }

    async fn open(
        &self,
        query: &Arc<ScanQuery>,
        context: &TaskContext,
        budget: &dyn Budget,
    ) -> Result<Arc<Scan>> {
        let counter = |name: &'static str| MetricBuilder::new(&self.metrics).counter(name, 0);
        let counts = (counter("rows_read"), counter("bytes_read"));
        Progress::of(context.session_config()).follow(&counts.0);
        let scan = Scan::open(
            query.clone(),
            Inputs::default(),
            context,
            budget.fork(),
            counts,
        );
        Ok(Arc::new(scan.await?))
    }

    /// Computes the front of the inner side, and returns the stream that tests the outer side.
    async fn answer(
        self,
        context: Arc<TaskContext>,
        budget: Box<dyn Budget>,
    ) -> Result<AnswerStream> {
        let memory = budget.fork();
        let skyline = match &self.inner {
            Input::Scan(query) => {
                let scan = self.open(query, &context, budget.as_ref()).await?;
                inner::of_scan(scan, query.order.clone(), budget).await
            }
            Input::Child(plan) => {
                let most_groups = (self.smaller_side() / LEAST_ROWS_FOR_A_GROUP).max(FEW_GROUPS);
                let counts_groups = self.fallback.is_some() && self.join.groups > 0;
                let most_groups = counts_groups.then_some(most_groups);
                inner::of_plan(plan, &self.join, most_groups, &context, budget).await
            }
        };
        let front = skyline.and_then(|skyline| inner::front(&self.join, skyline, memory.fork()));
        let (partners, rows) = match (front, &self.fallback) {
            (Err(error), Some(fallback)) if Fallback::may_avoid(&error) => {
                MetricBuilder::new(&self.metrics)
                    .counter("gave_way", 0)
                    .add(1);
                return Ok(fallback.execute(context)?.boxed());
            }
            (Err(error), None) if Fallback::may_avoid(&error) => {
                return resources_err!(
                    "the subquery of an EXISTS, or its skyline, does not fit in memory. To compare \
                     every pair of rows instead, SET skyline.rewrite_exists = false. The cause: {}",
                    error.find_root().message()
                );
            }
            (front, _) => front?,
        };
        MetricBuilder::new(&self.metrics)
            .counter("front_rows", 0)
            .add(rows);
        let (partners, schema) = (Arc::new(partners), self.schema());
        match (&self.outer, &self.fallback) {
            // A scan computes the outer values in any case, and one of them might fail.
            (Input::Scan(_), Some(fallback)) if rows == 0 => Ok(fallback.execute(context)?.boxed()),
            (Input::Scan(query), _) => {
                let scan = self.open(query, &context, memory.as_ref()).await?;
                outer::of_scan(scan, query.clone(), partners, schema, &context)
            }
            (Input::Child(plan), _) => outer::of_plan(plan, &self.join, partners, schema, &context),
        }
    }
}

impl Input {
    /// Chooses how to read a side, of whose columns the operator returns the first `outputs`.
    fn new(side: &Side, outputs: usize, may_scan: bool) -> Result<Self> {
        if may_scan {
            let (plan, columns) = with_criteria(&side.plan, side.keys.clone())?;
            if let Ok(query) = ScanQuery::try_new(&plan, &side.order(columns), outputs)?
                && query.inputs.is_empty()
                && !query.is_in_memory()
            {
                return Ok(Self::Scan(Arc::new(query)));
            }
        }
        Ok(Self::Child(side.plan.clone()))
    }
}

impl Side {
    /// Returns the order of this side's keys, if they lie in these `columns`. Of equal rows, one is
    /// as good a partner as all.
    pub(super) fn order(&self, columns: impl IntoIterator<Item = usize>) -> Order {
        let criterion = |(column, &direction)| Criterion { column, direction };
        Order {
            criteria: (columns.into_iter().zip(&self.directions).map(criterion)).collect(),
            distinct: true,
            layers: 1,
        }
    }
}

fn holds_rows(step: &PlanRef) -> bool {
    step.pipeline_behavior() == EmissionType::Final
}

/// Returns whether `plan` can be started a second time, and loses little by that. A table of
/// another kind may give its rows only once, and a skyline would make a second report.
fn is_cheap_to_repeat(plan: &PlanRef) -> Result<bool> {
    let is_stored = |scan: &PlanRef| match scan.downcast_ref::<DataSourceExec>() {
        Some(scan) => {
            let source = scan.data_source();
            source.is::<FileScanConfig>() || source.is::<MemorySourceConfig>()
        }
        None => {
            scan.is::<EmptyExec>() || scan.is::<PlaceholderRowExec>() || scan.is::<LazyMemoryExec>()
        }
    };
    let is_obstacle =
        |step: &PlanRef| holds_rows(step) || step.children().is_empty() && !is_stored(step);
    Ok(!plan.exists(|step| Ok(is_obstacle(step)))?)
}

impl DisplayAs for DominanceJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = vec![
            format!("join_type={:?}", self.join.kind),
            format!("front=[{}]", self.join.criteria),
        ];
        for (name, input) in [("inner", &self.inner), ("outer", &self.outer)] {
            if let Input::Scan(query) = input {
                parts.push(format!("{name}=({})", query.describe()));
            }
        }
        match format {
            DisplayFormatType::TreeRender => f.write_str(&parts.join("\n")),
            _ => write!(f, "{}: {}", self.name(), parts.join(", ")),
        }
    }
}

impl ExecutionPlan for DominanceJoinExec {
    fn name(&self) -> &str {
        "DominanceJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&PlanRef> {
        let inputs = [&self.inner, &self.outer].into_iter();
        let children = inputs.filter_map(|input| match input {
            Input::Child(plan) => Some(plan),
            Input::Scan(_) => None,
        });
        children.collect()
    }

    /// A task of a cluster is given only some partitions of its stage, so there each child must
    /// have just one.
    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let distribution = match self.placement.distributed {
            true => Distribution::SinglePartition,
            false => Distribution::UnspecifiedDistribution,
        };
        InputDistributionRequirements::new(vec![distribution; self.children().len()])
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&ExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let mut exprs = Vec::new();
        for (input, side) in [
            (&self.inner, &self.join.inner),
            (&self.outer, &self.join.outer),
        ] {
            match input {
                Input::Scan(query) => exprs.extend(query.expressions()),
                Input::Child(_) => exprs.extend(&side.keys),
            }
        }
        apply_expression_roots(exprs, f)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<PlanRef>) -> Result<PlanRef> {
        Self::clone(&self).with_children(children)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let task = OperatorTask::of_partition(self, partition, &self.metrics, &context);
        Ok(task.run(|budget| self.clone().answer(context.clone(), budget)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
