//! A plan over one table, rewritten as steps and expressions on that table's columns.
//!
//! A skyline that chooses its own pages cannot execute the plan below it, and has to do that plan's
//! work itself. A [`FlatPlan`] is that work, and `flatten/` makes it from DataFusion's plan.
//!
//! The invariant is that the plan's rows are what the steps make of the table's rows, with the
//! columns computed from them. Every expression refers only to the table's columns, and to the
//! sides of the joins before it.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{Column, LambdaVariable};
use datafusion::physical_expr::utils::reassign_expr_columns;
use datafusion::physical_plan::ExecutionPlan;

use super::columns::{Expr, TableColumns, substitute};
use super::files::ParquetFiles;
use super::join::Step;

pub(crate) type PlanRef = Arc<dyn ExecutionPlan>;

/// The reason why a plan's rows cannot be read one block at a time, such as "it has a LIMIT". It
/// completes the sentence "The input cannot be sampled, because ...".
pub type Obstacle = String;

/// The table at the bottom of a plan, before it is opened.
#[derive(Debug)]
pub(super) enum StoredTable {
    Parquet(ParquetFiles),
    Memory(Vec<RecordBatch>),
    /// The rows are those of the query's input with this number, which is run whole.
    Input(usize),
}

/// A plan, rewritten as expressions on the columns of its table.
pub(super) struct FlatPlan {
    pub stored: StoredTable,
    /// The table's schema, to which `steps` and `columns` refer.
    pub schema: SchemaRef,
    /// The plan's filters and joins, innermost first. They must be applied in this order, since an
    /// outer one may fail on rows that an inner one removes, as `1 / x > 0` does without `x <> 0`.
    pub steps: Vec<Step>,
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
            steps: Vec::new(),
            columns: columns.collect(),
            schema,
        }
    }

    /// Rewrites an expression on the plan's output as an expression on the table.
    pub fn inline(&self, expr: &Expr) -> Result<Expr> {
        substitute(expr.clone(), |column| self.columns[column.index()].clone())
    }

    /// Adds a projection, whose `exprs` refer to the plan's output so far.
    pub fn project(mut self, exprs: &[Expr]) -> Result<Self> {
        self.columns = exprs
            .iter()
            .map(|expr| self.inline(expr))
            .collect::<Result<_>>()?;
        Ok(self)
    }

    /// Adds a filter, whose `predicate` refers to the plan's output so far.
    pub fn filter(mut self, predicate: &Expr) -> Result<Self> {
        self.steps.push(Step::Filter(self.inline(predicate)?));
        Ok(self)
    }

    /// Returns the columns that the plan can read one by one, and makes the plan refer to those.
    /// Parquet stores each field of a struct apart, so `s.a` can be read without the rest of `s`.
    pub fn table_columns(&mut self) -> Result<TableColumns> {
        let mut table = TableColumns::new(&self.schema);
        if let StoredTable::Parquet(_) = self.stored {
            for step in &mut self.steps {
                step.rewrite(|expr| table.with_struct_fields(expr))?;
            }
            for expr in &mut self.columns {
                *expr = table.with_struct_fields(expr.clone())?;
            }
        }
        Ok(table)
    }

    /// Keeps only the output columns with these indices, or all of them for `None`.
    pub fn select(mut self, indices: Option<&[usize]>) -> Self {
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

/// Flattens one of DataFusion's file scans, which must read whole, unencrypted Parquet files.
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
    if files.any(|f| !f.extensions.is_empty() || f.arrow_schema.is_some())
        || !source.table_schema().virtual_columns().is_empty()
        || !reads_files_whole(config)
    {
        return Ok(Err("its files are not scanned plainly and whole".into()));
    }
    let schema = source.table_schema().table_schema();
    let stored = StoredTable::Parquet(ParquetFiles::of_scan(config, parquet)?);
    let mut flat = FlatPlan::new(stored, schema.clone());
    let columns = source
        .projection()
        .map(|columns| Vec::from_iter(columns.expr_iter()));
    if let Some(obstacle) =
        (source.filter().iter().chain(columns.iter().flatten())).find_map(obstacle_in)
    {
        return Ok(Err(obstacle));
    }
    // The scan may drop any row that fails its predicate, which finds columns by their names.
    if let Some(predicate) = source.filter() {
        let Ok(predicate) = reassign_expr_columns(predicate, schema) else {
            return Ok(Err(
                "its scan has a predicate on other columns than the table's".into(),
            ));
        };
        flat = flat.filter(&predicate)?;
    }
    match columns {
        Some(columns) => flat.project(&columns).map(Ok),
        None => Ok(Ok(flat)),
    }
}

/// Returns whether each file that the scan reads in ranges of bytes is covered by them exactly
/// once.
fn reads_files_whole(config: &FileScanConfig) -> bool {
    let mut ranges: HashMap<_, Vec<_>> = HashMap::new();
    for file in config.file_groups.iter().flat_map(|group| group.iter()) {
        if let Some(range) = &file.range {
            let key = (&file.object_meta.location, file.object_meta.size as i64);
            ranges
                .entry(key)
                .or_default()
                .push((range.start, range.end));
        }
    }
    ranges.into_iter().all(|((_, size), mut ranges)| {
        ranges.sort_unstable();
        let adjoins =
            |end, &(start, next): &(i64, i64)| (start == end && next > start).then_some(next);
        ranges.iter().try_fold(0, adjoins) == Some(size)
    })
}
