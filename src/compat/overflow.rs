//! Keeps integer arithmetic from wrapping around.
//!
//! # The upstream faults
//!
//! ```sql
//! SELECT 60000::INT * 50000::INT;                                   -- gives -1294967296
//! SELECT sum(x) FROM (VALUES (9223372036854775807), (1)) t(x);      -- gives a negative number
//! ```
//!
//! `BinaryExpr::evaluate`, in `datafusion-physical-expr/src/expressions/binary.rs`, and `sum`, in
//! `datafusion-functions-aggregate/src/sum.rs`, use Arrow's wrapping kernels. No setting changes
//! that. In a skyline, the largest product then looks like the smallest, and wins.
//!
//! # The repair
//!
//! [`widen`] computes in 64 bits wherever that leaves the types of a query's columns as they are.
//! [`check`] then makes each operation that might still overflow fail if it does.
//!
//! # When it can go
//!
//! The repair can go when the queries under "Overflow" in `tests/slt/arithmetic.slt` pass without
//! it.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, Operator, Projection, Window, cast, lit,
};

use super::expressions::{rewrite_exprs, wrap};
use super::functions::RepairFunction;

/// Casts the operands of narrow integer arithmetic in `expr` to 64 bits, before types are coerced.
/// If that would change the type of `expr` itself, it is done only if `may_change_type`.
pub(crate) fn widen(
    expr: Expr,
    schema: &DFSchema,
    may_change_type: bool,
) -> Result<Transformed<Expr>> {
    let shows_a_type =
        |part: &Expr| Ok(matches!(part, Expr::ScalarFunction(f) if f.name() == "arrow_typeof"));
    if !expr.exists(|part| Ok(checked_form(part).is_some()))? || expr.exists(shows_a_type)? {
        return Ok(Transformed::no(expr));
    }
    let widened = expr.clone().transform_down(|mut part| {
        let is_narrow = |operand: &Expr| {
            let found = operand.get_type(schema);
            found.is_ok_and(|found| found.is_integer() && found.primitive_width() < Some(8))
        };
        let operands = match (checked_form(&part), &mut part) {
            (Some(_), Expr::BinaryExpr(pair)) => vec![&mut pair.right, &mut pair.left],
            (Some(_), Expr::Negative(operand)) => vec![operand],
            _ => Vec::new(),
        };
        let widens = !operands.is_empty() && operands.iter().all(|operand| is_narrow(operand));
        for operand in operands.into_iter().filter(|_| widens) {
            wrap(operand, |operand| cast(operand, DataType::Int64));
        }
        Ok(Transformed::new_transformed(part, widens))
    })?;
    // The type is an error if a function around the arithmetic takes only narrow integers.
    let is_valid = |new| may_change_type || expr.get_type(schema).is_ok_and(|old| old == new);
    match widened.transformed && widened.data.get_type(schema).is_ok_and(is_valid) {
        true => Ok(widened),
        false => Ok(Transformed::no(expr)),
    }
}

/// Makes the integer arithmetic and the sums of `step` fail on overflow, after types are coerced.
///
/// `row_number() - row_number()` is the usual key for runs of neighbouring rows. It is unsigned, and
/// tells the runs apart even if it wraps. So such a difference may wrap unless rows are `ranked`.
pub(super) fn check(step: LogicalPlan, ranked: bool) -> Result<Transformed<LogicalPlan>> {
    let check_all = |expr: Expr, schema: &DFSchema| {
        let may_wrap = |part: &Expr| {
            !ranked
                && checked_form(part) == Some(RepairFunction::Subtract)
                && matches!(part.get_type(schema), Ok(DataType::UInt64))
        };
        expr.transform_up(|part| {
            let Some(function) =
                checked_form(&part).filter(|_| may_overflow(&part, schema) && !may_wrap(&part))
            else {
                return Ok(Transformed::no(part));
            };
            Ok(Transformed::yes(match part {
                Expr::BinaryExpr(pair) => function.call(vec![*pair.left, *pair.right]),
                Expr::Negative(operand) => function.call(vec![*operand]),
                other => other,
            }))
        })
    };
    rewrite_exprs(step, check_all)?.transform_data(check_sums)
}

/// Returns the function that checks the operation at the top of `expr`, if that can overflow.
fn checked_form(expr: &Expr) -> Option<RepairFunction> {
    match expr {
        Expr::BinaryExpr(pair) if pair.op == Operator::Plus => Some(RepairFunction::Add),
        Expr::BinaryExpr(pair) if pair.op == Operator::Minus => Some(RepairFunction::Subtract),
        Expr::BinaryExpr(pair) if pair.op == Operator::Multiply => Some(RepairFunction::Multiply),
        Expr::Negative(_) => Some(RepairFunction::Negate),
        _ => None,
    }
}

/// Returns whether `operation` is on integers, and may give a value that its type cannot hold.
fn may_overflow(operation: &Expr, schema: &DFSchema) -> bool {
    let limits = (operation.get_type(schema).ok()).and_then(|found| Range::of_type(&found));
    limits.is_some_and(|limits| {
        Range::of(operation, schema, MOST_DEPTH).is_some_and(|values| !limits.contains(values))
    })
}

/// How deep [`Range::of`] looks into an expression. Below that, a value may be any of its type.
const MOST_DEPTH: usize = 16;

/// The least and the greatest value that an integer expression may have.
#[derive(Clone, Copy)]
pub(super) struct Range(i128, i128);

impl Range {
    /// Returns `None` for a type that is no integer.
    pub fn of_type(data_type: &DataType) -> Option<Self> {
        let bits = 8 * data_type.primitive_width()?;
        match data_type.is_signed_integer() {
            true => Some(Self(-(1 << (bits - 1)), (1 << (bits - 1)) - 1)),
            false => data_type.is_integer().then(|| Self(0, (1 << bits) - 1)),
        }
    }

    pub fn contains(self, other: Self) -> bool {
        self.0 <= other.0 && other.1 <= self.1
    }

    /// Returns the range of `expr` as if nothing wrapped around, or `None` unless it and the
    /// operands of its arithmetic are integers. For an `INT` column `a`, that of
    /// `CAST(a AS BIGINT) + 1` has just over 32 bits, so the addition needs no check.
    fn of(expr: &Expr, schema: &DFSchema, depth: usize) -> Option<Self> {
        let of_type = || Self::of_type(&expr.get_type(schema).ok()?);
        let of = |operand: &Expr| Self::of(operand, schema, depth - 1);
        match (expr, checked_form(expr)) {
            _ if depth == 0 => of_type(),
            (Expr::Literal(value, _), _) if value.data_type().is_integer() => {
                match value.cast_to(&DataType::Decimal128(38, 0)) {
                    Ok(ScalarValue::Decimal128(Some(value), ..)) => Some(Self(value, value)),
                    _ => of_type(),
                }
            }
            (Expr::Cast(cast), _) => {
                let limits = of_type()?;
                let values = of(&cast.expr).filter(|&values| limits.contains(values));
                values.or(Some(limits))
            }
            (Expr::Negative(operand), _) => of(operand).map(|Self(low, high)| Self(-high, -low)),
            (Expr::BinaryExpr(pair), Some(function)) => {
                let operate = match function {
                    RepairFunction::Add => i128::saturating_add,
                    RepairFunction::Subtract => i128::saturating_sub,
                    _ => i128::saturating_mul,
                };
                // The difference of two dates is an integer, but is no arithmetic on integers.
                let Some((a, b)) = of(&pair.left).zip(of(&pair.right)) else {
                    return of_type();
                };
                let ends = [(a.0, b.0), (a.0, b.1), (a.1, b.0), (a.1, b.1)];
                let ends = ends.map(|(a, b)| operate(a, b).max(-i128::MAX));
                Some(Self(ends.into_iter().min()?, ends.into_iter().max()?))
            }
            _ => of_type(),
        }
    }
}

/// Has the integer sums of an aggregate or a window computed as decimals, which have 128 bits. A
/// projection on top converts them back to their types.
fn check_sums(step: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let (exprs, input) = match &step {
        LogicalPlan::Aggregate(node) => (&node.aggr_expr, &node.input),
        LogicalPlan::Window(node) => (&node.window_expr, &node.input),
        _ => return Ok(Transformed::no(step)),
    };
    let mut exprs = exprs.clone();
    let mut columns = Vec::from_iter(step.schema().columns().into_iter().map(Expr::Column));
    // The results of the functions are the last columns of either kind of step.
    let first = columns.len() - exprs.len();
    let mut has_changed = false;
    for (index, expr) in (first..).zip(&mut exprs) {
        // It would take 2^47 rows for a sum of values with 16 bits to overflow.
        let is_large = |term: &&mut Expr| {
            Range::of(term, input.schema(), MOST_DEPTH)
                .is_some_and(|values| !Range(-(1 << 16), 1 << 16).contains(values))
        };
        let (table, field) = step.schema().qualified_field(index);
        if let Some(term) = summed(expr).filter(is_large)
            && field.data_type().is_integer()
        {
            wrap(term, |term| cast(term, DataType::Decimal128(20, 0)));
            let of_its_type = lit(ScalarValue::new_zero(field.data_type())?);
            wrap(&mut columns[index], |sum| {
                let narrowed = RepairFunction::NarrowSum.call(vec![sum, of_its_type]);
                narrowed.alias_qualified(table.cloned(), field.name())
            });
            has_changed = true;
        }
    }
    let summing = match &step {
        _ if !has_changed => return Ok(Transformed::no(step)),
        LogicalPlan::Aggregate(node) => {
            let groups = node.group_expr.clone();
            LogicalPlan::Aggregate(Aggregate::try_new(input.clone(), groups, exprs)?)
        }
        _ => LogicalPlan::Window(Window::try_new(exprs, input.clone())?),
    };
    let narrowing = Projection::try_new(columns, Arc::new(summing))?;
    Ok(Transformed::yes(LogicalPlan::Projection(narrowing)))
}

/// Returns the argument of `expr` if that is a call of `sum`.
fn summed(expr: &mut Expr) -> Option<&mut Expr> {
    match expr {
        Expr::Alias(alias) => summed(&mut alias.expr),
        Expr::AggregateFunction(call) if call.func.name() == "sum" => call.params.args.first_mut(),
        Expr::WindowFunction(call) if call.fun.name() == "sum" => call.params.args.first_mut(),
        _ => None,
    }
}
