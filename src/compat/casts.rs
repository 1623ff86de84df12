//! Keeps the optimizer from dropping a cast that changes the verdict of a comparison.
//!
//! # The upstream fault
//!
//! DataFusion turns `CAST(x AS t) < constant` into `x < CAST(constant AS type of x)`. That is wrong
//! if either cast changes a value:
//!
//! | Written | Becomes |
//! |---|---|
//! | `CAST(price AS INT) = 9`, for a decimal | `price = 9.00`, which 9.50 fails |
//! | `TRY_CAST(n AS TINYINT) > 5` | `n > 5`, which 300 passes |
//! | `seen::TIMESTAMPTZ < '... 17:00Z'` at an offset of -5 hours | `seen < '... 17:00'` |
//! | `seen >= '... 12:00:00.5'`, for a column in seconds | `seen >= '... 12:00:00'` |
//!
//! The fault is in `try_cast_literal_to_type`, in `datafusion-expr-common/src/casts.rs`, and in its
//! callers. The repair hides such a cast in a function that does nothing.
//!
//! # When it can go
//!
//! The repair can go when the queries under "Casts" in `tests/slt/arithmetic.slt` pass without it.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, LogicalPlan, TryCast};
use skyline_scan::value_type;

use super::expressions::{compared, constant, rewrite_exprs, wrap};
use super::functions::RepairFunction;
use super::overflow::Range;

/// Hides each cast in `step` that is compared with a constant and must not be dropped.
pub(super) fn protect(step: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    rewrite_exprs(step, |expr, schema| {
        expr.transform_up(|mut part| {
            let (mut varying, constants): (Vec<_>, Vec<_>) =
                (compared(&mut part).into_iter()).partition(|operand| operand.any_column_refs());
            varying.retain(|operand| !constants.is_empty() && matters(operand, &constants, schema));
            let has_changed = !varying.is_empty();
            for operand in varying {
                wrap(operand, |cast| RepairFunction::Opaque.call(vec![cast]));
            }
            Ok(Transformed::new_transformed(part, has_changed))
        })
    })
}

/// Returns whether `expr` is a cast, or a chain of them, without which a comparison with the
/// `constants` could give another verdict.
fn matters(expr: &Expr, constants: &[&mut Expr], schema: &DFSchema) -> bool {
    let (Expr::Cast(Cast { expr: inner, field }) | Expr::TryCast(TryCast { expr: inner, field })) =
        expr
    else {
        return false;
    };
    let Ok(from) = inner.get_type(schema) else {
        return false;
    };
    let (from, to) = (value_type(&from), value_type(field.data_type()));
    let changes_values = match (from, to) {
        (DataType::Timestamp(from_unit, from_zone), DataType::Timestamp(to_unit, to_zone)) => {
            let is_utc = matches!(to_zone.as_deref(), None | Some("UTC" | "+00:00"));
            from_zone.is_none() && !is_utc
                || from_unit < to_unit && constants.iter().any(|c| is_rounded(c, from))
        }
        _ => {
            let gives_nulls = matches!(expr, Expr::TryCast(_)) && !always_fits(from, to);
            (scale(from).zip(scale(to))).is_some_and(|(from, to)| from > to || gives_nulls)
        }
    };
    changes_values || matters(inner, constants, schema)
}

/// Returns the number of decimal places of an integer or a decimal type.
fn scale(data_type: &DataType) -> Option<i8> {
    use DataType::{Decimal32, Decimal64, Decimal128};
    match data_type {
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) => Some(*scale),
        other => other.is_integer().then_some(0),
    }
}

fn always_fits(from: &DataType, to: &DataType) -> bool {
    (Range::of_type(to).zip(Range::of_type(from))).is_some_and(|(to, from)| to.contains(from))
}

/// Returns whether a constant timestamp is known to lose a fraction in the type `coarse`.
fn is_rounded(timestamp: &Expr, coarse: &DataType) -> bool {
    let Some(value) = constant(timestamp.clone()) else {
        return false;
    };
    let (DataType::Timestamp(unit, _), DataType::Timestamp(_, zone)) = (coarse, value.data_type())
    else {
        return false;
    };
    let rounded = value.cast_to(&DataType::Timestamp(*unit, zone));
    let back = rounded.and_then(|rounded| rounded.cast_to(&value.data_type()));
    back.is_ok_and(|back| back != value)
}
