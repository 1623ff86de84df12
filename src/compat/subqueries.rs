//! Rewrites subqueries into the forms that DataFusion turns into joins correctly.
//!
//! # The upstream faults
//!
//! ```sql
//! ... WHERE 99 NOT IN (SELECT shop FROM bans)                                  -- 1.
//! ... WHERE shop NOT IN (SELECT shop FROM bans b WHERE b.day < o.day)          -- 1.
//! ... WHERE cost < 5 OR shop NOT IN (SELECT shop FROM bans)                    -- 1.
//! ... WHERE EXISTS (SELECT 1 FROM bans b WHERE b.shop = o.shop OFFSET 1)       -- 2.
//! ... WHERE EXISTS (SELECT count(*) FROM bans b WHERE b.shop = o.shop)         -- 3.
//! SELECT * FROM t WHERE x >= ALL (SELECT x FROM t)                             -- 4.
//! ... WHERE (SELECT 1 FROM bans WHERE false) IS NULL                           -- 5.
//! ```
//!
//! 1. `build_join`, in `datafusion-optimizer/src/decorrelate_predicate_subquery.rs`, heeds NULLs
//!    only for an uncorrelated `column NOT IN (...)` that is a condition by itself.
//! 2. `PullUpCorrelatedExpr`, in `decorrelate.rs`, drops the `LIMIT` and `OFFSET` of an `EXISTS`.
//! 3. It also groups an aggregate by the correlated columns, so an aggregate of no rows has no row.
//! 4. `RewriteSetComparison` takes the outer `x` for the inner one, since both are `t.x`.
//! 5. `Expr::nullable` gives a scalar subquery the nullability of its column, though a subquery
//!    without a row is NULL.
//!
//! # The repair
//!
//! | Subquery | Becomes |
//! |---|---|
//! | `IN`, `ANY` or `ALL` | `EXISTS` of a row that decides it, and of a NULL that makes it unknown |
//! | `EXISTS` with `OFFSET k` | `(SELECT count(*) ...) > k` |
//! | A correlated aggregate without groups | An expression on one scalar subquery for each aggregate |
//!
//! [`super::correlation`] refuses the correlated subqueries that have no such form.
//!
//! # When it can go
//!
//! The repair can go when `tests/slt/subqueries.slt` passes without it.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ExprSchema, Result, ScalarValue, Spans, plan_datafusion_err};
use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::expr::{Exists, SetQuantifier};
use datafusion::logical_expr::utils::{
    conjunction, disjunction, split_binary_owned, split_conjunction_owned,
};
use datafusion::logical_expr::{
    Distinct, Expr, ExprSchemable, FetchType, Limit, LogicalPlan, LogicalPlanBuilder, Operator,
    SkipType, Subquery, binary_expr, ident, lit, not, when,
};

use super::correlation::{self, Usage};
use super::expressions::rewrite_exprs;
use super::functions::RepairFunction;
use super::plans::{has_subquery, is_correlated};

/// The name of the one column of a rewritten subquery. No column of the outer query has it.
const VALUE: &str = "__value";

/// Marks the scalar subqueries in `expr` as nullable if they may have no row. This must run before
/// the analyzer computes the plan's schemas for the last time.
pub(crate) fn allow_empty_subqueries(expr: Expr) -> Result<Transformed<Expr>> {
    let has_a_row = |plan: &LogicalPlan| {
        matches!(plan.inputs()[..], [LogicalPlan::Aggregate(node)]
            if node.group_expr.is_empty() && matches!(plan, LogicalPlan::Projection(_)))
    };
    expr.transform_down(|part| {
        let needs_mark = match &part {
            Expr::ScalarFunction(call) if call.name() == RepairFunction::Nullable.name() => {
                return Ok(Transformed::new(part, false, TreeNodeRecursion::Jump));
            }
            Expr::ScalarSubquery(Subquery { subquery: plan, .. }) => {
                matches!(&plan.schema().fields()[..], [field] if !field.is_nullable())
                    && !has_a_row(plan)
            }
            _ => false,
        };
        Ok(match needs_mark {
            true => {
                let marked = RepairFunction::Nullable.call(vec![part]);
                Transformed::new(marked, true, TreeNodeRecursion::Jump)
            }
            false => Transformed::no(part),
        })
    })
}

/// Repairs the subqueries in the expressions of `step`, after types are coerced.
pub(super) fn repair(step: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let is_filter = matches!(step, LogicalPlan::Filter(_));
    let is_list = matches!(step, LogicalPlan::Projection(_));
    rewrite_exprs(step, |expr, schema| {
        if !has_subquery(&expr)? {
            return Ok(Transformed::no(expr));
        }
        let outer = OuterQuery { schema };
        // DataFusion runs `IN` and `EXISTS` only in a filter, and `select_lists` adds the list.
        let repaired = match is_filter {
            true => outer.predicate(expr)?,
            false => outer.rewrite(expr, is_list)?,
        };
        Ok(Transformed::yes(repaired))
    })
}

/// The query around some subqueries, of which only its columns matter.
struct OuterQuery<'a> {
    schema: &'a DFSchema,
}

impl OuterQuery<'_> {
    /// Repairs the predicate of a filter. In the terms that `AND` and `OR` join, NULL acts as
    /// false, so DataFusion's own joins are right for more of their subqueries.
    fn predicate(&self, predicate: Expr) -> Result<Expr> {
        let conjuncts = split_conjunction_owned(predicate).into_iter();
        let conjuncts = conjuncts.map(|conjunct| {
            let terms = split_binary_owned(conjunct, Operator::Or);
            let is_alone = terms.len() == 1;
            let terms = terms.into_iter().map(|term| self.term(term, is_alone));
            Ok(disjunction(terms.collect::<Result<Vec<_>>>()?))
        });
        let conjuncts = conjuncts.collect::<Result<Vec<_>>>()?;
        Ok(conjunction(conjuncts.into_iter().flatten()).unwrap_or(lit(true)))
    }

    fn term(&self, term: Expr, is_alone: bool) -> Result<Expr> {
        if let Expr::InSubquery(test) = &term
            && !has_subquery(&test.expr)?
        {
            let plan = &test.subquery.subquery;
            match (test.negated, is_correlated(plan)?) {
                (false, false) => return Ok(term),
                (true, false) if is_alone && is_column(&test.expr) => return Ok(term),
                (false, true) => return self.any(*test.expr.clone(), Operator::Eq, plan, false),
                _ => {}
            }
        }
        self.rewrite(term, true)
    }

    /// Rewrites the subqueries in `expr` so that they are right wherever they stand. The tests
    /// `EXISTS`, `IN`, `ANY` and `ALL` are left alone unless the step `runs_tests`.
    fn rewrite(&self, expr: Expr, runs_tests: bool) -> Result<Expr> {
        let negate = |expr, negated| if negated { not(expr) } else { expr };
        let rewritten = expr.transform_up(|part| {
            Ok(Transformed::yes(match part {
                Expr::ScalarSubquery(subquery) => self.scalar(subquery)?,
                Expr::Exists(test) if runs_tests => {
                    negate(self.exists(&test.subquery.subquery)?, test.negated)
                }
                Expr::InSubquery(test) if runs_tests => {
                    let any = self.any(*test.expr, Operator::Eq, &test.subquery.subquery, true)?;
                    negate(any, test.negated)
                }
                // All rows pass a comparison if none passes its opposite.
                Expr::SetComparison(test) if runs_tests => {
                    let is_all = test.quantifier == SetQuantifier::All;
                    let operator = if is_all {
                        test.op.negate()
                    } else {
                        Some(test.op)
                    };
                    let operator = operator
                        .ok_or_else(|| plan_datafusion_err!("ALL does not take {}", test.op))?;
                    let any = self.any(*test.expr, operator, &test.subquery.subquery, true)?;
                    negate(any, is_all)
                }
                other => return Ok(Transformed::no(other)),
            }))
        });
        rewritten.data()
    }

    /// Returns the value of a scalar subquery.
    fn scalar(&self, subquery: Subquery) -> Result<Expr> {
        let plan = subquery.subquery.as_ref();
        let is_one_aggregate = matches!(plan, LogicalPlan::Projection(list)
            if matches!(list.input.as_ref(), LogicalPlan::Aggregate(_))
                && list.expr.iter().all(is_column));
        match self.single_row(plan)? {
            Some(mut row) if !is_one_aggregate => when(row.exists, row.values.swap_remove(0)).end(),
            Some(_) => Ok(Expr::ScalarSubquery(subquery)),
            None => {
                correlation::check(plan, Usage::Scalar).map(|()| Expr::ScalarSubquery(subquery))
            }
        }
    }

    /// Returns whether `plan` has a row, which is never NULL.
    fn exists(&self, plan: &LogicalPlan) -> Result<Expr> {
        if !is_correlated(plan)? {
            return Ok(Expr::Exists(Exists::new(subquery(plan.clone()), false)));
        }
        if let Some(row) = self.single_row(plan)? {
            return Ok(row.exists.is_true());
        }
        match plan {
            LogicalPlan::Projection(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Distinct(_)
            | LogicalPlan::SubqueryAlias(_) => self.exists(plan.inputs()[0]),
            LogicalPlan::Limit(limit) => match skip_and_fetch(limit)? {
                (_, Some(0)) => Ok(lit(false)),
                (0, _) => self.exists(&limit.input),
                (skip, _) => {
                    let rows = LogicalPlanBuilder::from(unsorted(&limit.input).clone());
                    let count = rows.aggregate([] as [Expr; 0], [count_all()])?.build()?;
                    Ok(aggregate_value(&count, 0)?.gt(lit(skip as i64)))
                }
            },
            _ => {
                correlation::check(plan, Usage::Exists)?;
                let plan = LogicalPlanBuilder::from(plan.clone()).project([lit(1)])?;
                Ok(Expr::Exists(Exists::new(subquery(plan.build()?), false)))
            }
        }
    }

    /// Returns `value <operator> ANY (plan)`, which is true if the comparison is true for some row,
    /// and else NULL if it is NULL for some row. Unless `keeps_null`, false may stand for NULL.
    fn any(
        &self,
        value: Expr,
        operator: Operator,
        plan: &LogicalPlan,
        keeps_null: bool,
    ) -> Result<Expr> {
        if let Some(mut row) = self.single_row(plan)? {
            let verdict = binary_expr(value, operator, row.values.swap_remove(0));
            return Ok(row.exists.is_true().and(verdict));
        }
        if value.contains_outer() {
            return correlation::refuse("an IN, ANY or ALL that tests a column of that query");
        }
        let (table, field) = plan.schema().qualified_field(0);
        // The select list is replaced and not wrapped. A cast in it has the name of its column,
        // which DataFusion may need to add to that list for a correlated condition.
        let (rows, selected) = match unsorted(plan) {
            LogicalPlan::Projection(list) => (list.input.as_ref(), list.expr[0].clone().unalias()),
            other => (other, Expr::from((table, field))),
        };
        let rows = LogicalPlanBuilder::from(unsorted(rows).clone());
        let mut rows = rows.project([selected.alias(VALUE)])?;
        let is_correlated = is_correlated(plan)?;
        if !is_correlated {
            // The rows are used up to three times. Their name lets `once` see that, in case they
            // depend on chance.
            rows = rows.alias("__subquery")?;
        }
        let exists = |rows: LogicalPlanBuilder| match is_correlated {
            true => self.exists(rows.plan()),
            false => self.exists(rows.limit(0, Some(1))?.plan()),
        };

        let comparison = binary_expr(
            self.seen_from_inside(value.clone())?,
            operator,
            ident(VALUE),
        );
        let is_true = self.exists(rows.clone().filter(comparison)?.plan())?;
        let mut unknowns = Vec::new();
        if keeps_null && field.is_nullable() {
            unknowns.push(exists(rows.clone().filter(ident(VALUE).is_null())?)?);
        }
        if keeps_null && value.nullable(self.schema)? {
            unknowns.push(value.is_null().and(exists(rows)?));
        }
        Ok(match disjunction(unknowns) {
            Some(is_unknown) => is_true.or(is_unknown.and(lit(ScalarValue::Boolean(None)))),
            None => is_true,
        })
    }

    /// If `plan` is a correlated aggregate without groups, under any filters, projections and
    /// limits, returns its one row as expressions of the outer query.
    fn single_row(&self, plan: &LogicalPlan) -> Result<Option<SingleRow>> {
        let input = match plan {
            LogicalPlan::Aggregate(node) if node.group_expr.is_empty() && is_correlated(plan)? => {
                let values = (0..node.aggr_expr.len()).map(|index| aggregate_value(plan, index));
                let values = values.collect::<Result<_>>()?;
                let exists = lit(true);
                return Ok(Some(SingleRow { exists, values }));
            }
            LogicalPlan::Projection(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::Limit(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Distinct(Distinct::All(_))
            | LogicalPlan::SubqueryAlias(_) => plan.inputs()[0],
            _ => return Ok(None),
        };
        let Some(SingleRow { exists, values }) = self.single_row(input)? else {
            return Ok(None);
        };
        let outside = |expr: &Expr| {
            let moved = expr.clone().unalias_nested().data.transform_up(|part| {
                Ok(Transformed::yes(match part {
                    Expr::Column(column) => {
                        values[input.schema().index_of_column(&column)?].clone()
                    }
                    Expr::OuterReferenceColumn(_, column) if self.schema.has_column(&column) => {
                        Expr::Column(column)
                    }
                    other => return Ok(Transformed::no(other)),
                }))
            });
            moved.data()
        };
        let (exists, values) = match plan {
            LogicalPlan::Projection(list) => (
                exists,
                list.expr.iter().map(outside).collect::<Result<_>>()?,
            ),
            LogicalPlan::Filter(filter) => (exists.and(outside(&filter.predicate)?), values),
            LogicalPlan::Limit(limit)
                if matches!(skip_and_fetch(limit)?, (1.., _) | (_, Some(0))) =>
            {
                (lit(false), values)
            }
            _ => (exists, values),
        };
        Ok(Some(SingleRow { exists, values }))
    }

    /// Returns an expression of the outer query as a subquery has to write it.
    fn seen_from_inside(&self, expr: Expr) -> Result<Expr> {
        let moved = expr.transform_up(|part| match part {
            Expr::Column(column) => {
                let field = self.schema.field_from_column(&column)?.clone();
                Ok(Transformed::yes(Expr::OuterReferenceColumn(field, column)))
            }
            other => Ok(Transformed::no(other)),
        });
        moved.data()
    }
}

/// The row of a subquery that has at most one.
struct SingleRow {
    /// An expression that is true if the subquery has the row, and else false or NULL.
    exists: Expr,
    values: Vec<Expr>,
}

/// Returns a scalar subquery for one column of an aggregate without groups. DataFusion gives such
/// a subquery the right value also where no row is aggregated.
fn aggregate_value(aggregate: &LogicalPlan, index: usize) -> Result<Expr> {
    correlation::check(aggregate, Usage::Aggregate)?;
    let column = Expr::from(aggregate.schema().qualified_field(index));
    let plan = LogicalPlanBuilder::from(aggregate.clone()).project([column.alias(VALUE)])?;
    Ok(Expr::ScalarSubquery(subquery(plan.build()?)))
}

fn subquery(plan: LogicalPlan) -> Subquery {
    Subquery {
        outer_ref_columns: plan.all_out_ref_exprs(),
        subquery: Arc::new(plan),
        spans: Spans::new(),
    }
}

/// Returns `plan` without the sort at its top, which DataFusion refuses in a correlated subquery.
fn unsorted(plan: &LogicalPlan) -> &LogicalPlan {
    match plan {
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => &sort.input,
        other => other,
    }
}

/// Returns whether `expr` is a column, perhaps cast or renamed.
fn is_column(expr: &Expr) -> bool {
    match expr {
        Expr::Cast(cast) => is_column(&cast.expr),
        Expr::Alias(alias) => is_column(&alias.expr),
        other => matches!(other, Expr::Column(_)),
    }
}

/// Returns the `OFFSET` and the `LIMIT` of a step in a correlated subquery.
fn skip_and_fetch(limit: &Limit) -> Result<(usize, Option<usize>)> {
    match (limit.get_skip_type()?, limit.get_fetch_type()?) {
        (SkipType::Literal(skip), FetchType::Literal(fetch)) => Ok((skip, fetch)),
        _ => correlation::refuse("a LIMIT or an OFFSET that is not a plain number"),
    }
}
