//! Boils a plan of filters and projections over one table down to expressions on that table.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::{Column, LambdaVariable};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;

use super::table::Columns;
use crate::dominance::Order;

type Expr = Arc<dyn PhysicalExpr>;

/// Why a plan's rows cannot be reached one block at a time. It completes "cannot be sampled: ".
pub(crate) type Obstacle = String;

#[derive(Debug)]
pub(super) enum Stored {
    Parquet(Box<FileScanConfig>, Box<ParquetSource>),
    Memory(Vec<RecordBatch>),
}

/// Some of the table's columns.
#[derive(Debug)]
pub(super) struct ColumnSet {
    pub indices: Vec<usize>,
    pub schema: SchemaRef,
}

/// Where a column of the answer comes from.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Output {
    Carried(usize),
    Late(usize),
}

#[derive(Debug)]
pub(crate) struct Query {
    pub(super) stored: Stored,
    pub(super) early: ColumnSet,
    pub(super) late: ColumnSet,
    /// On the early columns, innermost first.
    pub filters: Vec<Expr>,
    /// On the early columns: what is kept of each candidate row, ahead of its position.
    pub carried: Vec<Expr>,
    /// On the carried columns.
    pub order: Arc<Order>,
    /// On the late columns.
    pub(super) deferred: Vec<Expr>,
    pub outputs: Vec<Output>,
}

impl Query {
    /// For the first `outputs` columns of a plan, under an order on its columns.
    pub fn try_new(
        plan: &Arc<dyn ExecutionPlan>,
        order: &Order,
        outputs: usize,
    ) -> Result<Result<Self, Obstacle>> {
        let flat = match flatten(plan)? {
            Ok(flat) => flat,
            Err(obstacle) => return Ok(Err(obstacle)),
        };
        let mut order = order.clone();
        let mut carried = Vec::new();
        for criterion in &mut order.criteria {
            criterion.column = index_in(&mut carried, &flat.columns[criterion.column]);
        }
        let early = ColumnSet::used_by(flat.filters.iter().chain(&carried), &flat.schema)?;
        let mut deferred = Vec::new();
        let output = |expr: &Expr| {
            let is_early = |column: &Column| early.indices.contains(&column.index());
            if carried.contains(expr) || expr.downcast_ref().is_some_and(is_early) {
                Output::Carried(index_in(&mut carried, expr))
            } else {
                Output::Late(index_in(&mut deferred, expr))
            }
        };
        let outputs = flat.columns[..outputs].iter().map(output).collect();
        let late = ColumnSet::used_by(deferred.iter(), &flat.schema)?;
        Ok(Ok(Self {
            stored: flat.stored,
            filters: early.rebind(flat.filters)?,
            carried: early.rebind(carried)?,
            deferred: late.rebind(deferred)?,
            order: Arc::new(order),
            outputs,
            early,
            late,
        }))
    }

    pub(super) fn columns(&self, columns: Columns) -> &ColumnSet {
        match columns {
            Columns::Early => &self.early,
            Columns::Late => &self.late,
        }
    }

    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.filters
            .iter()
            .chain(&self.carried)
            .chain(&self.deferred)
    }

    pub fn is_in_memory(&self) -> bool {
        matches!(self.stored, Stored::Memory(_))
    }

    /// The table and the columns to read, for `EXPLAIN`.
    pub fn describe(&self) -> String {
        let names = |set: &ColumnSet| {
            let names: Vec<_> = set
                .schema
                .fields()
                .iter()
                .map(|f| f.name().as_str())
                .collect();
            names.join(", ")
        };
        let table = match &self.stored {
            Stored::Parquet(config, _) => {
                format!(
                    "files={}",
                    config.file_groups.iter().map(|g| g.len()).sum::<usize>()
                )
            }
            Stored::Memory(batches) => format!("batches={}", batches.len()),
        };
        format!(
            "{table}, read=[{}], read_for_answer=[{}]",
            names(&self.early),
            names(&self.late)
        )
    }
}

fn index_in(list: &mut Vec<Expr>, expr: &Expr) -> usize {
    list.iter()
        .position(|known| known == expr)
        .unwrap_or_else(|| {
            list.push(expr.clone());
            list.len() - 1
        })
}

impl ColumnSet {
    fn used_by<'a>(exprs: impl Iterator<Item = &'a Expr>, table: &SchemaRef) -> Result<Self> {
        let indices = used_columns(exprs);
        let schema = Arc::new(table.project(&indices)?);
        Ok(Self { indices, schema })
    }

    fn rebind(&self, exprs: Vec<Expr>) -> Result<Vec<Expr>> {
        exprs
            .into_iter()
            .map(|expr| rebind(expr, &self.indices))
            .collect()
    }
}

/// The sorted indices of the columns that the expressions use.
pub(super) fn used_columns<'a>(exprs: impl Iterator<Item = &'a Expr>) -> Vec<usize> {
    let mut indices: Vec<_> = exprs.flat_map(collect_columns).map(|c| c.index()).collect();
    indices.sort_unstable();
    indices.dedup();
    indices
}

/// The same expression on a batch of just the columns with these sorted indices.
pub(super) fn rebind(expr: Expr, indices: &[usize]) -> Result<Expr> {
    substitute(expr, |column| {
        let index = indices.partition_point(|&index| index < column.index());
        Arc::new(Column::new(column.name(), index))
    })
}

fn substitute(expr: Expr, replace: impl Fn(&Column) -> Expr) -> Result<Expr> {
    let replaced = expr.transform_up(|expr| {
        Ok(match expr.downcast_ref::<Column>() {
            Some(column) => Transformed::yes(replace(column)),
            None => Transformed::no(expr),
        })
    })?;
    Ok(replaced.data)
}

/// A plan as expressions on the columns of its table.
struct Flat {
    stored: Stored,
    schema: SchemaRef,
    filters: Vec<Expr>,
    columns: Vec<Expr>,
}

impl Flat {
    fn new(stored: Stored, schema: SchemaRef) -> Self {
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

/// A row is visited more than once, and not by DataFusion's own scan.
fn obstacle_in(expr: &Expr) -> Option<Obstacle> {
    let function = expr
        .downcast_ref::<ScalarFunctionExpr>()
        .map(|function| function.name());
    if expr.is_volatile_node() || matches!(function, Some("input_file_name" | "file_row_index")) {
        return Some(format!("{expr} does not depend on a row's values alone"));
    }
    if expr.downcast_ref::<LambdaVariable>().is_some() {
        return Some("it uses a lambda function".into());
    }
    expr.children().into_iter().find_map(obstacle_in)
}

fn flatten(plan: &Arc<dyn ExecutionPlan>) -> Result<Result<Flat, Obstacle>> {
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

fn flatten_files(config: &FileScanConfig) -> Result<Result<Flat, Obstacle>> {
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
    let stored = Stored::Parquet(Box::new(config.clone()), Box::new(parquet.clone()));
    let flat = Flat::new(stored, source.table_schema().table_schema().clone());
    match source.projection() {
        Some(projection) => flat.project(projection.expr_iter()),
        None => Ok(Ok(flat)),
    }
}
