//! Carries the witnesses of `PICK` from the partial skylines to the final one.
//!
//! `PICK` chooses the rows that cover most of the input, and counts that on *witnesses*: a random
//! sample of the input's rows. Only the partial stage sees the input, and only the final stage can
//! pick. The two may run in different processes, with nothing but batches between them. So each
//! partial stage adds two columns, and sends its witnesses as extra rows after its skyline:
//!
//! ```text
//! name      price   rating   __priority   __input_rows
//! Fjord        80      7.1         NULL         500000   partition 0: its skyline
//! Harbour     120      8.6         NULL           NULL
//! NULL        130      7.9         8162           NULL   partition 0: a witness
//! Summit       95      8.8         NULL         300000   partition 1: its skyline
//! NULL        150      6.5          977           NULL   partition 1: a witness
//! ```
//!
//! The final stage merges the three named rows into its skyline, offers the other two to its own
//! [`Witnesses`], and learns that the input had 800,000 rows. A witness has only its criteria and
//! its random priority. Every stage keeps the witnesses with the lowest priorities, so those that
//! the final stage keeps are a fair sample of the whole input.
//!
//! The invariant is that a row is a witness exactly if its `__priority` is not NULL, and that
//! `__input_rows` sums to the number of the input's rows. Neither depends on the order of the rows,
//! or on how they are cut into batches.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, UInt64Array, new_null_array,
};
use datafusion::arrow::compute::{filter_record_batch, is_not_null, is_null, sum};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::common::Result;

use skyline_core::dominance::Order;
use skyline_core::sampling::Witnesses;

/// Returns the schema of the rows between the stages: the input's columns, and the two added ones.
/// All columns are nullable, since a witness has values only for the criteria.
pub(super) fn schema(input: &Schema) -> SchemaRef {
    let own = input.fields().iter();
    let own = own.map(|field| field.as_ref().clone().with_nullable(true));
    let added = ["__priority", "__input_rows"].map(|n| Field::new(n, DataType::UInt64, true));
    let fields: Vec<_> = own.chain(added).collect();
    Arc::new(Schema::new_with_metadata(fields, input.metadata().clone()))
}

/// Returns `__priority` and `__input_rows` for a partial skyline of `rows` rows. The first row
/// carries the count of the partition's input.
pub(super) fn added_columns(rows: usize, input_rows: u64) -> [ArrayRef; 2] {
    let counts = (0..rows).map(|row| (row == 0).then_some(input_rows));
    [
        new_null_array(&DataType::UInt64, rows),
        Arc::new(counts.collect::<UInt64Array>()),
    ]
}

/// Returns the kept witnesses as all the columns of `schema`, which comes from [`schema()`],
/// together with the number of witnesses.
pub(super) fn witness_columns(
    schema: &Schema,
    order: &Order,
    witnesses: &mut Witnesses,
) -> Result<(Vec<ArrayRef>, usize)> {
    let Some((values, priorities)) = witnesses.kept()? else {
        return Ok((Vec::new(), 0));
    };
    let column = |(index, field): (usize, &Arc<Field>)| match order
        .criteria
        .iter()
        .position(|c| c.column == index)
    {
        Some(criterion) => values.column(criterion).clone(),
        None if index + 2 == schema.fields().len() => {
            Arc::new(UInt64Array::from(priorities.to_vec()))
        }
        None => new_null_array(field.data_type(), priorities.len()),
    };
    let columns = schema.fields().iter().enumerate().map(column).collect();
    Ok((columns, priorities.len()))
}

/// Moves the witnesses in a batch from the partial stage into `witnesses`. Returns the batch's
/// other rows, and the sum of its `__input_rows`.
pub(super) fn receive(
    batch: &RecordBatch,
    order: &Order,
    witnesses: &mut Witnesses,
) -> Result<(RecordBatch, u64)> {
    let added = |batch: &RecordBatch, from_end: usize| -> UInt64Array {
        let column = batch.column(batch.num_columns() - from_end);
        column.as_primitive::<UInt64Type>().clone()
    };
    let priorities = added(batch, 2);
    if priorities.null_count() < priorities.len() {
        let own = filter_record_batch(batch, &is_not_null(&priorities)?)?;
        witnesses.push(order.values(&own), added(&own, 2).values().iter().copied())?;
    }
    let rest = filter_record_batch(batch, &is_null(&priorities)?)?;
    Ok((rest, sum(&added(batch, 1)).unwrap_or(0)))
}
