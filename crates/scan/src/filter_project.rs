//! The last step of a read: filters the decoded rows, computes expressions and adds positions.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::{filter, filter_record_batch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::Count;

use super::columns::batch_like;
use super::runs::RowCursor;

/// Turns decoded columns into the values of some expressions, followed by the rows' positions, for
/// the rows that pass some filters.
pub(super) struct FilterProject {
    filters: Vec<Arc<dyn PhysicalExpr>>,
    exprs: Vec<Arc<dyn PhysicalExpr>>,
    /// The output schema: an unnamed column for each expression, and then one for the position.
    pub schema: SchemaRef,
    /// The counter of all decoded rows, including those that are then dropped.
    rows_read: Count,
}

impl FilterProject {
    pub fn new(
        input: &Schema,
        filters: &[Arc<dyn PhysicalExpr>],
        exprs: &[Arc<dyn PhysicalExpr>],
        rows_read: Count,
    ) -> Result<Arc<Self>> {
        let types = exprs
            .iter()
            .map(|expr| expr.data_type(input))
            .chain([Ok(DataType::UInt64)]);
        let fields = types.map(|data_type| Ok(Field::new("", data_type?, true)));
        Ok(Arc::new(Self {
            schema: Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?)),
            filters: filters.to_vec(),
            exprs: exprs.to_vec(),
            rows_read,
        }))
    }

    /// Filters and projects the next decoded batch of the read that `cursor` follows.
    ///
    /// A skimmed column keeps the type in which it was decoded, so the result's types may differ
    /// from those of [`Self::schema`].
    pub fn apply(&self, mut batch: RecordBatch, cursor: &mut RowCursor) -> Result<RecordBatch> {
        self.rows_read.add(batch.num_rows());
        let (positions, wanted) = cursor.advance(batch.num_rows());
        let mut positions: ArrayRef = Arc::new(positions);
        // Unwanted and deleted rows go first, so that no filter can raise an error on them. For the
        // same reason, each filter sees only the rows that passed the filters before it.
        if let Some(wanted) = wanted {
            (batch, positions) = (
                filter_record_batch(&batch, &wanted)?,
                filter(&positions, &wanted)?,
            );
        }
        for predicate in &self.filters {
            let passes = predicate.evaluate(&batch)?.into_array(batch.num_rows())?;
            let passes = as_boolean_array(&passes)?;
            (batch, positions) = (
                filter_record_batch(&batch, passes)?,
                filter(&positions, passes)?,
            );
        }
        if batch.num_rows() == 0 {
            return Ok(RecordBatch::new_empty(self.schema.clone()));
        }
        let values = self
            .exprs
            .iter()
            .map(|e| e.evaluate(&batch)?.into_array(batch.num_rows()));
        let columns = values.chain([Ok(positions)]).collect::<Result<_>>()?;
        batch_like(&self.schema, columns, batch.num_rows())
    }
}
