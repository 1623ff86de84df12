//! A column of a side, as an expression on the scanned rows.
//!
//! A join copies no column of its side. It only adds a column with the number of each row's
//! partner, and an expression that needs a value of the side looks it up by that number. So a
//! side's columns cost nothing for the rows that are dropped before they are needed.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::{is_not_null, take};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;

use crate::columns::Expr;

/// One column of the partner that a join has found for each row, or NULL if it has found none.
#[derive(Clone, Debug)]
pub(crate) struct SideColumn {
    /// The number of the side among the query's inputs.
    input: usize,
    /// The column of the side. `None` stands for whether there is a partner at all.
    column: Option<usize>,
    field: FieldRef,
    /// The column with the partners' numbers, and the side's rows. Planning knows neither, so
    /// [`JoinedSides::bind`] adds them.
    bound: Option<(Expr, RecordBatch)>,
}

impl SideColumn {
    /// Returns an expression for each column of a side.
    pub fn all(input: usize, side: &Schema) -> Vec<Expr> {
        let fields = side.fields().iter().enumerate();
        let one = |(column, field): (usize, &FieldRef)| {
            Self::expr(input, Some(column), Field::clone(field).with_nullable(true))
        };
        fields.map(one).collect()
    }

    /// Returns the expression for the column that a mark join adds.
    pub fn mark(input: usize) -> Expr {
        Self::expr(input, None, Field::new("mark", DataType::Boolean, false))
    }

    fn expr(input: usize, column: Option<usize>, field: Field) -> Expr {
        Arc::new(Self {
            input,
            column,
            field: field.into(),
            bound: None,
        })
    }

    /// Returns the column with the partners' numbers and the values that those point into, if the
    /// expression is bound and is a plain column.
    pub fn parts(&self) -> Option<(&Expr, &ArrayRef)> {
        let (partners, side) = self.bound.as_ref()?;
        Some((partners, side.column(self.column?)))
    }

    fn identity(&self) -> (usize, Option<usize>, Option<&Expr>) {
        (
            self.input,
            self.column,
            self.bound.as_ref().map(|bound| &bound.0),
        )
    }
}

/// Returns the sorted numbers of the inputs whose columns the expressions use.
pub(crate) fn sides_used<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Vec<usize> {
    let mut inputs = Vec::new();
    for expr in exprs {
        match expr.downcast_ref::<SideColumn>() {
            Some(column) => inputs.push(column.input),
            None => inputs.extend(sides_used(expr.children())),
        }
    }
    inputs.sort_unstable();
    inputs.dedup();
    inputs
}

/// The sides that a batch has been joined with so far. The batch has the table's columns, and then
/// a column of partners for each of these sides.
pub(crate) struct JoinedSides {
    table_columns: usize,
    sides: Vec<(usize, RecordBatch)>,
}

impl JoinedSides {
    pub fn new(table_columns: usize) -> Self {
        Self {
            table_columns,
            sides: Vec::new(),
        }
    }

    /// Records that the batch has been joined with one more side.
    pub fn push(&mut self, input: usize, rows: &RecordBatch) {
        self.sides.push((input, rows.clone()));
    }

    /// Returns the expression in a form that can be evaluated on such a batch.
    pub fn bind(&self, expr: &Expr) -> Result<Expr> {
        let bind = |part: Expr| {
            let Some(column) = part.downcast_ref::<SideColumn>() else {
                return Ok(Transformed::no(part));
            };
            let Some(nth) = self.sides.iter().position(|side| side.0 == column.input) else {
                return internal_err!("{column} is used before its join");
            };
            let partners: Expr = Arc::new(Column::new("", self.table_columns + nth));
            let bound = Some((partners, self.sides[nth].1.clone()));
            Ok(Transformed::yes(Arc::new(SideColumn {
                bound,
                ..column.clone()
            }) as Expr))
        };
        expr.clone().transform_up(bind).data()
    }
}

impl PhysicalExpr for SideColumn {
    fn return_field(&self, _: &Schema) -> Result<FieldRef> {
        Ok(self.field.clone())
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let Some((partners, side)) = &self.bound else {
            return internal_err!("{self} is used before its side has been read");
        };
        let partners = partners.evaluate(batch)?.into_array(batch.num_rows())?;
        Ok(ColumnarValue::Array(match self.column {
            Some(column) => take(side.column(column), &partners, None)?,
            None => Arc::new(is_not_null(&partners)?),
        }))
    }

    /// The column of partners is a child, because `CASE` renumbers the columns below it.
    fn children(&self) -> Vec<&Expr> {
        self.bound.iter().map(|bound| &bound.0).collect()
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Expr>) -> Result<Expr> {
        let bound = children
            .pop()
            .zip(self.bound.as_ref().map(|bound| bound.1.clone()));
        Ok(Arc::new(Self {
            bound,
            ..Self::clone(&self)
        }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.field.name())
    }
}

impl fmt::Display for SideColumn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.field.name())
    }
}

impl PartialEq for SideColumn {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for SideColumn {}

impl Hash for SideColumn {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}
