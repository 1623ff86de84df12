//! Describes columns to clients: the type of each, its table, and whether it can hold NULL.
//!
//! A column is declared non-nullable only if that is certain. DataFusion's own claim is not always
//! right, so it is relaxed for computed columns where [`may_hide_nulls`] says so.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{ResolvedTableReference, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};

use super::types::SqlType;
use super::wire::{self, TypeSet};

/// The prefix of the keys of Flight SQL's column metadata.
const PREFIX: &str = "ARROW:FLIGHT:SQL:";

/// Returns the schema that clients are told for a registered table or view.
pub(super) fn of_table(
    table: &dyn TableProvider,
    name: &ResolvedTableReference,
    types: TypeSet,
) -> Schema {
    let view = table.get_logical_plan();
    let plan_hiding_nulls = view.as_deref().filter(|plan| may_hide_nulls(plan));
    let field = |(index, field): (usize, &Arc<Field>)| {
        let field = described(field, Some(name), types);
        let may_be_null = plan_hiding_nulls.is_some_and(|plan| origin(plan, index).is_none());
        let is_nullable = field.is_nullable() || may_be_null;
        field.with_nullable(is_nullable)
    };
    let schema = table.schema();
    let fields = schema.fields().iter().enumerate().map(field);
    Schema::new(fields.collect::<Vec<_>>())
}

/// Returns the schema that clients are told for the result of `plan`. The plan should be analyzed,
/// since its types are final only then.
pub(super) fn of_query(plan: &LogicalPlan, state: &SessionState) -> SchemaRef {
    let defaults = &state.config_options().catalog;
    // Only registered tables are named. A view may read a path, which clients must not see.
    let is_registered = |name: &&TableReference| {
        let schema = state.schema_for_ref((*name).clone());
        schema.is_ok_and(|schema| schema.table_exist(name.table()))
    };
    let (may_hide_nulls, types) = (may_hide_nulls(plan), TypeSet::of(state));
    let field = |(index, field): (usize, &Arc<Field>)| {
        let origin = origin(plan, index);
        let table = origin.filter(is_registered).map(|name| {
            name.clone()
                .resolve(&defaults.default_catalog, &defaults.default_schema)
        });
        let field = described(field, table.as_ref(), types);
        let is_nullable = field.is_nullable() || (may_hide_nulls && origin.is_none());
        field.with_nullable(is_nullable)
    };
    let fields = plan.schema().fields().iter().enumerate().map(field);
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

/// Returns `field` with the type that it is sent in, and the metadata that JDBC and ODBC drivers
/// read. `table` is the table that the column comes from, if any.
pub(super) fn described(
    field: &Field,
    table: Option<&ResolvedTableReference>,
    types: TypeSet,
) -> Field {
    let field = wire::field(field, types);
    let sql = SqlType::of(field.data_type());
    let flag = |yes: bool| Some(u8::from(yes).to_string());
    let schema_name = table.map(|table| table.schema.to_string());
    let facts = [
        ("CATALOG_NAME", table.map(|table| table.catalog.to_string())),
        // The protocol specifies `DB_SCHEMA_NAME`, but the drivers read `SCHEMA_NAME`.
        ("DB_SCHEMA_NAME", schema_name.clone()),
        ("SCHEMA_NAME", schema_name),
        ("TABLE_NAME", table.map(|table| table.table.to_string())),
        ("TYPE_NAME", Some(sql.name.to_owned())),
        ("PRECISION", sql.precision.map(|digits| digits.to_string())),
        ("SCALE", sql.scale.map(|digits| digits.to_string())),
        ("IS_AUTO_INCREMENT", flag(false)),
        ("IS_CASE_SENSITIVE", flag(sql.is_text())),
        ("IS_READ_ONLY", flag(true)),
        ("IS_SEARCHABLE", flag(true)),
    ];
    let mut metadata = field.metadata().clone();
    // A file that was saved from a Flight SQL result still has the metadata of that server.
    metadata.retain(|key, _| !key.starts_with(PREFIX));
    for (key, value) in facts {
        metadata.extend(value.map(|value| (format!("{PREFIX}{key}"), value)));
    }
    field.with_metadata(metadata)
}

/// Traces the output column `index` of `plan` down to the table that it is read from. Returns
/// `None` if the column is computed, or has several sources, as in a `UNION`.
fn origin(plan: &LogicalPlan, index: usize) -> Option<&TableReference> {
    use LogicalPlan::*;
    let column = match plan {
        TableScan(scan) => return Some(&scan.table_name),
        SubqueryAlias(alias) => return origin(&alias.input, index),
        Projection(projection) => {
            let mut expr = projection.expr.get(index)?;
            while let Expr::Alias(alias) = expr {
                expr = &alias.expr;
            }
            expr.try_as_col()?.clone()
        }
        Aggregate(aggregate) => aggregate.group_expr.get(index)?.try_as_col()?.clone(),
        Distinct(self::Distinct::All(_))
        | Extension(_)
        | Filter(_)
        | Join(_)
        | Limit(_)
        | Sort(_)
        | Window(_) => plan.schema().qualified_field(index).into(),
        _ => return None,
    };
    plan.inputs().into_iter().find_map(|input| {
        let index = input.schema().maybe_index_of_column(&column)?;
        Some(origin(input, index))
    })?
}

/// Returns whether `plan` may give NULL in a column that DataFusion calls non-nullable.
///
/// DataFusion's planner overlooks that a scalar subquery may find no row. Its claim is not trusted
/// for a recursive query or an unnested list either. The claim does hold for a column that comes
/// straight from a table, which callers check with [`origin`].
fn may_hide_nulls(plan: &LogicalPlan) -> bool {
    let is_subquery = |expr: &Expr| Ok(matches!(expr, Expr::ScalarSubquery(_)));
    let visited = plan.apply_with_subqueries(|plan| match plan {
        LogicalPlan::RecursiveQuery(_) | LogicalPlan::Unnest(_) => Ok(TreeNodeRecursion::Stop),
        // A subquery in a predicate puts no value into the result.
        LogicalPlan::Filter(_) => Ok(TreeNodeRecursion::Continue),
        _ => plan.apply_expressions(|expr| {
            Ok(match expr.exists(is_subquery)? {
                true => TreeNodeRecursion::Stop,
                false => TreeNodeRecursion::Continue,
            })
        }),
    });
    !matches!(visited, Ok(TreeNodeRecursion::Continue))
}
