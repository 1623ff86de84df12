//! Boils a plan of filters and projections over one table down to expressions on that table.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{Column, LambdaVariable};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;

use super::columns::{Expr, substitute};
use super::files::Files;

/// Why a plan's rows cannot be reached one block at a time. It completes "cannot be sampled: ".
pub(crate) type Obstacle = String;

#[derive(Debug)]
pub(super) enum Stored {
    Parquet(Files),
    Memory(Vec<RecordBatch>),
}

/// A plan as expressions on the columns of its table.
pub(super) struct Flat {
    pub stored: Stored,
    pub schema: SchemaRef,
    /// Innermost first.
    pub filters: Vec<Expr>,
    pub columns: Vec<Expr>,
}

impl Flat {
    pub fn new(stored: Stored, schema: SchemaRef) -> Self {
        let fields = schema.fields().iter().enumerate();
        let columns = fields.map(|(index, f)| Arc::new(Column::new(f.name(), index)) as Expr);
        Self {
            stored,
            filters: Vec::new(),
            columns: columns.collect(),
            schema,
        }
    }

    fn inline(&self, expr: &Expr) -> Result<Expr> {
        substitute(expr.clone(), |column| self.columns[column.index()].clone())
    }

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

/// Whether only DataFusion's own scan can give its value.
pub(super) fn is_of_file(expr: &Expr) -> bool {
    let function = expr.downcast_ref::<ScalarFunctionExpr>();
    function.is_some_and(|f| matches!(f.name(), "input_file_name" | "file_row_index"))
}

/// A row is visited more than once, and not by DataFusion's own scan.
pub(super) fn obstacle_in(expr: &Expr) -> Option<Obstacle> {
    if expr.is_volatile_node() || is_of_file(expr) {
        return Some(format!("{expr} does not depend on a row's values alone"));
    }
    if expr.downcast_ref::<LambdaVariable>().is_some() {
        return Some("it uses a lambda function".into());
    }
    expr.children().into_iter().find_map(obstacle_in)
}

pub(super) fn flatten(plan: &Arc<dyn ExecutionPlan>) -> Result<Result<Flat, Obstacle>> {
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
    #[cfg(feature = "tables")]
    if let Some(exec) = plan.downcast_ref::<super::ManifestExec>() {
        let stored = Stored::Parquet(exec.files.clone());
        return Ok(Ok(Flat::new(stored, exec.schema())));
    }
    let source = match plan.downcast_ref::<DataSourceExec>() {
        Some(_) if plan.fetch().is_some() => return Ok(Err("it has a LIMIT".into())),
        Some(exec) => exec.data_source(),
        None => return Ok(Err(format!("it comes from {}", plan.name()))),
    };
    if let Some(memory) = source.downcast_ref::<MemorySourceConfig>() {
        let stored = Stored::Memory(memory.partitions().concat());
        let flat = Flat::new(stored, memory.original_schema());
        return Ok(Ok(flat.select(memory.projection().as_deref())));
    }
    match source.downcast_ref::<FileScanConfig>() {
        Some(config) => flatten_files(config),
        None => Ok(Err("it is neither Parquet nor a table in memory".into())),
    }
}

pub(super) fn flatten_files(config: &FileScanConfig) -> Result<Result<Flat, Obstacle>> {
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
    let stored = Stored::Parquet(Files::of_scan(config, parquet)?);
    let flat = Flat::new(stored, source.table_schema().table_schema().clone());
    match source.projection() {
        Some(projection) => flat.project(projection.expr_iter()),
        None => Ok(Ok(flat)),
    }
}

/// Whether the plan that this provider makes says all about how its rows are read.
pub(crate) fn is_known(table: &dyn TableProvider) -> bool {
    #[cfg(feature = "tables")]
    if table.is::<super::ManifestTable>() {
        return true;
    }
    table.is::<ListingTable>() || table.is::<MemTable>()
}

/// What the tables under a plan say of themselves.
pub(crate) fn notes(plan: &Arc<dyn ExecutionPlan>) -> Vec<String> {
    said(plan, false)
}

/// The doubtful guesses about the tables under a plan.
pub(crate) fn warnings(plan: &Arc<dyn ExecutionPlan>) -> Vec<String> {
    said(plan, true)
}

#[cfg_attr(not(feature = "tables"), allow(clippy::only_used_in_recursion))]
fn said(plan: &Arc<dyn ExecutionPlan>, is_doubtful: bool) -> Vec<String> {
    #[cfg(feature = "tables")]
    if let Some(remarks) = super::plain::remarks_of_scan(plan.as_ref()) {
        let wanted = remarks.into_iter().filter(|r| r.is_doubtful == is_doubtful);
        return wanted.map(|remark| remark.text).collect();
    }
    let below = plan.children().into_iter();
    let mut all: Vec<_> = below.flat_map(|child| said(child, is_doubtful)).collect();
    all.dedup();
    all
}
