//! Flattens a plan of filters and projections over one table into expressions on that table.
//!
//! A skyline that chooses its own pages cannot execute the plan below it, and has to do that plan's
//! work itself. [`flatten`] walks up from the scan, and replaces each reference to a column by the
//! expression that computed the column:
//!
//! ```text
//! plan, read from the bottom up               columns                   filters
//! Projection: name, total / 2 AS half         name, (price + tax) / 2   price + tax < 300
//!   Filter: total < 300                       name, price + tax         price + tax < 300
//!     Projection: name, price + tax AS total  name, price + tax
//!       Scan: hotels                          name, price, tax
//! ```
//!
//! The invariant, at each step, is that the plan's rows are the table's rows that pass all the
//! filters, with the columns computed from them, and that every expression refers to the table's
//! columns only. An expression may thus be evaluated more than once for a row, as `price + tax` is
//! here. So a volatile one, such as `random()`, is an [`Obstacle`], as is any other kind of node.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{Column, LambdaVariable};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;

use super::columns::{Expr, substitute};
use super::files::ParquetFiles;

/// The reason why a plan's rows cannot be read one block at a time, such as "it has a LIMIT". It
/// completes the sentence "The input cannot be sampled, because ...".
pub type Obstacle = String;

/// The table at the bottom of a plan, before it is opened.
#[derive(Debug)]
pub(super) enum StoredTable {
    Parquet(ParquetFiles),
    Memory(Vec<RecordBatch>),
}

/// A plan, rewritten as expressions on the columns of its table.
pub(super) struct FlatPlan {
    pub stored: StoredTable,
    /// The table's schema, to which `filters` and `columns` refer.
    pub schema: SchemaRef,
    /// The plan's predicates, innermost first. They must be applied in this order, since an outer
    /// one may fail on rows that an inner one removes, as `1 / x > 0` does without `x <> 0`.
    pub filters: Vec<Expr>,
    /// The expression for each of the plan's output columns.
    pub columns: Vec<Expr>,
}

impl FlatPlan {
    /// Returns the flat form of a bare scan, which has all of the table's columns and no filter.
    pub fn new(stored: StoredTable, schema: SchemaRef) -> Self {
        let fields = schema.fields().iter().enumerate();
        let columns = fields.map(|(index, f)| Arc::new(Column::new(f.name(), index)) as Expr);
        Self {
            stored,
            filters: Vec::new(),
            columns: columns.collect(),
            schema,
        }
    }

    /// Rewrites an expression on the plan's output as an expression on the table.
    fn inline(&self, expr: &Expr) -> Result<Expr> {
        substitute(expr.clone(), |column| self.columns[column.index()].clone())
    }

    /// Adds a projection, whose `exprs` refer to the plan's output so far.
    fn project(mut self, exprs: impl Iterator<Item = Expr>) -> Result<Result<Self, Obstacle>> {
        let exprs: Vec<_> = exprs.collect();
        if let Some(obstacle) = exprs.iter().find_map(obstacle_in) {
            return Ok(Err(obstacle));
        }
        self.columns = exprs
            .iter()
            .map(|expr| self.inline(expr))
            .collect::<Result<_>>()?;
        Ok(Ok(self))
    }

    /// Keeps only the output columns with these indices, or all of them for `None`.
    fn select(mut self, indices: Option<&[usize]>) -> Self {
        if let Some(indices) = indices {
            self.columns = indices
                .iter()
                .map(|&index| self.columns[index].clone())
                .collect();
        }
        self
    }
}

/// Returns whether `expr` is a call of a function that only DataFusion's own scan can evaluate,
/// because its value depends on where the row is stored.
pub(crate) fn is_file_call(expr: &Expr) -> bool {
    let function = expr.downcast_ref::<ScalarFunctionExpr>();
    function.is_some_and(|f| matches!(f.name(), "input_file_name" | "file_row_index"))
}

/// Returns the reason why this crate's scans cannot evaluate `expr`, if there is one.
///
/// These scans may visit a row more than once, and without DataFusion's own scan, so the value must
/// depend on the row's values alone. Lambda functions are not supported either.
pub(crate) fn obstacle_in(expr: &Expr) -> Option<Obstacle> {
    if expr.is_volatile_node() || is_file_call(expr) {
        return Some(format!("{expr} does not depend on a row's values alone"));
    }
    if expr.downcast_ref::<LambdaVariable>().is_some() {
        return Some("it uses a lambda function".into());
    }
    expr.children().into_iter().find_map(obstacle_in)
}

/// Flattens `plan`, or returns the obstacle as the inner error. The outer error is a real failure.
pub(super) fn flatten(plan: &Arc<dyn ExecutionPlan>) -> Result<Result<FlatPlan, Obstacle>> {
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        return match flatten(projection.input())? {
            Ok(flat) => flat.project(projection.expr().iter().map(|e| e.expr.clone())),
            obstacle => Ok(obstacle),
        };
    }
    if let Some(filter) = plan
        .downcast_ref::<FilterExec>()
        .filter(|_| plan.fetch().is_none())
    {
        return Ok(
            match (flatten(filter.input())?, obstacle_in(filter.predicate())) {
                (Err(obstacle), _) | (_, Some(obstacle)) => Err(obstacle),
                (Ok(mut flat), None) => {
                    flat.filters.push(flat.inline(filter.predicate())?);
                    Ok(flat.select(filter.projection().as_deref()))
                }
            },
        );
    }
    // The scan's `hint` is left out, since a filter above the scan applies the same predicate.
    if let Some(exec) = plan.downcast_ref::<super::ManifestExec>() {
        let stored = StoredTable::Parquet(exec.files.clone());
        return Ok(Ok(FlatPlan::new(stored, exec.schema())));
    }
    let source = match plan.downcast_ref::<DataSourceExec>() {
        Some(_) if plan.fetch().is_some() => return Ok(Err("it has a LIMIT".into())),
        Some(exec) => exec.data_source(),
        None => return Ok(Err(format!("it comes from {}", plan.name()))),
    };
    if let Some(memory) = source.downcast_ref::<MemorySourceConfig>() {
        let stored = StoredTable::Memory(memory.partitions().concat());
        let flat = FlatPlan::new(stored, memory.original_schema());
        return Ok(Ok(flat.select(memory.projection().as_deref())));
    }
    match source.downcast_ref::<FileScanConfig>() {
        Some(config) => flatten_files(config),
        None => Ok(Err("it is neither Parquet nor a table in memory".into())),
    }
}

/// Flattens one of DataFusion's file scans. It must read whole, unencrypted Parquet files, and have
/// no filter pushed into it.
pub(super) fn flatten_files(config: &FileScanConfig) -> Result<Result<FlatPlan, Obstacle>> {
    let source = config.file_source();
    let Some(parquet) = source.downcast_ref::<ParquetSource>() else {
        return Ok(Err(format!(
            "it is {}, not Parquet",
            source.file_type().to_uppercase()
        )));
    };
    let crypto = &parquet.table_parquet_options().crypto;
    if crypto.file_decryption.is_some() || crypto.factory_id.is_some() {
        return Ok(Err("it is encrypted".into()));
    }
    let mut files = config.file_groups.iter().flat_map(|group| group.iter());
    if files.any(|f| f.range.is_some() || !f.extensions.is_empty() || f.arrow_schema.is_some())
        || !source.table_schema().virtual_columns().is_empty()
        || source.filter().is_some()
    {
        return Ok(Err("its files are not scanned plainly and whole".into()));
    }
    let stored = StoredTable::Parquet(ParquetFiles::of_scan(config, parquet)?);
    let flat = FlatPlan::new(stored, source.table_schema().table_schema().clone());
    match source.projection() {
        Some(projection) => flat.project(projection.expr_iter()),
        None => Ok(Ok(flat)),
    }
}
