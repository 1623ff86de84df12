//! Gives every use of a CTE or a view the same rows, where chance decides them.
//!
//! DataFusion plans a copy for each use. Two copies of a sample, or of `random()`, would differ.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{DFSchemaRef, DataFusionError, Result, internal_err};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, SubqueryAlias, UserDefinedLogicalNodeCore,
};
use futures::future::{BoxFuture, Shared};

use super::fence::behind_fence;
use super::plans::{any_expr, any_step, extension, is_correlated};

/// Says whether chance decides which rows one step of a plan gives, as it does for a sample.
type ChoosesRows = fn(&LogicalPlan) -> Result<bool>;

pub(crate) type Kept = Result<Arc<(Vec<RecordBatch>, MemoryReservation)>, Arc<DataFusionError>>;
/// The first copy to run puts its work here, and all of them wait for that.
pub(crate) type Slot = Arc<OnceLock<Shared<BoxFuture<'static, Kept>>>>;

/// Gives the rows of its input, or of that of another node with the same slot.
#[derive(Clone, Debug)]
pub(crate) struct Once {
    pub slot: Slot,
    /// The input's placeholders, and later their values.
    parameters: Vec<Expr>,
    input: LogicalPlan,
}

pub(crate) fn share(
    plan: LogicalPlan,
    chooses_rows: ChoosesRows,
) -> Result<Transformed<LogicalPlan>> {
    if any_step(&plan, |step| Ok(extension::<Once>(step).is_some()))? {
        return with_fresh_slots(plan);
    }
    let repeated = repeated(&plan, chooses_rows)?;
    let slots: Vec<_> = repeated.iter().map(|_| Slot::default()).collect();
    plan.transform_down_with_subqueries(|step| {
        let Some(copy) = repeated.iter().position(|known| is_copy(known, &step)) else {
            return Ok(Transformed::no(step));
        };
        let LogicalPlan::SubqueryAlias(SubqueryAlias { input, alias, .. }) = step else {
            return Ok(Transformed::no(step));
        };
        let once = Once {
            slot: slots[copy].clone(),
            parameters: placeholders(&input)?,
            input: Arc::unwrap_or_clone(input),
        };
        let named = SubqueryAlias::try_new(Arc::new(behind_fence(once.into_plan())?), alias)?;
        Ok(Transformed::yes(LogicalPlan::SubqueryAlias(named)))
    })
}

/// A prepared plan is optimized again for each execution, which must draw anew.
fn with_fresh_slots(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let mut fresh: Vec<(Once, Slot)> = Vec::new();
    plan.transform_up_with_subqueries(|step| {
        let Some(once) = extension::<Once>(&step) else {
            return Ok(Transformed::no(step));
        };
        let known = fresh.iter().find(|(old, _)| {
            Arc::ptr_eq(&old.slot, &once.slot) && old.parameters == once.parameters
        });
        let slot = known.map(|(_, slot)| slot.clone()).unwrap_or_default();
        fresh.push((once.clone(), slot.clone()));
        Ok(Transformed::yes(
            Once {
                slot,
                ..once.clone()
            }
            .into_plan(),
        ))
    })
}

/// The named plans that would run more than once, with other rows each time.
fn repeated(plan: &LogicalPlan, chooses_rows: ChoosesRows) -> Result<Vec<LogicalPlan>> {
    let (mut seen, mut repeated) = (Vec::new(), Vec::new());
    plan.apply_with_subqueries(|step| {
        match step {
            LogicalPlan::SubqueryAlias(_)
                if is_left_to_chance(step, chooses_rows)? && stands_alone(step)? =>
            {
                if seen.iter().any(|known| is_copy(known, step)) {
                    repeated.push(step.clone());
                    return Ok(TreeNodeRecursion::Jump);
                }
                seen.push(step.clone());
            }
            // One use in a loop is many.
            LogicalPlan::RecursiveQuery(query) => {
                query.recursive_term.apply_with_subqueries(|step| {
                    if matches!(step, LogicalPlan::SubqueryAlias(_))
                        && any_step(step, chooses_rows)?
                        && stands_alone(step)?
                    {
                        repeated.push(step.clone());
                        return Ok(TreeNodeRecursion::Jump);
                    }
                    Ok(TreeNodeRecursion::Continue)
                })?;
            }
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(repeated)
}

/// Equal plans may still read different tables, as `range(1)` and `range(2)` do.
fn is_copy(one: &LogicalPlan, other: &LogicalPlan) -> bool {
    let tables = |plan: &LogicalPlan| {
        let mut tables = Vec::new();
        let visited = plan.apply_with_subqueries(|step| {
            if let LogicalPlan::TableScan(scan) = step {
                let table =
                    source_as_provider(&scan.source).map(|table| Arc::as_ptr(&table).addr());
                tables.push(table.unwrap_or(Arc::as_ptr(&scan.source).addr()));
            }
            Ok(TreeNodeRecursion::Continue)
        });
        visited.ok().map(|_| tables)
    };
    one == other && tables(one) == tables(other)
}

fn is_left_to_chance(plan: &LogicalPlan, chooses_rows: ChoosesRows) -> Result<bool> {
    any_step(plan, |step| {
        Ok(chooses_rows(step)? || any_expr(step, Expr::is_volatile_node)?)
    })
}

/// Whether the plan needs nothing from an outer query, or from a recursion around it.
fn stands_alone(plan: &LogicalPlan) -> Result<bool> {
    let mut is_in_loop = false;
    plan.apply_with_subqueries(|step| {
        if let LogicalPlan::TableScan(scan) = step {
            is_in_loop |= source_as_provider(&scan.source).is_ok_and(|t| t.is::<CteWorkTable>());
        }
        Ok(match step {
            LogicalPlan::RecursiveQuery(_) => TreeNodeRecursion::Jump,
            _ => TreeNodeRecursion::Continue,
        })
    })?;
    Ok(!is_in_loop && !is_correlated(plan)?)
}

fn placeholders(plan: &LogicalPlan) -> Result<Vec<Expr>> {
    let mut found = Vec::new();
    any_step(plan, |step| {
        any_expr(step, |expr| {
            found.extend(matches!(expr, Expr::Placeholder(_)).then(|| expr.clone()));
            false
        })
    })?;
    Ok(found)
}

impl Once {
    fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension {
            node: Arc::new(self),
        })
    }
}

// The slot is left out, or the optimizer would never find that a pass changed nothing.
impl PartialEq for Once {
    fn eq(&self, other: &Self) -> bool {
        self.input == other.input
    }
}

impl Eq for Once {}

impl PartialOrd for Once {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.input.partial_cmp(&other.input)
    }
}

impl Hash for Once {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.input.hash(state);
    }
}

impl UserDefinedLogicalNodeCore for Once {
    fn name(&self) -> &str {
        "Once"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.input.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        self.parameters.clone()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Once")
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let Ok([input]) = <[_; 1]>::try_from(inputs) else {
            return internal_err!("Once takes one input");
        };
        Ok(Self {
            slot: self.slot.clone(),
            parameters: exprs,
            input,
        })
    }

    /// Any copy may be the one that runs, so none may drop a column.
    fn necessary_children_exprs(&self, _: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![(0..self.input.schema().fields().len()).collect()])
    }
}
