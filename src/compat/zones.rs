//! Reads a time without a zone in the session's zone, where it meets an instant.
//!
//! # The upstream faults
//!
//! ```sql
//! -- 1. Gives false, though both are noon in Tokyo.
//! SET TIME ZONE = 'Asia/Tokyo';
//! SELECT TIMESTAMP '2025-06-02 12:00' = (TIMESTAMP '2025-06-02 03:00' AT TIME ZONE 'UTC');
//! -- 2. Gives false too, in a session without a zone.
//! SELECT (TIMESTAMP '2025-06-02 12:00' AT TIME ZONE 'Asia/Tokyo') = TIMESTAMPTZ '2025-06-02T03:00:00Z';
//! ```
//!
//! 1. `temporal_coercion_nonstrict_timezone`, in
//!    `datafusion-expr-common/src/type_coercion/binary.rs`, reads the local time in the zone of the
//!    other operand, whatever the session's is.
//! 2. If the session has no zone, `TIMESTAMPTZ` and `now()` give the time in UTC but no zone. That
//!    is then taken for a local time as well.
//!
//! # When it can go
//!
//! The repair can go when the queries under "Time zones" in `tests/slt/arithmetic.slt` pass without
//! it.

use std::sync::Arc;

use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::compute::kernels::cast_utils::string_to_datetime;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::TreeNode;
use datafusion::functions::datetime::expr_fn::to_local_time;
use datafusion::logical_expr::{Expr, cast};

use super::comparisons::Operand;
use super::expressions::{constant, wrap};

/// Converts operands that are compared, or else subtracted, so that all are instants or all are
/// local times. Returns whether it changed any.
///
/// In a session without a zone, DataFusion's rule stays: a local time is read in the zone of the
/// instant that it meets, and a date in UTC.
pub(super) fn unify(operands: &mut [Operand], session_zone: Option<&str>, compares: bool) -> bool {
    let own_zone = operands.iter().find_map(zone_of);
    let Some(zone) = session_zone.map(Arc::from).or(own_zone) else {
        return false;
    };
    if !operands.iter().any(is_date_or_timestamp) {
        return false;
    }
    let usual_unit = operands.iter().find_map(unit_of);
    let in_zone = |operand: &Operand, zone: Option<&Arc<str>>| {
        let unit = unit_of(operand).or(usual_unit);
        DataType::Timestamp(unit.unwrap_or(TimeUnit::Microsecond), zone.cloned())
    };

    let mut has_changed = false;
    for operand in operands.iter_mut().filter(|o| zone_of(o).is_none()) {
        if let Some(text) = text_with_offset(operand.expr) {
            *operand.expr = text;
            operand.cast(&in_zone(operand, Some(&zone)));
            has_changed = true;
        } else if session_zone.is_none() && unit_of(operand).is_some() && is_now(operand.expr) {
            operand.cast(&in_zone(operand, Some(&"+00:00".into())));
            operand.cast(&in_zone(operand, Some(&zone)));
            has_changed = true;
        }
    }

    let starts_local = zone_of(&operands[0]).is_none();
    let (mut instants, mut locals): (Vec<_>, Vec<_>) =
        operands.iter_mut().partition(|o| zone_of(o).is_some());
    locals.retain(|o| is_date_or_timestamp(o) || text(o.expr).is_some());
    let common_zone = instants.first().and_then(|instant| zone_of(instant));
    // `date_trunc` cuts an instant at the midnight of its own zone, so the date beside it must be
    // read in that zone too.
    let is_cut = (instants.iter()).any(|instant| calls(instant.expr, &["date_trunc", "date_bin"]));
    let zone = match common_zone.clone() {
        Some(own) if is_cut => own,
        Some(_) if session_zone.is_some() => zone,
        _ => return has_changed,
    };
    if locals.is_empty() {
        return has_changed;
    }
    // A local time in the hour that a change of the clocks skips or repeats names no one instant,
    // so it is compared as it is. So is a column of local times, whose statistics then still rule
    // out pages. But two instants must never be compared as local times.
    let stays_local = |local: &&mut Operand| {
        let instant = constant(cast(local.expr.clone(), in_zone(local, None)))
            .map(|time| time.cast_to(&in_zone(local, Some(&zone))));
        local.expr.any_column_refs() || matches!(instant, Some(Err(_)))
    };
    if compares && (starts_local || instants.len() == 1) && locals.iter().any(stays_local) {
        for instant in &mut instants {
            instant.cast(&in_zone(instant, Some(&zone)));
            wrap(instant.expr, |instant| to_local_time(vec![instant]));
        }
    } else {
        for local in &mut locals {
            for zone in [None, Some(&zone), common_zone.as_ref()] {
                local.cast(&in_zone(local, zone));
            }
        }
    }
    true
}

fn zone_of(operand: &Operand) -> Option<Arc<str>> {
    match &operand.data_type {
        DataType::Timestamp(_, zone) => zone.clone(),
        _ => None,
    }
}

fn unit_of(operand: &Operand) -> Option<TimeUnit> {
    match operand.data_type {
        DataType::Timestamp(unit, _) => Some(unit),
        _ => None,
    }
}

fn is_date_or_timestamp(operand: &Operand) -> bool {
    use DataType::{Date32, Date64, Timestamp};
    matches!(operand.data_type, Date32 | Date64 | Timestamp(..))
}

fn text(expr: &Expr) -> Option<&str> {
    expr.as_literal()?.try_as_str()?
}

/// Returns the string literal that `expr` is, or casts to a timestamp, if it has an offset or a
/// zone of its own. Such a string names one instant, in whichever zone it is read.
fn text_with_offset(expr: &Expr) -> Option<Expr> {
    if let Expr::Cast(cast) = expr
        && matches!(cast.field.data_type(), DataType::Timestamp(..))
    {
        return text_with_offset(&cast.expr);
    }
    let read_in = |zone: &str| string_to_datetime(&zone.parse::<Tz>().ok()?, text(expr)?).ok();
    (read_in("+00:00")? == read_in("+01:00")?).then(|| expr.clone())
}

fn is_now(expr: &Expr) -> bool {
    !expr.any_column_refs() && calls(expr, &["now"])
}

fn calls(expr: &Expr, functions: &[&str]) -> bool {
    let is_call =
        |part: &Expr| Ok(matches!(part, Expr::ScalarFunction(f) if functions.contains(&f.name())));
    expr.exists(is_call).unwrap_or(false)
}
