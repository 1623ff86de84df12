//! The plugin's optimizer rule, which turns a filter on a skyline window function into the skyline
//! node.
//!
//! A window function holds all rows in memory to give each a value. If a filter then keeps only the
//! top rows, the node can find those rows instead:
//!
//! ```text
//! Filter: s                                  Filter: s
//!   Window: skyline(a, 'min')        →         Projection: t.*, true AS s
//!           OVER (PARTITION BY g) AS s           Skyline: exact of [a MIN, g DIFF]
//!     TableScan: t                                 TableScan: t
//! ```
//!
//! The filter stays, and the projection gives it the same columns as before. So the node only has
//! to keep every row that the filter could pass: for `skyline_rank(...) = 3` it keeps three layers,
//! and the filter then drops the first two. A filter on `skyline_gap` gets a [`BandNode`] instead.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result, ScalarValue, plan_err};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Expr, LogicalPlan, Operator, Projection, UserDefinedLogicalNodeCore, Window, lit,
};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::band::BandNode;
use super::node::SkylineNode;
use super::{
    Function, RepairScope, SkylineCall, SkylineTerms, chance, check_uncorrelated, division,
};
use crate::compat::{any_expr, behind_fence, extension, rewrite_change};
use skyline_core::dominance::Direction;

/// The optimizer rule that gives `QUALIFY skyline(...) OVER (...)`, and other filters on the
/// skyline window functions, the plan and the speed of the clause.
///
/// In a statement with a skyline, the rule also gives every use of a CTE or a view the same sample,
/// and repairs subqueries and integer overflow. In any statement, it makes a `DELETE` or an
/// `UPDATE` of a table in memory heed its subqueries.
///
/// [`WithSkyline`](crate::WithSkyline) installs it. In a list of your own it must be the first
/// optimizer rule, because others would move predicates across the window in ways that change a
/// skyline. It is not an analyzer rule, because `PREPARE` optimizes without the analyzer.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct SkylineRule {
    pub(super) scope: RepairScope,
}

impl OptimizerRule for SkylineRule {
    fn name(&self) -> &str {
        "skyline"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        plan.apply_with_subqueries(|plan| {
            if let LogicalPlan::Window(window) = plan {
                check_window(window)?;
            }
            check_aliases(plan)
        })?;

        let mut has_volatile_filter = false;
        let repaired = self.scope.repair_plan(plan, config)?;
        let shared = repaired.transform_data(chance::share)?;
        let mut plan = shared.data.transform_up_with_subqueries(|plan| {
            match &plan {
                LogicalPlan::Extension(_) => return division::note(plan),
                LogicalPlan::Dml(_) => return rewrite_change(plan),
                LogicalPlan::Join(join) => {
                    has_volatile_filter |= join.filter.iter().any(Expr::is_volatile)
                }
                LogicalPlan::Filter(filter) => {
                    has_volatile_filter |= filter.predicate.is_volatile();
                    for (column, constraint) in constraints(&filter.predicate) {
                        if let Some(input) = restrict(&filter.input, column, constraint)? {
                            return with_input(&plan, input).map(Transformed::yes);
                        }
                    }
                }
                _ => {}
            }
            Ok(Transformed::no(plan))
        })?;
        plan.transformed |= shared.transformed;
        // The fence shows in plans and holds up all filters, so only a plan that needs it gets it.
        match has_volatile_filter {
            true => plan.transform_data(|plan| plan.transform_up_with_subqueries(fence)),
            false => Ok(plan),
        }
    }
}

/// Puts a skyline node, or a window with one of our functions, behind a fence, which keeps a filter
/// such as `random() < 0.5` above it.
///
/// `terms.fenced` keeps the next pass of the optimizer from adding a second fence to a node. The
/// optimizer itself merges those of a window.
fn fence(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if let LogicalPlan::Window(_) = plan
        && any_expr(&plan, |expr| {
            Function::called_by(expr).is_some_and(|own| own != Function::Hypervolume)
        })?
    {
        return behind_fence(plan).map(Transformed::yes);
    }
    if let Some(node) = extension::<SkylineNode>(&plan)
        && !node.terms.fenced
    {
        let terms = SkylineTerms {
            fenced: true,
            ..node.terms.clone()
        };
        let node = SkylineNode::try_new(terms, node.expressions(), node.input.clone())?;
        return behind_fence(node.into_plan()).map(Transformed::yes);
    }
    Ok(Transformed::no(plan))
}

/// Parses `expr`, under any aliases, if it calls a skyline window function.
fn skyline_call(expr: &Expr) -> Result<Option<(SkylineCall<Expr>, &WindowFunction)>> {
    let window = match expr {
        Expr::Alias(alias) => return skyline_call(&alias.expr),
        Expr::WindowFunction(window) => window,
        _ => return Ok(None),
    };
    let Some(function) = Function::window_named(window.fun.name()) else {
        return Ok(None);
    };
    let call = SkylineCall::of(function, &window.params.args)?;
    Ok(Some((call, window)))
}

/// Refuses a skyline function in `window` that has a modifier which it would ignore, or that refers
/// to an outer query.
fn check_window(window: &Window) -> Result<()> {
    for expr in &window.window_expr {
        let Some((call, WindowFunction { params, .. })) = skyline_call(expr)? else {
            continue;
        };
        if !params.order_by.is_empty() || params.filter.is_some() || params.distinct {
            let name = call.function.name();
            return plan_err!(
                "{name} takes PARTITION BY in its window, but no ORDER BY, FILTER or DISTINCT"
            );
        }
        check_uncorrelated([expr], &window.input)?;
    }
    Ok(())
}

/// Refuses a skyline function in `QUALIFY` that uses the alias of a volatile expression.
///
/// DataFusion gives `QUALIFY` a copy of the expression behind an alias. So with `random() AS x`,
/// the rows would be ranked by other values than those shown.
fn check_aliases(plan: &LogicalPlan) -> Result<TreeNodeRecursion> {
    if let LogicalPlan::Projection(list) = plan
        && let LogicalPlan::Filter(qualify) = list.input.as_ref()
    {
        let mut below = qualify.input.as_ref();
        while let LogicalPlan::Window(window) = below {
            for (expr, item) in window
                .window_expr
                .iter()
                .flat_map(|expr| list.expr.iter().map(move |item| (expr, item)))
            {
                if let Expr::Alias(alias) = item
                    && alias.expr.is_volatile()
                    && skyline_call(expr)?.is_some()
                    && expr.exists(|part| Ok(part == alias.expr.as_ref()))?
                {
                    return plan_err!(
                        "{} would be computed twice, with different values. Compute it in a \
                         subquery, or use SKYLINE OF",
                        alias.name
                    );
                }
            }
            below = &window.input;
        }
    }
    Ok(TreeNodeRecursion::Continue)
}

/// What a predicate implies about a column in every row that passes it.
#[derive(Clone, Copy)]
enum ColumnConstraint {
    /// The column is true, as in a filter on `skyline` or `approx_skyline`.
    IsTrue,
    /// The column does not exceed this bound, as in a filter on `skyline_rank` or `skyline_gap`.
    AtMost(UpperBound),
}

/// A finite number that a column does not exceed. A lesser bound admits fewer values.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct UpperBound {
    number: f64,
    /// Whether the column may equal the number.
    is_inclusive: bool,
}

impl UpperBound {
    /// Returns the bound that `expr` gives, if it is a numeric literal.
    fn of(expr: &Expr, is_inclusive: bool) -> Option<Self> {
        let literal = expr.as_literal().filter(|v| v.data_type().is_numeric())?;
        match literal.cast_to(&DataType::Float64) {
            Ok(ScalarValue::Float64(Some(number))) if number.is_finite() => Some(Self {
                number,
                is_inclusive,
            }),
            _ => None,
        }
    }

    /// Returns the greatest integer within the bound.
    fn integer(self) -> f64 {
        match self.is_inclusive {
            true => self.number.floor(),
            false => self.number.ceil() - 1.0,
        }
    }
}

/// Returns the constraints that `predicate` puts on its columns, in a repeatable order.
fn constraints(predicate: &Expr) -> Vec<(&Column, ColumnConstraint)> {
    let is_true = split_conjunction(predicate)
        .into_iter()
        .filter_map(|conjunct| match conjunct {
            Expr::IsTrue(inner) => inner.try_as_col(),
            other => other.try_as_col(),
        });
    let mut columns: Vec<_> = predicate.column_refs().into_iter().collect();
    columns.sort();
    let bounded = columns
        .into_iter()
        .filter_map(|c| Some((c, ColumnConstraint::AtMost(upper_bound(predicate, c)?))));
    is_true
        .map(|column| (column, ColumnConstraint::IsTrue))
        .chain(bounded)
        .collect()
}

/// Returns a bound that `column` keeps in each row which passes `predicate`, if one is evident. For
/// example, `r <= 3` and `r IN (1, 3)` give the same.
///
/// On the optimizer's first pass the simplifier has not run yet, so the common spellings are
/// matched here. Others are caught on the second pass.
fn upper_bound(predicate: &Expr, column: &Column) -> Option<UpperBound> {
    let is_column = |expr: &Expr| expr.try_as_col() == Some(column);
    let greater = |a: UpperBound, b: UpperBound| if b > a { b } else { a };
    match predicate {
        Expr::InList(list) if !list.negated && is_column(&list.expr) => {
            let bounds = list.list.iter().map(|item| UpperBound::of(item, true));
            bounds
                .collect::<Option<Vec<_>>>()?
                .into_iter()
                .reduce(greater)
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::And => [left, right]
                .into_iter()
                .filter_map(|side| upper_bound(side, column))
                .reduce(|a, b| if b < a { b } else { a }),
            Operator::Or => Some(greater(
                upper_bound(left, column)?,
                upper_bound(right, column)?,
            )),
            Operator::Eq | Operator::LtEq if is_column(left) => UpperBound::of(right, true),
            Operator::Eq | Operator::GtEq if is_column(right) => UpperBound::of(left, true),
            Operator::Lt if is_column(left) => UpperBound::of(right, false),
            Operator::Gt if is_column(right) => UpperBound::of(left, false),
            _ => None,
        },
        _ => None,
    }
}

/// Returns a copy of `plan`, which must have one input, with `input` in that input's place.
fn with_input(plan: &LogicalPlan, input: LogicalPlan) -> Result<LogicalPlan> {
    let replaced = plan
        .clone()
        .map_children(|_| Ok(Transformed::yes(input.clone())))?;
    Ok(replaced.data)
}

/// Follows `column` down through filters, aliases and projections. If it comes from a skyline
/// function, returns `plan` with a skyline node that drops the rows which fail `constraint`.
fn restrict(
    plan: &LogicalPlan,
    column: &Column,
    constraint: ColumnConstraint,
) -> Result<Option<LogicalPlan>> {
    let Some(index) = plan.schema().maybe_index_of_column(column) else {
        return Ok(None);
    };
    let (input, column) = match plan {
        LogicalPlan::Window(_) => return restrict_windows(plan, index, constraint),
        LogicalPlan::Filter(filter) => (&filter.input, column.clone()),
        LogicalPlan::SubqueryAlias(alias) => (
            &alias.input,
            alias.input.schema().qualified_field(index).into(),
        ),
        LogicalPlan::Projection(projection) => {
            match projection.expr[index].clone().unalias_nested().data {
                Expr::Column(column) => (&projection.input, column),
                _ => return Ok(None),
            }
        }
        _ => return Ok(None),
    };
    restrict(input, &column, constraint)?
        .map(|input| with_input(plan, input))
        .transpose()
}

/// Replaces the skyline function behind column `index` of `top`, a stack of window nodes, with a
/// skyline node, or puts a band below it. Returns `None` if the column is something else, or
/// `constraint` does not suit it.
///
/// The other window functions of a SELECT must see all of its rows, so the node goes above them.
fn restrict_windows(
    top: &LogicalPlan,
    index: usize,
    constraint: ColumnConstraint,
) -> Result<Option<LogicalPlan>> {
    let Some((expr, input)) = extract_window_expr(top, index)? else {
        return Ok(None);
    };
    let Some((call, window)) = skyline_call(&expr)? else {
        return Ok(None);
    };
    let mut columns: Vec<Expr> = top
        .schema()
        .columns()
        .into_iter()
        .map(Expr::Column)
        .collect();
    let name = top.schema().field(index).name();

    if let (Function::Gap, ColumnConstraint::AtMost(bound)) = (call.function, constraint) {
        if BandNode::is_at(&input) {
            return Ok(None);
        }
        let keys = &window.params.partition_by;
        let Some(band) = BandNode::below(call, keys, bound.number, input)? else {
            return Ok(None);
        };
        let gaps = LogicalPlan::Window(Window::try_new(vec![expr], Arc::new(band))?);
        let list = Projection::try_new(columns, Arc::new(gaps))?;
        return Ok(Some(LogicalPlan::Projection(list)));
    }

    let mut criteria = call.criteria;
    criteria.extend(
        window
            .params
            .partition_by
            .iter()
            .map(|key| (key.clone(), Direction::Diff)),
    );
    let (criteria, directions): (Vec<_>, _) = criteria.into_iter().unzip();
    let mut terms = SkylineTerms::new(call.form, directions, false);
    match (call.function, constraint) {
        (Function::Skyline | Function::Approx, ColumnConstraint::IsTrue) => {
            columns[index] = lit(true).alias(name)
        }
        (Function::Rank, ColumnConstraint::AtMost(bound)) => {
            terms.layers = bound.integer().clamp(1.0, u32::MAX.into()) as u32;
            terms.rank = Some(name.clone());
        }
        _ => return Ok(None),
    }
    let node = SkylineNode::try_new(terms, [call.parameters, criteria].concat(), input)?;
    Ok(Some(LogicalPlan::Projection(Projection::try_new(
        columns,
        Arc::new(division::note(node.into_plan())?.data),
    )?)))
}

/// Returns the window expression behind column `index` of a stack of window nodes, and the stack
/// without that expression. Returns `None` if no window computes the column, or another reads it.
fn extract_window_expr(plan: &LogicalPlan, index: usize) -> Result<Option<(Expr, LogicalPlan)>> {
    let LogicalPlan::Window(Window {
        input, window_expr, ..
    }) = plan
    else {
        return Ok(None);
    };
    let mut others = window_expr.clone();
    let found = match index.checked_sub(input.schema().fields().len()) {
        Some(own) => Some((others.remove(own), input.as_ref().clone())),
        None => extract_window_expr(input, index)?,
    };
    let Some((expr, mut rest)) = found else {
        return Ok(None);
    };
    // After the optimizer has merged two SELECTs, one window may read another's column.
    let name = plan.schema().field(index).name();
    if others
        .iter()
        .flat_map(Expr::column_refs)
        .any(|column| column.name == *name)
    {
        return Ok(None);
    }
    if !others.is_empty() {
        rest = LogicalPlan::Window(Window::try_new(others, Arc::new(rest))?);
    }
    Ok(Some((expr, rest)))
}
