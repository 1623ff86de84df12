//! Sets of a table's columns, and helpers that bind expressions to them.
//!
//! A read decodes only some columns, so an expression on the table must be renumbered for the
//! decoded batch. If the table's columns 1 and 4 are read, [`rebind`] turns `stars@4` into
//! `stars@1`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::functions::core::getfield::GetFieldFunc;
use datafusion::physical_expr::expressions::{Column, Literal};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};

/// A physical expression, which refers to columns by their indices.
pub(super) type Expr = Arc<dyn PhysicalExpr>;

/// A table's columns, followed by those fields of its structs that count as columns of their own.
pub(super) struct TableColumns {
    table: SchemaRef,
    /// The name and type of each column, the added ones included.
    fields: Vec<FieldRef>,
    /// Each column as an expression on the table: a column reference, or the access to a field.
    exprs: Vec<Expr>,
}

impl TableColumns {
    pub fn new(table: &SchemaRef) -> Self {
        let fields = table.fields().to_vec();
        let column = |(index, f): (usize, &FieldRef)| Arc::new(Column::new(f.name(), index)) as _;
        Self {
            table: table.clone(),
            exprs: fields.iter().enumerate().map(column).collect(),
            fields,
        }
    }

    /// Replaces each access to a struct's field in `expr`, such as `s.a`, by a column of its own,
    /// which is added if it is new. In Parquet, such a field has its own pages and bounds.
    pub fn with_struct_fields(&mut self, expr: Expr) -> Result<Expr> {
        let replaced = expr.transform_down(|expr| {
            let Some(path) = FieldPath::of(&expr, &self.table).filter(|p| !p.names.is_empty())
            else {
                return Ok(Transformed::no(expr));
            };
            let index = index_in(&mut self.exprs, &expr);
            if index == self.fields.len() {
                let mut name =
                    format!("{}.{}", self.fields[path.root].name(), path.names.join("."));
                // Pruning finds columns by name, so the name must differ from those of the others.
                while self.fields.iter().any(|field| *field.name() == name) {
                    name.push('\'');
                }
                let data_type = expr.data_type(&self.table)?;
                self.fields.push(Field::new(name, data_type, true).into());
            }
            let column = Arc::new(Column::new(self.fields[index].name(), index));
            Ok(Transformed::new(column, true, TreeNodeRecursion::Jump))
        })?;
        Ok(replaced.data)
    }

    /// Returns the set of the columns that the expressions use.
    pub fn used_by<'a>(&self, exprs: impl Iterator<Item = &'a Expr>) -> ColumnSet {
        self.select(used_columns(exprs))
    }

    /// Returns the set of the columns with these indices, each in [`SkimForm::Exact`].
    pub fn select(&self, indices: Vec<usize>) -> ColumnSet {
        let fields: Vec<_> = indices.iter().map(|&i| self.fields[i].clone()).collect();
        ColumnSet {
            schema: Arc::new(Schema::new(fields)),
            exprs: indices.iter().map(|&i| self.exprs[i].clone()).collect(),
            forms: vec![SkimForm::Exact; indices.len()],
            indices,
        }
    }
}

/// The [`TableColumns`] that are read together, such as a query's early or late columns. Each field
/// has one entry for each column of the set.
#[derive(Clone, Debug)]
pub(super) struct ColumnSet {
    /// The columns' indices among the [`TableColumns`].
    pub indices: Vec<usize>,
    pub schema: SchemaRef,
    /// Each column as an expression on the table.
    pub exprs: Vec<Expr>,
    /// The form that each column may take when it is skimmed.
    pub forms: Vec<SkimForm>,
}

/// Which cheaper types may stand in for a column's declared type while a scan skims, that is, until
/// it is known which rows are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SkimForm {
    /// The column must have its declared type, since an expression takes it as input.
    Exact,
    /// The column may be a narrower decimal, a dictionary of strings, or a dictionary of few
    /// entries.
    Light,
    /// The column may be all that `Light` allows, or any dictionary, since it only groups rows for
    /// `DIFF`.
    Coded,
}

/// Builds a batch with the names of `schema`, but with whatever types the columns have. Skimmed
/// columns may differ from their declared types.
pub(super) fn batch_like(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch> {
    let types = || {
        schema
            .fields()
            .iter()
            .zip(columns.iter().map(|c| c.data_type()))
    };
    let mut schema = schema.clone();
    if types().any(|(field, data_type)| field.data_type() != data_type) {
        let fields =
            types().map(|(f, data_type)| Field::clone(f).with_data_type(data_type.clone()));
        schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    }
    counted_batch(schema, columns, rows)
}

impl ColumnSet {
    /// Rewrites expressions on the [`TableColumns`] as expressions on a batch of this set alone.
    pub fn rebind(&self, exprs: Vec<Expr>) -> Result<Vec<Expr>> {
        let rebound = exprs.into_iter().map(|expr| rebind(expr, &self.indices));
        rebound.collect()
    }
}

/// A column, or a field that is reached from a column through structs alone, such as `s.a.b`.
pub(super) struct FieldPath {
    /// The index of the column in the schema.
    pub root: usize,
    /// The names of the fields on the way down from the column. It is empty for the column itself.
    pub names: Vec<String>,
    /// The field at the end of the path.
    pub field: FieldRef,
}

impl FieldPath {
    /// Returns the path that `expr` accesses, or `None` if `expr` is any other kind of expression.
    pub fn of(expr: &Expr, schema: &Schema) -> Option<Self> {
        if let Some(column) = expr.downcast_ref::<Column>() {
            return Some(Self {
                root: column.index(),
                names: Vec::new(),
                field: schema.fields().get(column.index())?.clone(),
            });
        }
        let call = ScalarFunctionExpr::try_downcast_func::<GetFieldFunc>(expr.as_ref())?;
        let (base, names) = call.args().split_first()?;
        let mut path = Self::of(base, schema)?;
        for name in names {
            let name = name.downcast_ref::<Literal>()?.value().try_as_str()??;
            let DataType::Struct(fields) = path.field.data_type() else {
                return None;
            };
            path.field = fields.find(name)?.1.clone();
            path.names.push(name.to_owned());
        }
        Some(path)
    }
}

/// Returns the index of `expr` in `list`, after appending it if it is not there yet.
pub(super) fn index_in<T: Clone + PartialEq>(list: &mut Vec<T>, expr: &T) -> usize {
    let known = list.iter().position(|known| known == expr);
    known.unwrap_or_else(|| {
        list.push(expr.clone());
        list.len() - 1
    })
}

/// Returns the sorted, distinct indices of the columns that the expressions use.
pub(super) fn used_columns<'a>(exprs: impl Iterator<Item = &'a Expr>) -> Vec<usize> {
    let mut indices: Vec<_> = exprs.flat_map(collect_columns).map(|c| c.index()).collect();
    indices.sort_unstable();
    indices.dedup();
    indices
}

/// Rewrites `expr` for a batch of just the columns with these `indices`, which must be sorted and
/// include every column that `expr` uses.
pub(super) fn rebind(expr: Expr, indices: &[usize]) -> Result<Expr> {
    substitute(expr, |column| {
        let index = indices.partition_point(|&index| index < column.index());
        Arc::new(Column::new(column.name(), index))
    })
}

/// Replaces each column reference in `expr` by the expression that `replace` returns for it.
pub(super) fn substitute(expr: Expr, replace: impl Fn(&Column) -> Expr) -> Result<Expr> {
    let replaced = expr.transform_up(|expr| {
        Ok(match expr.downcast_ref::<Column>() {
            Some(column) => Transformed::yes(replace(column)),
            None => Transformed::no(expr),
        })
    })?;
    Ok(replaced.data)
}

/// Builds a batch that may have no columns, as `count(*)` reads none.
pub(super) fn counted_batch(
    schema: SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(
        schema, columns, &options,
    )?)
}

/// Evaluates each of the expressions on a batch.
pub(super) fn evaluate(exprs: &[Expr], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let values = |expr: &Expr| expr.evaluate(batch)?.into_array(batch.num_rows());
    exprs.iter().map(values).collect()
}
