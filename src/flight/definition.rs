//! Answers `SHOW CREATE TABLE` and `SHOW CREATE VIEW`.
//!
//! DataFusion would give the statement that registered the table, which may have a location, keys
//! in its `OPTIONS`, or the rows that a view is there to hide. So the definition of a server's table
//! or view is written from its columns and its primary key alone.

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::catalog::TableProvider;
use datafusion::common::{Constraint, ResolvedTableReference, Result, TableReference};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType, lit};

use super::columns;
use super::types::SqlType;
use super::wire::TypeSet;

/// Returns the plan of the one row that shows `definition`, with DataFusion's columns.
pub(super) fn plan(name: &ResolvedTableReference, definition: &str) -> Result<LogicalPlan> {
    let columns: [Expr; 4] = [
        lit(&*name.catalog).alias("table_catalog"),
        lit(&*name.schema).alias("table_schema"),
        lit(&*name.table).alias("table_name"),
        lit(definition).alias("definition"),
    ];
    LogicalPlanBuilder::empty(true).project(columns)?.build()
}

/// Returns the definition that clients are shown of a server's table, such as
/// `CREATE TABLE datafusion.public.t ("id" BIGINT NOT NULL, PRIMARY KEY ("id"))`.
pub(super) fn of(table: &dyn TableProvider, name: &ResolvedTableReference) -> String {
    let schema = columns::of_table(table, name, TypeSet::Arrow);
    let column = |field: &FieldRef| match field.is_nullable() {
        true => typed(field),
        false => format!("{} NOT NULL", typed(field)),
    };
    let mut parts: Vec<_> = schema.fields().iter().map(column).collect();
    for constraint in table.constraints().iter().flat_map(|all| all.iter()) {
        if let Constraint::PrimaryKey(columns) = constraint {
            let fields = columns.iter().filter_map(|&at| schema.fields().get(at));
            let names: Vec<_> = fields.map(|field| quoted(field.name())).collect();
            parts.push(format!("PRIMARY KEY ({})", names.join(", ")));
        }
    }
    let kind = match table.table_type() {
        TableType::View => "VIEW",
        TableType::Base | TableType::Temporary => "TABLE",
    };
    let name = TableReference::from(name.clone()).to_quoted_string();
    format!("CREATE {kind} {name} ({})", parts.join(", "))
}

/// Returns `name` in quotes, which a name needs if it is a keyword or has capitals.
pub(super) fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Returns the name of `field`, followed by its type.
fn typed(field: &FieldRef) -> String {
    format!("{} {}", quoted(field.name()), spelled(field.data_type()))
}

/// Returns a type as SQL spells it, with its digits or its members.
fn spelled(data_type: &DataType) -> String {
    use DataType::*;
    let sql = SqlType::of(data_type);
    let digits = sql.scale.unwrap_or_default();
    match data_type {
        Decimal128(precision, scale) | Decimal256(precision, scale) => {
            format!("DECIMAL({precision}, {scale})")
        }
        Timestamp(_, None) => format!("TIMESTAMP({digits})"),
        Timestamp(_, Some(_)) => format!("TIMESTAMP({digits}) WITH TIME ZONE"),
        List(item) | LargeList(item) => format!("{}[]", spelled(item.data_type())),
        FixedSizeList(item, length) => format!("{}[{length}]", spelled(item.data_type())),
        Struct(fields) => {
            let fields: Vec<_> = fields.iter().map(typed).collect();
            format!("STRUCT<{}>", fields.join(", "))
        }
        Map(entries, _) => match entries.data_type() {
            Struct(pair) => {
                let types: Vec<_> = pair.iter().map(|part| spelled(part.data_type())).collect();
                format!("MAP<{}>", types.join(", "))
            }
            _ => sql.name.into(),
        },
        _ => sql.name.into(),
    }
}
