//! Lets a skyline see which of its rows owe their place to a comparison with NaN.
//!
//! DataFusion orders NaN above all numbers, or below them if its sign bit is set, as that of
//! `0.0 / 0.0` is on x86. So `violation <= 0` can pass a NaN. The compared value is often gone by
//! the time that the row reaches the skyline, so this file adds a *trace* of it: a column of floats
//! that is NaN exactly in the rows where a NaN has passed.
//!
//! ```text
//!                                 Projection: id, loss
//! Skyline: of [loss MIN]            Skyline: of [loss MIN]
//!   Projection: id, loss      →       Projection: id, loss, __nan_0
//!     Filter: violation <= 0            Projection: *, violation AS __nan_0
//!                                         Filter: violation <= 0
//! ```
//!
//! `findings.rs` looks at the traces of the answer's rows. No condition changes, so pruning and
//! sampling work as before. A trace that is a plain column costs next to nothing, and a scan computes
//! any other as a late column, for the answer alone.
//!
//! The traces are added after the optimizer, which would drop them as unused.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef, JoinType, NullEquality, Result, ScalarValue};
use datafusion::functions::math::expr_fn::{abs, isnan};
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::logical_expr::utils::{exprlist_to_fields, split_conjunction};
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Cast, Expr, ExprSchemable, Join, LogicalPlan, Operator, Projection,
    TryCast, Union, UserDefinedLogicalNodeCore, binary_expr, cast, lit, when,
};

use super::sql_text::SqlText;
use crate::compat::{any_step, extension};
use crate::logical::SkylineNode;
use skyline_scan::value_type;

/// The start of a trace's name. A number follows, and then the compared values as a list in JSON.
const TRACE: &str = "__nan_";

/// Returns the optimized `plan` with traces below each of its skylines. Its rows stay the same.
pub(crate) fn with_nan_traces(plan: &LogicalPlan) -> Result<Cow<'_, LogicalPlan>> {
    if !any_step(plan, |step| Ok(extension::<SkylineNode>(step).is_some()))? {
        return Ok(Cow::Borrowed(plan));
    }
    let traced = plan.clone().transform_up_with_subqueries(|step| {
        // A plan that cannot be rebuilt, as if two columns have one name, must still run.
        let traced = extension(&step).and_then(|node| Tracer::default().skyline(node).ok()?);
        Ok(traced.map_or(Transformed::no(step), Transformed::yes))
    });
    Ok(Cow::Owned(traced?.data))
}

/// Returns the SQL of the values that a column traces, or `None` if the column is no trace.
pub(super) fn traced_values(column: &str) -> Option<Vec<String>> {
    let (_, values) = column.strip_prefix(TRACE)?.split_once(' ')?;
    serde_json::from_str(values).ok()
}

/// Adds the traces below one skyline, and numbers them.
#[derive(Default)]
struct Tracer {
    count: usize,
}

impl Tracer {
    /// Returns a skyline with traces in its input, under a projection that drops them again.
    /// Returns `None` if there is nothing to trace.
    fn skyline(&mut self, node: &SkylineNode) -> Result<Option<LogicalPlan>> {
        let below = self.traced(&node.input)?;
        let own = self.of_values(&node.criteria, &node.input)?;
        if below.is_none() && own.is_empty() {
            return Ok(None);
        }
        let input = with_columns(below.unwrap_or_else(|| node.input.clone()), own)?;
        let traced = node.with_exprs_and_inputs(node.expressions(), vec![input])?;
        let answer = Projection::try_new_with_schema(
            columns(node.schema()),
            Arc::new(traced.into_plan()),
            node.schema().clone(),
        );
        Ok(Some(LogicalPlan::Projection(answer?)))
    }

    /// Returns `plan` with its traces as further columns, or `None` if it has none. A skyline
    /// inside `plan` gives none, since it has its own report.
    fn traced(&mut self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        use LogicalPlan::{Limit, Repartition, Sort, SubqueryAlias, Unnest, Window};
        let own = match plan {
            LogicalPlan::Projection(list) => return self.projection(list),
            LogicalPlan::Aggregate(groups) => return self.aggregate(groups),
            LogicalPlan::Union(union) => return self.union(union),
            LogicalPlan::Filter(filter) => {
                let traces = self.of_conditions(&split_conjunction(&filter.predicate), plan)?;
                Vec::from_iter(traces.into_iter().map(|(trace, name)| trace.alias(name)))
            }
            LogicalPlan::Join(join) => self.of_join(join, plan)?,
            Limit(_) | Repartition(_) | Sort(_) | SubqueryAlias(_) | Unnest(_) | Window(_) => {
                Vec::new()
            }
            _ => return Ok(None),
        };
        let mut inputs = 0..;
        let rebuilt = plan.clone().map_children(|input| {
            let traced = match inputs.next() == hidden_side(plan) {
                true => None,
                false => self.traced(&input)?,
            };
            Ok(traced.map_or(Transformed::no(input), Transformed::yes))
        })?;
        match rebuilt.transformed {
            true => with_columns(rebuilt.data.recompute_schema()?, own).map(Some),
            false if own.is_empty() => Ok(None),
            false => with_columns(rebuilt.data, own).map(Some),
        }
    }

    fn projection(&mut self, list: &Projection) -> Result<Option<LogicalPlan>> {
        let input = self.traced(&list.input)?;
        let input = input.map_or_else(|| list.input.clone(), Arc::new);
        let added = [traces(&input), self.of_values(&list.expr, &list.input)?].concat();
        if added.is_empty() {
            return Ok(None);
        }
        let schema = extended(&list.schema, &added, &input)?;
        let exprs = [list.expr.clone(), added].concat();
        let list = Projection::try_new_with_schema(exprs, input, schema)?;
        Ok(Some(LogicalPlan::Projection(list)))
    }

    /// Gives each group the sum of its rows' traces, which is NaN if any of those is. The sum is of
    /// absolute values, since opposite infinities would add up to NaN too.
    fn aggregate(&mut self, groups: &Aggregate) -> Result<Option<LogicalPlan>> {
        let Some(input) = self.traced(&groups.input)? else {
            return Ok(None);
        };
        let total = |trace: Expr| sum(magnitude(&trace)).alias(trace.qualified_name().1);
        let sums = Vec::from_iter(traces(&input).into_iter().map(total));
        let schema = extended(&groups.schema, &sums, &input)?;
        let (keys, calls) = (groups.group_expr.clone(), groups.aggr_expr.clone());
        let groups =
            Aggregate::try_new_with_schema(Arc::new(input), keys, [calls, sums].concat(), schema)?;
        Ok(Some(LogicalPlan::Aggregate(groups)))
    }

    /// Gives every arm the traces of all arms, with NULL for those of the others.
    fn union(&mut self, union: &Union) -> Result<Option<LogicalPlan>> {
        let (mut arms, mut all) = (Vec::new(), Vec::new());
        for (number, arm) in union.inputs.iter().enumerate() {
            let traced = self.traced(arm)?.map_or_else(|| arm.clone(), Arc::new);
            all.extend(traces(&traced).into_iter().map(|trace| (number, trace)));
            arms.push((columns(arm.schema()), traced));
        }
        if all.is_empty() {
            return Ok(None);
        }
        let mut inputs = Vec::new();
        for (number, (mut exprs, arm)) in arms.into_iter().enumerate() {
            exprs.extend(all.iter().map(|(owner, trace)| {
                let value = match *owner == number {
                    true => magnitude(trace),
                    false => lit(ScalarValue::Float64(None)),
                };
                value.alias(trace.qualified_name().1)
            }));
            let arm = Projection::try_new(exprs, arm)?;
            inputs.push(Arc::new(LogicalPlan::Projection(arm)));
        }
        let field = |trace: &Expr| Field::new(trace.qualified_name().1, DataType::Float64, true);
        let added = Schema::new(Vec::from_iter(all.iter().map(|(_, trace)| field(trace))));
        let schema = Arc::new(union.schema.join(&added.try_into()?)?);
        Ok(Some(LogicalPlan::Union(Union { inputs, schema })))
    }

    /// Returns the traces of a join's own conditions, as expressions on its rows.
    fn of_join(&mut self, join: &Join, plan: &LogicalPlan) -> Result<Vec<Expr>> {
        use JoinType::{Full, Inner, Left, LeftSemi, Right, RightSemi};
        let equals = match join.null_equality {
            NullEquality::NullEqualsNothing => Operator::Eq,
            NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
        };
        let keys = join.on.iter().cloned();
        let keys = Vec::from_iter(keys.map(|(left, right)| binary_expr(left, equals, right)));
        let filters = join.filter.iter().flat_map(split_conjunction);
        let conditions = Vec::from_iter(keys.iter().chain(filters));
        let guards = match join.join_type {
            Inner | LeftSemi | RightSemi => &[],
            // An outer join also gives rows without a partner, which have passed no condition.
            Left | Right | Full => &conditions[..],
            _ => return Ok(Vec::new()),
        };
        let guarded = |(trace, name): (Expr, String)| {
            let mut guards = guards.iter().rev().filter(|guard| !guard.is_volatile());
            let trace = guards.try_fold(trace, |trace, &guard| when(guard.clone(), trace).end());
            Ok(trace?.alias(name))
        };
        let traces = self.of_conditions(&conditions, plan)?;
        traces.into_iter().map(guarded).collect()
    }

    /// Returns the traces of conditions that all rows of `plan` have passed, each with its name.
    fn of_conditions(
        &mut self,
        conditions: &[&Expr],
        plan: &LogicalPlan,
    ) -> Result<Vec<(Expr, String)>> {
        let (schema, mut traces) = (plan.schema(), Vec::<(Expr, String)>::new());
        for &condition in conditions.iter().filter(|c| !c.is_volatile()) {
            let values = compared_floats(condition, schema);
            // A condition that is one comparison has passed whatever it compares.
            for &value in &values {
                if traces.iter().all(|(known, _)| known != value) {
                    traces.push((value.clone(), self.name([value], plan)));
                }
            }
            if values.is_empty()
                && let Some((strict, values)) = without_nans(condition, schema)?
            {
                traces.push((nan_if(strict.is_not_true())?, self.name(&values, plan)));
            }
        }
        Ok(traces)
    }

    /// Returns the traces of those `exprs` on `input` that have a comparison in them, such as the
    /// criterion `violation <= 0`.
    fn of_values(&mut self, exprs: &[Expr], input: &LogicalPlan) -> Result<Vec<Expr>> {
        let mut traces = Vec::new();
        for expr in exprs {
            if let Some((strict, values)) = without_nans(expr, input.schema())?
                && !expr.is_volatile()
                && !expr.get_type(input.schema())?.is_nested()
            {
                let differs = binary_expr(expr.clone(), Operator::IsDistinctFrom, strict);
                let trace = nan_if(differs.unalias_nested().data)?;
                traces.push(trace.alias(self.name(&values, input)));
            }
        }
        Ok(traces)
    }

    /// Returns a new name for a trace of `values`, which are expressions on `plan`.
    fn name<'a>(
        &mut self,
        values: impl IntoIterator<Item = &'a Expr>,
        plan: &LogicalPlan,
    ) -> String {
        let texts = values.into_iter().map(|v| SqlText::of(v, plan).text);
        self.count += 1;
        let texts = serde_json::Value::from_iter(texts);
        format!("{TRACE}{} {texts}", self.count - 1)
    }
}

/// Returns the index of the input of which `plan` gives no columns, if it is a join with such a side.
fn hidden_side(plan: &LogicalPlan) -> Option<usize> {
    use JoinType::{LeftAnti, LeftMark, LeftSemi, RightAnti, RightMark, RightSemi};
    let LogicalPlan::Join(join) = plan else {
        return None;
    };
    match join.join_type {
        RightSemi | RightAnti | RightMark => Some(0),
        LeftSemi | LeftAnti | LeftMark => Some(1),
        _ => None,
    }
}

/// Returns the operands of a comparison that could pass it as NaN, and none for any other
/// expression. An equality with a constant passes only a NaN that the user has asked for.
fn compared_floats<'a>(expr: &'a Expr, schema: &DFSchema) -> Vec<&'a Expr> {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    let operands = match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Eq if left.as_literal().or(right.as_literal()).is_some() => vec![],
            Eq | NotEq | Lt | LtEq | Gt | GtEq => vec![left, right],
            _ => vec![],
        },
        Expr::InList(list) if list.negated => vec![&list.expr],
        _ => vec![],
    };
    let floats = operands.into_iter();
    floats.filter_map(|value| as_float(value, schema)).collect()
}

/// Returns `value` without its casts from numbers, if that is a float and no constant.
fn as_float<'a>(value: &'a Expr, schema: &DFSchema) -> Option<&'a Expr> {
    let has_type = |expr: &Expr, test: fn(&DataType) -> bool| {
        (expr.get_type(schema)).is_ok_and(|own| test(value_type(&own)))
    };
    match value {
        Expr::Literal(..) => None,
        _ if !has_type(value, DataType::is_floating) => None,
        Expr::Alias(alias) => as_float(&alias.expr, schema),
        Expr::Cast(Cast { expr, .. }) | Expr::TryCast(TryCast { expr, .. })
            if has_type(expr, DataType::is_numeric) =>
        {
            as_float(expr, schema)
        }
        _ => Some(value),
    }
}

/// Returns `expr` as it would be if a NaN failed every comparison, with the compared values that
/// may be NaN. Returns `None` if there are none, or if `schema` lacks a column of `expr`.
fn without_nans(expr: &Expr, schema: &DFSchema) -> Result<Option<(Expr, Vec<Expr>)>> {
    if !expr.exists(|part| Ok(!compared_floats(part, schema).is_empty()))?
        || !(expr.column_refs().into_iter()).all(|column| schema.has_column(column))
    {
        return Ok(None);
    }
    let mut values = Vec::new();
    let strict = expr.clone().transform_up(|part| {
        let compared = Vec::from_iter(compared_floats(&part, schema).into_iter().cloned());
        let mut strict = part;
        for value in compared {
            strict = strict.and(!isnan(cast(value.clone(), DataType::Float64)));
            values.extend((!values.contains(&value)).then_some(value));
        }
        Ok(Transformed::yes(strict))
    })?;
    Ok(Some((strict.data, values)))
}

fn nan_if(condition: Expr) -> Result<Expr> {
    when(condition, lit(f64::NAN)).end()
}

/// Returns the absolute value of a trace, as a `Float64` without the metadata of any stored column.
fn magnitude(trace: &Expr) -> Expr {
    abs(cast(trace.clone(), DataType::Float64))
}

fn columns(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().map(Expr::Column).collect()
}

/// Returns the columns of `plan` that are traces.
fn traces(plan: &LogicalPlan) -> Vec<Expr> {
    let fields = plan.schema().iter();
    let traces = fields.filter(|(_, field)| traced_values(field.name()).is_some());
    traces.map(|field| Expr::Column(field.into())).collect()
}

/// Returns `schema`, followed by a field for each of the `added` expressions on `input`.
fn extended(schema: &DFSchema, added: &[Expr], input: &LogicalPlan) -> Result<DFSchemaRef> {
    let added = DFSchema::new_with_metadata(exprlist_to_fields(added, input)?, [].into())?;
    Ok(Arc::new(schema.join(&added)?))
}

/// Returns `plan` with the `added` expressions as further columns.
fn with_columns(plan: LogicalPlan, added: Vec<Expr>) -> Result<LogicalPlan> {
    if added.is_empty() {
        return Ok(plan);
    }
    let exprs = [columns(plan.schema()), added].concat();
    Projection::try_new(exprs, Arc::new(plan)).map(LogicalPlan::Projection)
}
