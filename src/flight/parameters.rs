//! Infers the types of a prepared statement's parameters.
//!
//! The JDBC driver can send a value only in the type that the server names, and cannot send any in
//! the null type. So every parameter gets a real type. Other drivers send whatever type they like,
//! and each value is taken as it comes.

use std::collections::BTreeMap;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, Schema, TimeUnit};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::{Cast, Expr, LogicalPlan, TryCast};

use super::columns;
use super::wire::{self, TypeSet};
use crate::logical::Function;

/// The highest parameter number, as in PostgreSQL. A limit is needed because the schema has a field
/// for each number up to the highest one used.
const MOST_PARAMETERS: usize = 65_535;

/// Returns a field for each of `$1`, `$2` and so on, with the type that its uses imply, or else
/// text. For example, `price < $1` gives `$1` the type of `price`, and `SELECT $1` gives it text.
/// The fields take the `names` of the parameters, if they have any.
///
/// The plan should be analyzed, because analysis puts a cast wherever a use calls for a type.
pub(super) fn schema(plan: &LogicalPlan, names: &[String], set: TypeSet) -> Result<Schema> {
    let mut types = BTreeMap::new();
    let mut visit = |expr: &Expr| {
        for (placeholder, implied) in implied_types(expr) {
            let known = types.entry(number(placeholder)?).or_insert(DataType::Null);
            // DataFusion's own inference is preferred to a cast, since it is made before the
            // analyzer widens any type.
            let own = placeholder.field.as_ref().map(|field| field.data_type());
            let found = own.filter(|own| !own.is_null()).unwrap_or(implied);
            if let Some(common) = comparison_coercion(known, found) {
                *known = common;
            }
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_with_subqueries(|plan| plan.apply_expressions(|expr| expr.apply(&mut visit)))?;

    let count = types.last_key_value().map_or(0, |(&number, _)| number);
    let field = |number: usize| {
        let data_type = types.remove(&number).filter(|found| !found.is_null());
        let name = names.get(number - 1).cloned();
        let name = name.unwrap_or_else(|| format!("${number}"));
        let field = Field::new(name, data_type.unwrap_or(DataType::Utf8), true);
        let mut field = wire::field(&field, TypeSet::Arrow);
        if set == TypeSet::Jdbc {
            field.set_data_type(for_jdbc(field.data_type()));
        }
        columns::described(&field, None, TypeSet::Arrow)
    };
    Ok(Schema::new((1..=count).map(field).collect::<Vec<_>>()))
}

/// Returns the type in which to ask the JDBC driver for a value of `data_type`.
fn for_jdbc(data_type: &DataType) -> DataType {
    use DataType::*;
    match data_type {
        // The driver drops the bits that do not fit, so that 300 would arrive as the byte 44.
        Int8 | Int16 | Int32 | UInt8 | UInt16 | UInt32 => Int64,
        // The driver writes days and milliseconds, whatever unit it is asked for.
        Date64 => Date32,
        Time32(_) | Time64(_) => Time32(TimeUnit::Millisecond),
        Timestamp(_, zone) => Timestamp(TimeUnit::Millisecond, zone.clone()),
        // The driver cannot write these at all.
        Decimal256(_, scale) if scale.unsigned_abs() <= DECIMAL128_MAX_PRECISION => {
            Decimal128(DECIMAL128_MAX_PRECISION, *scale)
        }
        Interval(_) => Utf8,
        other => other.clone(),
    }
}

/// Returns the placeholders among `expr` and its direct arguments, each with the type that `expr`
/// implies for it. The null type means that nothing is implied.
fn implied_types(expr: &Expr) -> impl Iterator<Item = (&Placeholder, &DataType)> {
    let (places, data_type) = match expr {
        Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field }) => {
            (std::slice::from_ref(expr.as_ref()), field.data_type())
        }
        // The first two arguments of an approximate skyline are ε and δ.
        Expr::WindowFunction(call) if call.fun.name() == Function::Approx.name() => (
            call.params.args.get(..2).unwrap_or_default(),
            &DataType::Float64,
        ),
        Expr::Negative(expr) => (std::slice::from_ref(expr.as_ref()), &DataType::Float64),
        _ => (std::slice::from_ref(expr), &DataType::Null),
    };
    places.iter().filter_map(move |place| match place {
        Expr::Placeholder(placeholder) => Some((placeholder, data_type)),
        _ => None,
    })
}

/// Returns the number of a placeholder, such as 2 for `$2`. Fails if it has none.
fn number(Placeholder { id, .. }: &Placeholder) -> Result<usize> {
    match id.get(1..).and_then(|digits| digits.parse().ok()) {
        Some(number @ 1..=MOST_PARAMETERS) => Ok(number),
        _ => {
            plan_err!("a parameter is written ?, $name, or $1 to ${MOST_PARAMETERS}, and not {id}")
        }
    }
}
