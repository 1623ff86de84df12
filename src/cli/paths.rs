//! Finds the tables that a statement names by path, as in `FROM 'lake/hotels/'`.
//!
//! The shell completes the columns of these tables, and the headings of a result leave out their
//! paths.

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

/// Returns the path and schema of each table that `plan` names by path. `tokens` are those of the
/// statement that was planned.
pub(super) fn tables_in(
    plan: &LogicalPlan,
    tokens: &[TokenWithSpan],
) -> Result<Vec<(String, SchemaRef)>> {
    let mut tables = Vec::new();
    // The plan of `DESCRIBE 'path'` does not keep the table's name, so the tokens supply it.
    if let LogicalPlan::DescribeTable(described) = plan
        && let [_, path] = significant_tokens(tokens).collect::<Vec<_>>()[..]
        && let Token::SingleQuotedString(path) = path
    {
        tables.push((path.clone(), described.schema.clone()));
    }
    plan.apply_with_subqueries(|plan| {
        if let LogicalPlan::TableScan(scan) = plan
            && scan.table_name.table().contains(['/', '\\', '.'])
        {
            tables.push((scan.table_name.table().to_owned(), scan.source.schema()));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(tables)
}

/// Returns the tokens that are neither whitespace nor comments.
pub(super) fn significant_tokens(tokens: &[TokenWithSpan]) -> impl Iterator<Item = &Token> {
    let tokens = tokens.iter().map(|token| &token.token);
    tokens.filter(|token| !matches!(token, Token::Whitespace(_)))
}

/// Removes the paths of `tables` from the column names of `schema`. For example, DataFusion's
/// `avg(lake/2024/hotels.parquet.price)` becomes `avg(price)`.
pub(super) fn strip_from_names(schema: &Schema, tables: &[(String, SchemaRef)]) -> Schema {
    // One path may be a suffix of another, so longer paths are removed first.
    let mut prefixes: Vec<_> = tables.iter().map(|table| format!("{}.", table.0)).collect();
    prefixes.sort_by_key(|prefix| std::cmp::Reverse(prefix.len()));

    let shorten = |field: &Field| {
        let name = (prefixes.iter()).fold(field.name().clone(), |name, p| name.replace(p, ""));
        field.clone().with_name(name)
    };
    Schema::new(Vec::from_iter(schema.fields().iter().map(|f| shorten(f))))
}
