//! Flattens a plan of filters, projections, joins and unions into a [`FlatPlan`] for each table.
//!
//! [`Flattener::flatten`] walks up from the scans, and replaces each reference to a column by the
//! expression that computed the column:
//!
//! ```text
//! plan, read from the bottom up               columns                   steps
//! Projection: name, total / 2 AS half         name, (price + tax) / 2   price + tax < 300
//!   Filter: total < 300                       name, price + tax         price + tax < 300
//!     Projection: name, price + tax AS total  name, price + tax
//!       Scan: hotels                          name, price, tax
//! ```
//!
//! A join follows one of its sides down, and the other becomes an *input*: a plan that DataFusion
//! runs whole. A union gives the flat plans of all its *arms*, and each node above it is applied to
//! every arm. An arm that cannot be flattened becomes an input too.
//!
//! An expression may end up being evaluated more than once for a row, as `price + tax` is here. So
//! a volatile one, such as `random()`, is an [`Obstacle`], as is any other kind of node.

mod joins;
mod not_flat;
mod size;

use datafusion::common::{JoinSide, Result};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::SortMergeJoinExec;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use skyline_core::dominance::Order;

use self::joins::JoinNode;
use self::not_flat::{NotFlat, check, obstacle};
use self::size::SMALL_ROWS;
pub use self::size::estimated_rows;
use crate::flat::{FlatPlan, Obstacle, PlanRef, StoredTable, flatten_files};
use crate::plain::ManifestExec;
use crate::query::ScanQuery;

/// The most rows that an arm of a union may seem to have, and still be held in memory.
const MOST_HELD_ARM_ROWS: u64 = 1 << 24;

impl ScanQuery {
    /// Builds the query for a skyline of `plan`. The criteria of `order` are columns of the plan,
    /// and the answer has the plan's first `outputs` columns.
    ///
    /// Returns `Ok(Err(obstacle))` if the plan is valid but cannot be read block by block, so that
    /// the caller can fall back on executing the plan.
    pub fn try_new(
        plan: &PlanRef,
        order: &Order,
        outputs: usize,
    ) -> Result<Result<Self, Obstacle>> {
        let mut flattener = Flattener::default();
        match flattener.flatten(plan) {
            Ok(arms) => {
                let query = Self::from_arms(arms, flattener.inputs, order, outputs)?;
                Ok(Ok(Self {
                    estimated_rows: estimated_rows(plan),
                    ..query
                }))
            }
            Err(NotFlat::Obstacle(obstacle) | NotFlat::Join(obstacle)) => Ok(Err(obstacle)),
            Err(NotFlat::Failure(error)) => Err(error),
        }
    }

    /// Returns a rough guess at the rows of the largest input, or 0 if there is no input.
    pub fn largest_input(&self) -> u64 {
        self.inputs.iter().map(estimated_rows).max().unwrap_or(0)
    }
}

/// Collects the inputs of a plan while it is flattened.
#[derive(Default)]
struct Flattener {
    /// An input that is joined later has a higher number than those joined before it.
    inputs: Vec<PlanRef>,
}

impl Flattener {
    /// Returns a flat plan for each arm of `plan`. A plan without a union has one arm.
    fn flatten(&mut self, plan: &PlanRef) -> Result<Vec<FlatPlan>, NotFlat> {
        if plan.fetch().is_some() || plan.is::<GlobalLimitExec>() || plan.is::<SortExec>() {
            return obstacle("it has a LIMIT or an ORDER BY");
        }
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            let exprs: Vec<_> = projection.expr().iter().map(|e| e.expr.clone()).collect();
            let arms = self.flatten(projection.input())?;
            check(&exprs)?;
            return for_each_arm(arms, |arm| arm.project(&exprs));
        }
        if let Some(filter) = plan.downcast_ref::<FilterExec>() {
            let arms = self.flatten(filter.input())?;
            check([filter.predicate()])?;
            let columns = filter.projection().as_deref();
            return for_each_arm(arms, |arm| {
                Ok(arm.filter(filter.predicate())?.select(columns))
            });
        }
        if let Some(join) = JoinNode::of(plan) {
            return self.flatten_join(&join);
        }
        if plan.is::<UnionExec>() {
            return self.flatten_union(plan);
        }
        // These only move rows about. A provider that has optimized its own plan may have them.
        if plan.is::<RepartitionExec>()
            || plan.is::<CoalescePartitionsExec>()
            || plan.is::<CooperativeExec>()
        {
            return self.flatten(plan.children()[0]);
        }
        flatten_scan(plan).map(|flat| vec![flat])
    }

    /// Flattens a plan as [`Self::flatten`] does, but leaves no inputs behind if it has an
    /// obstacle. The obstacle is reworded by `explain`, unless it names a join already.
    fn try_flatten(
        &mut self,
        plan: &PlanRef,
        explain: impl FnOnce(Obstacle) -> Obstacle,
    ) -> Result<Result<Vec<FlatPlan>, Obstacle>> {
        let inputs = self.inputs.len();
        let obstacle = match self.flatten(plan) {
            Ok(arms) => return Ok(Ok(arms)),
            Err(NotFlat::Failure(error)) => return Err(error),
            Err(NotFlat::Obstacle(obstacle)) => explain(obstacle),
            Err(NotFlat::Join(obstacle)) => obstacle,
        };
        self.inputs.truncate(inputs);
        Ok(Err(obstacle))
    }

    /// Makes an input of a plan, and returns its number.
    fn add_input(&mut self, plan: &PlanRef) -> Result<usize, NotFlat> {
        if plan.boundedness().is_unbounded() {
            return obstacle("a part of it never ends");
        }
        self.inputs.push(plan.clone());
        Ok(self.inputs.len() - 1)
    }

    /// Follows the larger side of a join. If that has an obstacle, it follows the other, provided
    /// that the first is no larger or is small anyway.
    fn flatten_join(&mut self, join: &JoinNode) -> Result<Vec<FlatPlan>, NotFlat> {
        join.check()?;
        let (left, right) = (estimated_rows(join.left), estimated_rows(join.right));
        let larger = if right > left {
            JoinSide::Right
        } else {
            JoinSide::Left
        };
        let reason = match self.follow(join, larger)? {
            Ok(arms) => return Ok(arms),
            Err(reason) => reason,
        };
        if left.max(right) <= left.min(right).max(SMALL_ROWS)
            && let Ok(arms) = self.follow(join, larger.negate())?
        {
            return Ok(arms);
        }
        Err(NotFlat::Join(reason))
    }

    /// Flattens the `scanned` side of a join, and makes an input of the other.
    fn follow(
        &mut self,
        join: &JoinNode,
        scanned: JoinSide,
    ) -> Result<Result<Vec<FlatPlan>, Obstacle>, NotFlat> {
        let Some(kind) = join.kind_for(scanned) else {
            return Ok(Err(format!(
                "{} needs all of its larger side to tell which rows of the other have a partner",
                join.name()
            )));
        };
        let (plan, other) = join.sides(scanned);
        let name = join.name();
        let explain = |reason| format!("the larger side of {name} has to be read whole: {reason}");
        let arms = match self.try_flatten(plan, explain)? {
            Ok(arms) => arms,
            Err(reason) => return Ok(Err(reason)),
        };
        let input = self.add_input(other)?;
        for_each_arm(arms, |arm| join.apply(arm, scanned, kind, input)).map(Ok)
    }

    fn flatten_union(&mut self, union: &PlanRef) -> Result<Vec<FlatPlan>, NotFlat> {
        let types = |plan: &PlanRef| {
            Vec::from_iter(plan.schema().fields().iter().map(|f| f.data_type().clone()))
        };
        let (mut arms, mut held, mut sampled_rows) = (Vec::new(), Vec::new(), None);
        for arm in union.children() {
            if types(arm) != types(union) {
                return obstacle("the arms of its union differ in their types");
            }
            match self.try_flatten(arm, |reason| reason)? {
                Ok(flat) => {
                    arms.extend(flat);
                    *sampled_rows.get_or_insert(0) += estimated_rows(arm);
                }
                Err(reason) => {
                    arms.push(FlatPlan::new(
                        StoredTable::Input(self.add_input(arm)?),
                        arm.schema(),
                    ));
                    held.push((estimated_rows(arm), reason));
                }
            }
        }
        // An arm that is read whole leaves little to save if it is larger than those sampled.
        let most = sampled_rows.map(|rows: u64| rows.clamp(SMALL_ROWS, MOST_HELD_ARM_ROWS));
        match held
            .into_iter()
            .find(|arm| most.is_none_or(|most| arm.0 > most))
        {
            Some((_, reason)) => obstacle(format!(
                "a large arm of its union has to be read whole: {reason}"
            )),
            None => Ok(arms),
        }
    }
}

fn for_each_arm(
    arms: Vec<FlatPlan>,
    step: impl Fn(FlatPlan) -> Result<FlatPlan>,
) -> Result<Vec<FlatPlan>, NotFlat> {
    Ok(arms.into_iter().map(step).collect::<Result<_>>()?)
}

/// Flattens the scan at the bottom of a plan, and names the obstacle if `plan` is something else.
fn flatten_scan(plan: &PlanRef) -> Result<FlatPlan, NotFlat> {
    // The scan's `hint` is left out, since a filter above the scan applies the same predicate.
    if let Some(exec) = plan.downcast_ref::<ManifestExec>() {
        return Ok(FlatPlan::new(
            StoredTable::Parquet(exec.files.clone()),
            exec.schema(),
        ));
    }
    let source = plan
        .downcast_ref::<DataSourceExec>()
        .map(DataSourceExec::data_source);
    if let Some(memory) = source.and_then(|source| source.downcast_ref::<MemorySourceConfig>()) {
        let stored = StoredTable::Memory(memory.partitions().concat());
        let flat = FlatPlan::new(stored, memory.original_schema());
        return Ok(flat.select(memory.projection().as_deref()));
    }
    if let Some(config) = source.and_then(|source| source.downcast_ref::<FileScanConfig>()) {
        return flatten_files(config)?.map_err(NotFlat::Obstacle);
    }
    if plan.is::<AggregateExec>() {
        obstacle("it is an aggregate")
    } else if plan.is::<WindowAggExec>() || plan.is::<BoundedWindowAggExec>() {
        obstacle("a window function needs all of its rows")
    } else if plan.is::<SortMergeJoinExec>() {
        obstacle("it has a sort-merge join, since prefer_hash_join is off")
    } else if plan.children().is_empty() {
        obstacle("its table is neither Parquet files nor in memory")
    } else {
        obstacle(format!("it comes from {}", plan.name()))
    }
}
