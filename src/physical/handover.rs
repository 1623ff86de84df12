//! Under `PICK`, a partial skyline hands its witnesses to the final one, in rows after its own.
//!
//! ```text
//! name      price   rating   __priority   __input_rows
//! Fjord        80      7.1         NULL         500000     the partial skyline
//! Harbour     120      8.6         NULL           NULL
//! NULL        130      7.9      8162...           NULL     witnesses, with their criteria alone
//! ```

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, UInt64Array, new_null_array,
};
use datafusion::arrow::compute::{filter_record_batch, is_not_null, is_null, sum};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::common::Result;

use skyline_core::dominance::Order;
use skyline_core::sampling::Witnesses;

pub(super) fn schema(input: &Schema) -> SchemaRef {
    let own = input.fields().iter();
    let own = own.map(|field| field.as_ref().clone().with_nullable(true));
    let added = ["__priority", "__input_rows"].map(|n| Field::new(n, DataType::UInt64, true));
    let fields: Vec<_> = own.chain(added).collect();
    Arc::new(Schema::new_with_metadata(fields, input.metadata().clone()))
}

/// The added columns for a partial skyline of this many rows.
pub(super) fn beside_skyline(rows: usize, input_rows: u64) -> [ArrayRef; 2] {
    let counts = (0..rows).map(|row| (row == 0).then_some(input_rows));
    [
        new_null_array(&DataType::UInt64, rows),
        Arc::new(counts.collect::<UInt64Array>()),
    ]
}

/// The columns for the witnesses, and their rows.
pub(super) fn of_witnesses(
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

/// Takes the witnesses out of a batch. Returns the rest, and the input rows that it reports.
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
