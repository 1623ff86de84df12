//! The tables that a plan names by their paths.

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

/// Each path, with its columns.
pub(super) fn of(plan: &LogicalPlan, tokens: &[TokenWithSpan]) -> Result<Vec<(String, SchemaRef)>> {
    let mut tables = Vec::new();
    // This plan has no name for its table.
    if let LogicalPlan::DescribeTable(described) = plan
        && let [_, path] = meaningful(tokens).collect::<Vec<_>>()[..]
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

/// Without spaces and comments.
pub(super) fn meaningful(tokens: &[TokenWithSpan]) -> impl Iterator<Item = &Token> {
    let tokens = tokens.iter().map(|token| &token.token);
    tokens.filter(|token| !matches!(token, Token::Whitespace(_)))
}

/// DataFusion names a result `avg(lake/2024/hotels.parquet.price)`. This makes it `avg(price)`.
pub(super) fn out_of_names(schema: &Schema, tables: &[(String, SchemaRef)]) -> Schema {
    // One path may be the end of another.
    let mut prefixes: Vec<_> = tables.iter().map(|table| format!("{}.", table.0)).collect();
    prefixes.sort_by_key(|prefix| std::cmp::Reverse(prefix.len()));

    let shorten = |field: &Field| {
        let name = (prefixes.iter()).fold(field.name().clone(), |name, p| name.replace(p, ""));
        field.clone().with_name(name)
    };
    Schema::new(Vec::from_iter(schema.fields().iter().map(|f| shorten(f))))
}
