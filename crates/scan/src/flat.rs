//! Boils a plan of filters and projections over one table down to expressions on that table.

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

/// Why a plan's rows cannot be reached one block at a time. It completes "cannot be sampled: ".
pub type Obstacle = String;

#[derive(Debug)]
pub(super) enum Stored {
    Parquet(ParquetFiles),
    Memory(Vec<RecordBatch>),
}

/// A plan as expressions on the columns of its table.
pub(super) struct FlatPlan {
    pub stored: Stored,
    pub schema: SchemaRef,
    /// Innermost first.
    pub filters: Vec<Expr>,
    pub columns: Vec<Expr>,
}

impl FlatPlan {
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
pub fn is_of_file(expr: &Expr) -> bool {
    let function = expr.downcast_ref::<ScalarFunctionExpr>();
    function.is_some_and(|f| matches!(f.name(), "input_file_name" | "file_row_index"))
}

/// A row is visited more than once, and not by DataFusion's own scan.
pub fn obstacle_in(expr: &Expr) -> Option<Obstacle> {
    if expr.is_volatile_node() || is_of_file(expr) {
        return Some(format!("{expr} does not depend on a row's values alone"));
    }
    if expr.downcast_ref::<LambdaVariable>().is_some() {
        return Some("it uses a lambda function".into());
    }
    expr.children().into_iter().find_map(obstacle_in)
}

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
    if let Some(exec) = plan.downcast_ref::<super::ManifestExec>() {
        let stored = Stored::Parquet(exec.files.clone());
        return Ok(Ok(FlatPlan::new(stored, exec.schema())));
    }
    let source = match plan.downcast_ref::<DataSourceExec>() {
        Some(_) if plan.fetch().is_some() => return Ok(Err("it has a LIMIT".into())),
        Some(exec) => exec.data_source(),
        None => return Ok(Err(format!("it comes from {}", plan.name()))),
    };
    if let Some(memory) = source.downcast_ref::<MemorySourceConfig>() {
        let stored = Stored::Memory(memory.partitions().concat());
        let flat = FlatPlan::new(stored, memory.original_schema());
        return Ok(Ok(flat.select(memory.projection().as_deref())));
    }
    match source.downcast_ref::<FileScanConfig>() {
        Some(config) => flatten_files(config),
        None => Ok(Err("it is neither Parquet nor a table in memory".into())),
    }
}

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
    let stored = Stored::Parquet(ParquetFiles::of_scan(config, parquet)?);
    let flat = FlatPlan::new(stored, source.table_schema().table_schema().clone());
    match source.projection() {
        Some(projection) => flat.project(projection.expr_iter()),
        None => Ok(Ok(flat)),
    }
}
