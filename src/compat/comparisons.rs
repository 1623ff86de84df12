//! Chooses the type in which two values are compared, where DataFusion's choice gives a wrong
//! verdict or none.
//!
//! # The upstream faults
//!
//! ```sql
//! SELECT 0.9::REAL >= 0.9;                              -- 1. gives false
//! SELECT 16777217::BIGINT > 16777216::REAL;             -- 2. gives false
//! SELECT 9.5::DECIMAL(9, 2) <= 'NaN'::DOUBLE;           -- 3. Cannot cast to Decimal128(30, 15)
//! SELECT 70000.07::DECIMAL(9, 2) = 70000.07;            -- 3. gives false
//! SELECT INTERVAL '25 hours' > INTERVAL '1 day';        -- 4. gives false
//! ```
//!
//! All lie in `comparison_coercion`, in `datafusion-expr-common/src/type_coercion/binary.rs`.
//!
//! 1. A 32-bit float becomes a double, 0.899999976. The repair gives the literal 32 bits instead.
//! 2. An integer becomes a 32-bit float, and is rounded. The repair compares doubles.
//! 3. A float becomes a decimal with 15 places. The repair makes a literal the decimal that was
//!    written, and otherwise compares floats.
//! 4. Intervals are compared field by field. The repair compares their lengths, also in `min`,
//!    `max` and `ORDER BY`.
//!
//! [`super::zones`] has the rules for timestamps.
//!
//! # When it can go
//!
//! Each repair can go when the queries under its heading in `tests/slt/arithmetic.slt` pass without
//! it.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::expr::{
    AggregateFunction, InSubquery, ScalarFunction, SetComparison,
};
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlanBuilder, Operator, Subquery, cast, lit,
};
use skyline_scan::value_type;

use super::expressions::{compared, wrap};
use super::functions::RepairFunction;
use super::zones;

/// One of the values that an expression compares, with its type. A dictionary has that of its
/// values.
pub(super) struct Operand<'a> {
    pub expr: &'a mut Expr,
    pub data_type: DataType,
}

impl Operand<'_> {
    pub fn cast(&mut self, to: &DataType) {
        wrap(self.expr, |expr| cast(expr, to.clone()));
        self.data_type = to.clone();
    }

    fn set(&mut self, value: ScalarValue) {
        self.data_type = value.data_type();
        *self.expr = lit(value);
    }

    /// Returns the value of a literal such as `0.9`, which DataFusion reads as a double.
    fn written_number(&self) -> Option<f64> {
        match self.expr.as_literal()? {
            ScalarValue::Float64(value) => *value,
            _ => None,
        }
    }
}

/// Repairs the comparisons in `expr`, whose types must not have been coerced yet.
pub(crate) fn repair_comparisons(
    expr: Expr,
    schema: &DFSchema,
    config: &ConfigOptions,
) -> Result<Transformed<Expr>> {
    let zone = config.execution.time_zone.as_deref();
    let unify = |exprs: Vec<&mut Expr>| {
        let operands = &mut with_types(exprs, schema);
        unify_decimals(operands)
            | unify_floats(operands)
            | unify_intervals(operands)
            | zones::unify(operands, zone, true)
    };
    expr.transform_up(|mut part| {
        let has_changed = match &mut part {
            Expr::BinaryExpr(pair) if pair.op == Operator::Minus => {
                let operands = &mut with_types(vec![&mut pair.left, &mut pair.right], schema);
                let is_timestamp = |o: &Operand| matches!(o.data_type, DataType::Timestamp(..));
                operands.iter().all(is_timestamp) && zones::unify(operands, zone, false)
            }
            Expr::InSubquery(InSubquery { expr, subquery, .. })
            | Expr::SetComparison(SetComparison { expr, subquery, .. }) => {
                let mut values = Expr::ScalarSubquery(subquery.clone());
                let has_changed = subquery.subquery.schema().fields().len() == 1
                    && unify(vec![expr, &mut values]);
                project(subquery, values)?;
                has_changed
            }
            Expr::AggregateFunction(call) => order_extreme_by_length(call, schema),
            Expr::ScalarFunction(call) if call.name() == "round" => settle_places(call, schema),
            other => unify(compared(other)),
        };
        Ok(Transformed::new_transformed(part, has_changed))
    })
}

/// Gives the number of places in `round(decimal, 1)` the 32 bits that `round` takes.
///
/// The result's scale follows from that literal. Behind the cast that coercion would add, DataFusion
/// does not see it, and brings the other side of a comparison to a scale that the result never has.
fn settle_places(call: &mut ScalarFunction, schema: &DFSchema) -> bool {
    if let [value, Expr::Literal(places @ ScalarValue::Int64(_), _)] = &mut call.args[..]
        && value.get_type(schema).is_ok_and(|found| found.is_decimal())
        && let Ok(narrow) = places.cast_to(&DataType::Int32)
    {
        *places = narrow;
        return true;
    }
    false
}

/// Returns the expressions with their types, or none if a type is unknown. DataFusion reports that
/// error later.
fn with_types<'a>(exprs: Vec<&'a mut Expr>, schema: &DFSchema) -> Vec<Operand<'a>> {
    let operands = exprs.into_iter().map(|expr| {
        let data_type = value_type(&expr.get_type(schema).ok()?).clone();
        Some(Operand { expr, data_type })
    });
    operands.collect::<Option<_>>().unwrap_or_default()
}

/// Makes `subquery` select `values`, in which a scalar subquery stands for its column.
fn project(subquery: &mut Subquery, values: Expr) -> Result<()> {
    if matches!(values, Expr::ScalarSubquery(_)) {
        return Ok(());
    }
    let plan = subquery.subquery.clone();
    let column = Expr::from(plan.schema().qualified_field(0));
    let values = values.transform_up(|part| match part {
        Expr::ScalarSubquery(_) => Ok(Transformed::yes(column.clone())),
        other => Ok(Transformed::no(other)),
    });
    let values = values.data()?.alias("__compared");
    subquery.subquery = Arc::new(LogicalPlanBuilder::from(plan).project([values])?.build()?);
    Ok(())
}

/// If the operands are decimals and floats, makes them all decimals or all floats. This function
/// and the next two return whether they changed anything.
fn unify_decimals(operands: &mut [Operand]) -> bool {
    let types = Vec::from_iter(operands.iter().map(|operand| operand.data_type.clone()));
    let floats = types.iter().filter(|found| found.is_floating());
    let (Some(decimal), Some(float)) = (
        types.iter().find(|found| found.is_decimal()),
        floats.max_by_key(|found| found.primitive_width()),
    ) else {
        return false;
    };
    let is_float = |operand: &&mut Operand| operand.data_type.is_floating();
    let floats = operands.iter_mut().filter(is_float);
    let exact = floats.map(|float| Some((as_decimal(float.written_number()?, decimal)?, float)));
    match exact.collect::<Option<Vec<_>>>() {
        Some(exact) => (exact.into_iter()).for_each(|(value, operand)| operand.set(value)),
        None => (operands.iter_mut())
            .filter(|operand| operand.data_type.is_decimal())
            .for_each(|operand| operand.cast(float)),
    }
    true
}

/// Returns `number` as the decimal with the digits that it is shown with, unless no decimal type
/// holds both it and all values of the type `other`.
fn as_decimal(number: f64, other: &DataType) -> Option<ScalarValue> {
    use DataType::{Decimal32, Decimal64, Decimal128, Decimal256};
    let (Decimal32(p, s) | Decimal64(p, s) | Decimal128(p, s) | Decimal256(p, s)) = *other else {
        return None;
    };
    let text = number.to_string();
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    let (before, after) = (whole.trim_start_matches('-').len(), fraction.len());
    let needed = (before as i32).max(i32::from(p) - i32::from(s)) + (after as i32).max(s.into());
    let digits = [whole, fraction].concat().parse().ok()?;
    (needed <= DECIMAL128_MAX_PRECISION.into())
        .then(|| ScalarValue::Decimal128(Some(digits), (before + after) as u8, after as i8))
}

/// If an operand is a float of under 64 bits, converts the literals and integers beside it.
fn unify_floats(operands: &mut [Operand]) -> bool {
    let is_narrow = |found: &DataType| matches!(found, DataType::Float16 | DataType::Float32);
    // The first operand is compared with all others, so it decides unless it is a literal.
    let deciding = (operands.iter()).find(|operand| operand.expr.as_literal().is_none());
    let narrow = deciding.map(|operand| operand.data_type.clone());
    let narrow = narrow.filter(is_narrow);
    let has_narrow = operands.iter().any(|operand| is_narrow(&operand.data_type));
    let mut has_changed = false;
    for operand in operands.iter_mut().filter(|_| has_narrow) {
        let pair = operand.written_number().zip(narrow.as_ref());
        if let Some(value) = pair.and_then(|(number, narrow)| as_narrow_float(number, narrow)) {
            operand.set(value);
            has_changed = true;
        } else if operand.data_type.is_integer() && operand.expr.as_literal().is_none() {
            operand.cast(&DataType::Float64);
            has_changed = true;
        }
    }
    has_changed
}

/// Returns `number` as a float of the type `narrow`, if that float would be shown as `number`. So
/// 0.9 is converted, while 0.90000001 and 1e300 stay doubles and keep their meaning.
fn as_narrow_float(number: f64, narrow: &DataType) -> Option<ScalarValue> {
    let value = ScalarValue::from(number).cast_to(narrow).ok()?;
    let shown = match value {
        ScalarValue::Float32(Some(value)) => value.to_string(),
        // A 16-bit float holds three significant digits.
        ScalarValue::Float16(Some(value)) => format!("{:.2e}", value.to_f64()),
        _ => return None,
    };
    (shown.parse() == Ok(number)).then_some(value)
}

/// If the operands are intervals, or strings beside one, replaces each with its length.
fn unify_intervals(operands: &mut [Operand]) -> bool {
    let is_interval = |operand: &Operand| matches!(operand.data_type, DataType::Interval(_));
    let converts = |o: &Operand| is_interval(o) || o.data_type.is_string() || o.data_type.is_null();
    let applies = operands.iter().any(is_interval) && operands.iter().all(converts);
    for operand in operands.iter_mut().filter(|_| applies) {
        operand.cast(&ScalarValue::IntervalMonthDayNano(None).data_type());
        wrap(operand.expr, |e| {
            RepairFunction::IntervalLength.call(vec![e])
        });
    }
    applies
}

/// Returns the value by which `expr` is sorted: its length if it is an interval, and else itself.
pub(crate) fn sort_key(expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    match expr.get_type(schema) {
        Ok(DataType::Interval(_)) => {
            Transformed::yes(RepairFunction::IntervalLength.call(vec![expr]))
        }
        _ => Transformed::no(expr),
    }
}

/// Turns `min` or `max` of intervals into the first of them by length.
fn order_extreme_by_length(call: &mut AggregateFunction, schema: &DFSchema) -> bool {
    let (name @ ("min" | "max"), [values]) = (call.func.name(), &call.params.args[..]) else {
        return false;
    };
    let key = sort_key(values.clone(), schema);
    if key.transformed {
        call.params.order_by = vec![key.data.sort(name == "min", false)];
        (call.func, call.params.distinct) = (first_value_udaf(), false);
    }
    key.transformed
}
