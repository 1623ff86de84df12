//! The values of the arguments of one of our functions, in some rows.
//!
//! A function learns its directions and constants from these values, and not from its expressions.
//! So they may also be scalar subqueries, or come through DataFusion's FFI, which hides what kind
//! of expression an argument is.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, Scalar, new_empty_array};
use datafusion::arrow::compute::kernels::cmp::distinct;
use datafusion::arrow::datatypes::{FieldRef, Schema};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Literal;

use crate::logical::{Function, SkylineCall};
use skyline_core::dominance::Direction;
use skyline_core::measures::PART_ROWS;

/// A value for each argument of a call, in each of some rows.
#[derive(Clone, Debug)]
pub(crate) struct Arguments {
    pub values: Vec<ColumnarValue>,
    pub rows: usize,
}

/// What the rows of a group show of an argument that should be the same in all of them.
pub(super) enum Constant {
    Is(ScalarValue),
    Varies,
    /// The argument is no literal, and there are no rows.
    Unknown,
}

impl Arguments {
    pub fn of_arrays(arrays: &[ArrayRef], rows: usize) -> Self {
        let values = arrays.iter().cloned().map(ColumnarValue::Array).collect();
        Self { values, rows }
    }

    /// Evaluates `exprs` on `rows`. A constant is not repeated for each row.
    pub(super) fn evaluate(exprs: &[Arc<dyn PhysicalExpr>], rows: &RecordBatch) -> Result<Self> {
        let values = exprs.iter().map(|expr| expr.evaluate(rows));
        Ok(Self {
            values: values.collect::<Result<_>>()?,
            rows: rows.num_rows(),
        })
    }

    /// Returns what is known of `exprs`, which have these `fields`, before there are any rows.
    pub fn of_literals(exprs: &[Arc<dyn PhysicalExpr>], fields: &[FieldRef]) -> Self {
        let value = |(expr, field): (&Arc<dyn PhysicalExpr>, &FieldRef)| match expr
            .downcast_ref::<Literal>()
        {
            Some(literal) => ColumnarValue::Scalar(literal.value().clone()),
            None => ColumnarValue::Array(new_empty_array(field.data_type())),
        };
        let values = exprs.iter().zip(fields).map(value).collect();
        Self { values, rows: 0 }
    }

    /// Returns the values of the argument at `position`, with one for each row.
    pub(super) fn array(&self, position: usize) -> Result<ArrayRef> {
        self.values[position].to_array(self.rows)
    }

    pub(super) fn slice(&self, start: usize, rows: usize) -> Self {
        let slice = |value: &ColumnarValue| match value {
            ColumnarValue::Array(array) => ColumnarValue::Array(array.slice(start, rows)),
            scalar => scalar.clone(),
        };
        let values = self.values.iter().map(slice).collect();
        Self { values, rows }
    }

    /// Cuts `rows` rows from `start` on into the parts that the measures share between threads.
    pub(super) fn parts(&self, start: usize, rows: usize) -> Vec<Self> {
        let part = |done: usize| self.slice(start + done, PART_ROWS.min(rows - done));
        (0..rows).step_by(PART_ROWS).map(part).collect()
    }
}

/// Returns the name and the type of each of `exprs`, which apply to rows of `schema`.
pub(super) fn fields(exprs: &[Arc<dyn PhysicalExpr>], schema: &Schema) -> Result<Vec<FieldRef>> {
    exprs.iter().map(|expr| expr.return_field(schema)).collect()
}

/// Returns the value that the argument at `position` has in all rows of `parts`.
pub(super) fn constant(parts: &[Arguments], position: usize) -> Constant {
    let mut first = None;
    for part in parts {
        let array = match &part.values[position] {
            ColumnarValue::Scalar(value) => return Constant::Is(value.clone()),
            ColumnarValue::Array(array) if array.is_empty() => continue,
            ColumnarValue::Array(array) => array,
        };
        let first = Scalar::new(first.get_or_insert_with(|| array.slice(0, 1)).clone());
        if !distinct(array, &first).is_ok_and(|differs| differs.true_count() == 0) {
            return Constant::Varies;
        }
    }
    match first.map(|first| ScalarValue::try_from_array(&first, 0)) {
        Some(value) => value.map_or(Constant::Varies, Constant::Is),
        None => Constant::Unknown,
    }
}

/// Parses a call of `function` whose arguments have these `fields`, and these values in `parts`.
/// The parsed call has the positions of the arguments.
pub(super) fn parse(
    function: Function,
    fields: &[FieldRef],
    parts: &[Arguments],
) -> Result<SkylineCall<usize>> {
    let direction = |&position: &usize| {
        let is_text = skyline_scan::value_type(fields[position].data_type()).is_string();
        match is_text.then(|| constant(parts, position))? {
            Constant::Is(word) => Direction::parse(word.try_as_str()??),
            Constant::Varies | Constant::Unknown => None,
        }
    };
    SkylineCall::parse(function, &Vec::from_iter(0..fields.len()), direction)
}
