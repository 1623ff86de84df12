//! Rewrites the parts of a logical plan that would not reach the scheduler, or run there, as they
//! are. Each function here works around one gap in `datafusion-proto` or in Ballista.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, TableReference, not_impl_err};
use datafusion::datasource::listing::{ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, UserDefinedLogicalNodeCore, ident,
};

use crate::logical::SkylineNode;

/// Applies all rewrites of this file. The result is fit only to be serialized, since its quoted
/// table names no longer match its schemas.
pub(super) fn portable(plan: LogicalPlan) -> Result<LogicalPlan> {
    let plan = plan.transform_up_with_subqueries(without_patterns).data()?;
    let plan = plan
        .transform_up_with_subqueries(without_subquery_criteria)
        .data()?;
    let quote = |plan: LogicalPlan| plan.map_expressions(|expr| expr.transform(with_quoted_table));
    plan.transform_up_with_subqueries(quote).data()
}

/// Quotes the name of a column's table if it has a period. The name travels as text and is parsed
/// again, so `hotels.parquet` would come back as the table `parquet` in the schema `hotels`.
fn with_quoted_table(mut expr: Expr) -> Result<Transformed<Expr>> {
    if let Expr::Column(column) = &mut expr
        && let Some(table @ TableReference::Bare { .. }) = &mut column.relation
        && table.table().contains('.')
    {
        *table = TableReference::bare(table.to_quoted_string());
        return Ok(Transformed::yes(expr));
    }
    Ok(Transformed::no(expr))
}

/// Moves each criterion that has a scalar subquery into a projection below the skyline node, and
/// drops the added columns again above it.
///
/// Ballista turns scalar subqueries into joins, but finds them only in DataFusion's own nodes.
fn without_subquery_criteria(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Extension(extension) = &plan else {
        return Ok(Transformed::no(plan));
    };
    let Some(node) = extension.node.as_any().downcast_ref::<SkylineNode>() else {
        return Ok(Transformed::no(plan));
    };
    let (mut exprs, mut added) = (node.expressions(), Vec::new());
    for criterion in &mut exprs[node.parameters.len()..] {
        if criterion.exists(|expr| Ok(matches!(expr, Expr::ScalarSubquery(_))))? {
            let name = format!("__subquery_criterion_{}", added.len());
            added.push(std::mem::replace(criterion, ident(&name)).alias(name));
        }
    }
    if added.is_empty() {
        return Ok(Transformed::no(plan));
    }
    let columns = |plan: &LogicalPlan| plan.schema().columns().into_iter().map(Expr::Column);
    let input =
        LogicalPlanBuilder::from(node.input.clone()).project(columns(&node.input).chain(added))?;
    let skyline = node.with_exprs_and_inputs(exprs, vec![input.build()?])?;
    let output = LogicalPlanBuilder::from(skyline.into_plan()).project(columns(&plan))?;
    output.build().map(Transformed::yes)
}

/// Replaces the file pattern of a `ListingTable` with a file extension, or refuses the table.
///
/// A pattern is silently lost when the table is serialized, so the cluster would read other files.
/// But a pattern such as `*.parquet`, which DataFusion adds to every local folder, can travel as an
/// extension.
fn without_patterns(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::TableScan(mut scan) = plan else {
        return Ok(Transformed::no(plan));
    };
    let provider = source_as_provider(&scan.source)?;
    if let Some(table) = provider.downcast_ref::<ListingTable>()
        && let Some(pattern) = table
            .table_paths()
            .iter()
            .find_map(|path| path.get_glob().as_ref())
    {
        let is_shared = table
            .table_paths()
            .iter()
            .all(|path| path.get_glob().as_ref() == Some(pattern));
        let suffix = pattern
            .as_str()
            .strip_prefix('*')
            .filter(|rest| is_shared && !rest.contains(['*', '?', '[']));
        let Some(suffix) = suffix else {
            return not_impl_err!(
                "the pattern {pattern} of table {} cannot be sent to a cluster. Use a folder, or \
                 name the pattern in FROM",
                scan.table_name
            );
        };
        let paths = table
            .table_paths()
            .iter()
            .map(|path| ListingTableUrl::try_new(path.get_url().clone(), None));
        let stored = provider.schema().fields().len() - table.options().table_partition_cols.len();
        let config = ListingTableConfig::new_with_multi_paths(paths.collect::<Result<_>>()?)
            .with_listing_options(table.options().clone().with_file_extension(suffix))
            .with_schema(Arc::new(
                provider.schema().project(&Vec::from_iter(0..stored))?,
            ));
        scan.source = provider_as_source(Arc::new(ListingTable::try_new(config)?));
    }
    Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
}
