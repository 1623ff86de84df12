//! Turns the columns of an answer into batches of the plan's schema.
//!
//! A skyline holds its rows with dictionaries unpacked, since they come from many batches. The
//! output must have the types that the plan promised, so this file packs the dictionaries again.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, RecordBatchOptions, make_array};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::common::Result;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::{Partitioning, PlanProperties};

/// Returns the properties of an operator that promises no order, and returns nothing until it has
/// seen all of its input.
pub(crate) fn properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    Arc::new(PlanProperties::new(
        EquivalenceProperties::new(schema),
        Partitioning::UnknownPartitioning(partitions),
        EmissionType::Final,
        Boundedness::Bounded,
    ))
}

/// Returns the rows' layers as the answer's `Int64` column of ranks.
pub(crate) fn rank_column(ranks: &[u32]) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(
        ranks.iter().map(|&rank| rank.into()),
    ))
}

/// Cuts `columns`, which have `rows` rows, into batches of `schema` with at most `batch_size` rows.
pub(crate) fn batches(
    schema: SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
    mut batch_size: usize,
) -> impl Iterator<Item = Result<RecordBatch>> + Send {
    let mut start = 0;
    std::iter::from_fn(move || {
        while start < rows {
            let len = batch_size.min(rows - start);
            match packed(&schema, &columns, start, len) {
                // Rows from many batches may have more distinct values than a small key type can
                // number, such as 128 for `Int8`. So a failure is tried again with half the rows.
                Err(_) if len > 1 => batch_size = len / 2,
                batch => {
                    start += len;
                    return Some(batch);
                }
            }
        }
        None
    })
}

/// Builds one batch of `schema` from `len` rows of the columns, beginning at `start`.
fn packed(
    schema: &SchemaRef,
    columns: &[ArrayRef],
    start: usize,
    len: usize,
) -> Result<RecordBatch> {
    let columns = columns.iter().zip(schema.fields());
    let columns = columns.map(|(c, field)| pack(c.slice(start, len), field.data_type()));
    let options = RecordBatchOptions::new().with_row_count(Some(len));
    Ok(RecordBatch::try_new_with_options(
        schema.clone(),
        columns.collect::<Result<_, _>>()?,
        &options,
    )?)
}

/// Casts `values` to `data_type`, which packs them if that is a dictionary type. A value that does
/// not fit is an error, and never becomes NULL.
pub(crate) fn pack(values: ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    let strict = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    match (cast_with_options(&values, data_type, &strict), data_type) {
        // Arrow cannot pack some types, such as durations. Each row then gets a dictionary entry of
        // its own.
        (Err(ArrowError::CastError(_)), DataType::Dictionary(key, _)) => {
            let keys = Int64Array::from_iter_values(0..values.len() as i64);
            let keys = cast_with_options(&keys, key, &strict)?.to_data();
            let dictionary = keys
                .into_builder()
                .data_type(data_type.clone())
                .nulls(values.logical_nulls())
                .child_data(vec![values.to_data()]);
            Ok(make_array(dictionary.build()?))
        }
        (packed, _) => Ok(packed?),
    }
}
