//! Gives every use of a CTE or a view the same rows, where chance decides them.
//!
//! # The upstream fault
//!
//! DataFusion plans a copy for each use, so two copies of a sample, or of `random()`, differ:
//!
//! ```sql
//! WITH r AS (SELECT random() AS x) SELECT * FROM r UNION ALL SELECT * FROM r  -- two values
//! ```
//!
//! A CTE is copied by `create_default_relation` in `datafusion-sql/src/relation/mod.rs`, and a view
//! by `scan_with_filters_inner` in `datafusion-expr/src/logical_plan/builder.rs`. See
//! <https://github.com/apache/datafusion/issues/10337>.
//!
//! # The repair
//!
//! In a statement that has a skyline, [`share`] puts a [`OnceNode`] on top of each copy, and gives
//! the nodes one slot for their rows. Whichever copy starts first fills the slot, and the other
//! copies never run.
//!
//! ```text
//! Union
//!   SubqueryAlias: r
//!     Limit (the fence)
//!       Once ───────────────┐
//!         <a copy of r>     │
//!   SubqueryAlias: r        ├── one ResultSlot
//!     Limit (the fence)     │
//!       Once ───────────────┘
//!         <a copy of r>
//! ```
//!
//! Any copy may be the one that runs, so all copies must stay alike. No filter, limit or projection
//! of one use may be pushed below its node.
//!
//! # When it can go
//!
//! The repair can go when `tests/slt/once.slt`, from "A CTE or a view" on, passes without it. So
//! must `each_execution_draws_a_shared_sample_anew` in `tests/integration/statements.rs`.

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

/// A test of whether chance decides which rows one step of a plan gives, as it does for a sample.
type ChoosesRows = fn(&LogicalPlan) -> Result<bool>;

/// All rows of a shared plan with the reservation of their memory, or the plan's error.
pub(crate) type MaterializedRows =
    Result<Arc<(Vec<RecordBatch>, MemoryReservation)>, Arc<DataFusionError>>;
/// The place where the copies of a plan meet. The first copy to run puts the future of its rows
/// here, and all copies await that future.
pub(crate) type ResultSlot = Arc<OnceLock<Shared<BoxFuture<'static, MaterializedRows>>>>;

/// A logical node that gives the rows of its input, or those of another node with the same slot.
#[derive(Clone, Debug)]
pub(crate) struct OnceNode {
    pub slot: ResultSlot,
    /// The input's placeholders. They are the node's expressions, so DataFusion replaces them with
    /// their values when a prepared statement is executed.
    parameters: Vec<Expr>,
    input: LogicalPlan,
}

/// Puts a [`OnceNode`] on each copy of a CTE or a view that would run more than once, with other
/// rows each time. A plan that has such nodes already gets fresh slots instead.
pub(crate) fn share(
    plan: LogicalPlan,
    chooses_rows: ChoosesRows,
) -> Result<Transformed<LogicalPlan>> {
    if any_step(&plan, |step| Ok(extension::<OnceNode>(step).is_some()))? {
        return with_fresh_slots(plan);
    }
    let repeated = repeated(&plan, chooses_rows)?;
    let slots: Vec<_> = repeated.iter().map(|_| ResultSlot::default()).collect();
    plan.transform_down_with_subqueries(|step| {
        let Some(copy) = repeated.iter().position(|known| is_copy(known, &step)) else {
            return Ok(Transformed::no(step));
        };
        let LogicalPlan::SubqueryAlias(SubqueryAlias { input, alias, .. }) = step else {
            return Ok(Transformed::no(step));
        };
        let once = OnceNode {
            slot: slots[copy].clone(),
            parameters: placeholders(&input)?,
            input: Arc::unwrap_or_clone(input),
        };
        let named = SubqueryAlias::try_new(Arc::new(behind_fence(once.into_plan())?), alias)?;
        Ok(Transformed::yes(LogicalPlan::SubqueryAlias(named)))
    })
}

/// Gives each [`OnceNode`] an empty slot. Nodes that shared a slot, and whose parameters are equal,
/// share the new one.
///
/// A prepared plan is optimized again for each execution, which must draw anew and not find the
/// rows of the execution before.
fn with_fresh_slots(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let mut fresh: Vec<(OnceNode, ResultSlot)> = Vec::new();
    plan.transform_up_with_subqueries(|step| {
        let Some(once) = extension::<OnceNode>(&step) else {
            return Ok(Transformed::no(step));
        };
        let known = fresh.iter().find(|(old, _)| {
            Arc::ptr_eq(&old.slot, &once.slot) && old.parameters == once.parameters
        });
        let slot = known.map(|(_, slot)| slot.clone()).unwrap_or_default();
        fresh.push((once.clone(), slot.clone()));
        Ok(Transformed::yes(
            OnceNode {
                slot,
                ..once.clone()
            }
            .into_plan(),
        ))
    })
}

/// Returns the named plans that would run more than once, with other rows each time. A CTE, a view
/// and an aliased subquery all appear as a `SubqueryAlias`.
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
            // The recursive term runs once for each iteration, so one use in it counts as many.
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

/// Returns whether two plans are equal and read the same tables. Equality alone is not enough,
/// since it ignores a scan's provider: the scans of `range(1)` and `range(2)` can be equal.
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

/// Returns whether a step of `plan` chooses rows by chance, or calls a volatile function.
fn is_left_to_chance(plan: &LogicalPlan, chooses_rows: ChoosesRows) -> Result<bool> {
    any_step(plan, |step| {
        Ok(chooses_rows(step)? || any_expr(step, Expr::is_volatile_node)?)
    })
}

/// Returns whether `plan` needs nothing from an outer query, or from a recursion around it. Only
/// then can one run of it serve all uses.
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

/// Returns all placeholders in `plan` and its subqueries.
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

impl OnceNode {
    fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension {
            node: Arc::new(self),
        })
    }
}

// Comparisons and hashes leave the slot out. Each pass of the optimizer makes fresh slots, so it
// would otherwise never find that a pass changed nothing.
impl PartialEq for OnceNode {
    fn eq(&self, other: &Self) -> bool {
        self.input == other.input
    }
}

impl Eq for OnceNode {}

impl PartialOrd for OnceNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.input.partial_cmp(&other.input)
    }
}

impl Hash for OnceNode {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.input.hash(state);
    }
}

impl UserDefinedLogicalNodeCore for OnceNode {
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

    /// Keeps all input columns. Any copy may be the one that runs, so none may drop a column.
    fn necessary_children_exprs(&self, _: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![(0..self.input.schema().fields().len()).collect()])
    }
}
