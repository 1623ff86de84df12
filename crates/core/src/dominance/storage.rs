//! Helpers for Arrow batches: selecting rows, measuring them, and keeping a few rows of a batch
//! without keeping the whole batch alive.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Decimal128Array, DictionaryArray, MutableArrayData, RecordBatch,
    RecordBatchOptions, UInt32Array, make_array, make_comparator,
};
use arrow::compute::{SortOptions, cast, take, take_arrays};
use arrow::datatypes::{DataType, Decimal32Type, Decimal64Type, Field, Schema, SchemaRef};

use super::kernels::ends;
use super::result::Result;
use super::threads;

/// Builds a dictionary array from `codes` and `entries`, and fails if a code points at no entry.
///
/// Arrow's own constructor checks the codes one by one, which takes longer than decoding them. This
/// function checks only the greatest code, which it finds with vector instructions.
#[allow(unsafe_code)]
pub fn dictionary(codes: UInt32Array, entries: ArrayRef) -> Result<ArrayRef> {
    Ok(Arc::new(match ends(codes.values()) {
        // SAFETY: every code points at an entry, which is all that `try_new` asks.
        Some((_, most)) if (most as usize) < entries.len() => unsafe {
            DictionaryArray::new_unchecked(codes, entries)
        },
        _ => DictionaryArray::try_new(codes, entries)?,
    }))
}

/// Replaces a dictionary array by the plain array of its values. Any other array is returned as it
/// is.
pub(crate) fn unpack(array: &ArrayRef) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Dictionary(_, values) => unpack(&cast(array, values)?),
        _ => Ok(array.clone()),
    }
}

/// Returns the type that [`unpack`] gives to an array of `data_type`.
pub(crate) fn unpacked_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => unpacked_type(values),
        other => other,
    }
}

/// Converts `array` to its true `data_type`, for which a scan may have given a dictionary or a
/// narrower decimal.
pub fn restored(array: &ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    if array.data_type() == data_type {
        return Ok(array.clone());
    }
    // Arrow's own cast from a dictionary to views turns a NULL entry into an empty string.
    let array = unpack(array)?;
    if array.data_type() == data_type {
        return Ok(array);
    }
    // A cast would turn a value with more digits than its type declares into NULL.
    let wide: Decimal128Array = match array.data_type() {
        DataType::Decimal32(..) => array.as_primitive::<Decimal32Type>().unary(i128::from),
        DataType::Decimal64(..) => array.as_primitive::<Decimal64Type>().unary(i128::from),
        _ => return cast(&array, data_type),
    };
    match data_type {
        DataType::Decimal128(..) => Ok(Arc::new(wide.with_data_type(data_type.clone()))),
        _ => cast(&array, data_type),
    }
}

/// Returns the rows of `batch` that are numbered in `rows`, which must be in increasing order.
pub fn select(batch: &RecordBatch, rows: Vec<u32>) -> Result<RecordBatch> {
    if rows.len() == batch.num_rows() {
        return Ok(batch.clone());
    }
    let len = rows.len();
    let columns = take_arrays(batch.columns(), &UInt32Array::from(rows), None)?;
    rebuild(batch.schema(), columns, len)
}

/// Returns `count` rows that are evenly spread over `values`, which must have at least that many.
pub(crate) fn even_sample(values: &[ArrayRef], count: usize) -> Result<Vec<ArrayRef>> {
    let rows = (0..count).map(|nth| (nth * values[0].len() / count) as u32);
    take_arrays(values, &UInt32Array::from_iter_values(rows), None)
}

/// Returns the rows of `batch` in a form that is cheap to keep.
///
/// Views, and short slices of fixed-width columns, get their own copy of their bytes. Dictionaries
/// are unpacked, also because their keys could overflow when batches are concatenated.
pub fn detach(batch: &RecordBatch) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(|c| own_bytes(&unpack(c)?));
    let columns = columns.collect::<Result<Vec<_>>>()?;
    let mut schema = batch.schema();
    let types = || schema.fields().iter().zip(&columns);
    if types().any(|(field, column)| field.data_type() != column.data_type()) {
        let fields = types().map(|(f, c)| Field::new(f.name(), c.data_type().clone(), true));
        schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    }
    rebuild(schema, columns, batch.num_rows())
}

/// Concatenates `batches`, which must share one schema and must not be empty.
pub fn concat(batches: &[RecordBatch]) -> Result<RecordBatch> {
    concat_parallel(batches, 1)
}

/// Works like [`concat()`], on up to `threads` threads.
pub(crate) fn concat_parallel(batches: &[RecordBatch], threads: usize) -> Result<RecordBatch> {
    let column = |column: usize| {
        let arrays = batches.iter().map(|batch| batch.column(column).as_ref());
        arrow::compute::concat(&arrays.collect::<Vec<_>>())
    };
    let columns = threads::map_large(0..batches[0].num_columns(), threads, column);
    let len = batches.iter().map(RecordBatch::num_rows).sum();
    rebuild(
        batches[0].schema(),
        columns.into_iter().collect::<Result<_>>()?,
        len,
    )
}

/// Works like [`select`] followed by [`detach`], on up to `threads` threads. `batch` must consist
/// of detached rows.
pub(crate) fn select_parallel(
    batch: &RecordBatch,
    rows: Vec<u32>,
    threads: usize,
) -> Result<RecordBatch> {
    if rows.len() == batch.num_rows() {
        return Ok(batch.clone());
    }
    take_compactly(batch, &rows.into(), threads)
}

/// Returns the `rows` of `batch`, on up to `threads` threads. Views get their own copy of their
/// bytes, and dictionaries stay as they are.
pub(crate) fn take_compactly(
    batch: &RecordBatch,
    rows: &UInt32Array,
    threads: usize,
) -> Result<RecordBatch> {
    let column = |column: &ArrayRef| own_bytes(&take(column, rows, None)?);
    let columns = threads::map_large(batch.columns().iter(), threads, column);
    rebuild(
        batch.schema(),
        columns.into_iter().collect::<Result<_>>()?,
        rows.len(),
    )
}

/// Returns the memory that the rows of `batch` take, not counting the rest of any batch that they
/// were sliced from.
pub fn bytes(batch: &RecordBatch) -> usize {
    let column = |column: &ArrayRef| {
        let outside_views = match column.data_type() {
            DataType::Utf8View => column.as_string_view().total_buffer_bytes_used(),
            DataType::BinaryView => column.as_binary_view().total_buffer_bytes_used(),
            nested if nested.is_nested() => return column.get_array_memory_size(),
            _ => 0,
        };
        let sliced = column.to_data().get_slice_memory_size();
        sliced.map_or_else(
            |_| column.get_array_memory_size(),
            |bytes| bytes + outside_views,
        )
    };
    batch.columns().iter().map(column).sum()
}

/// Returns a function that orders two rows of `batch` by all of its columns that can be compared.
pub fn by_content(batch: &RecordBatch) -> impl Fn(&u32, &u32) -> Ordering + use<> {
    let comparator = |c: &ArrayRef| make_comparator(c, c, SortOptions::default()).ok();
    let comparators: Vec<_> = batch.columns().iter().filter_map(comparator).collect();
    move |&a, &b| {
        let mut orderings = comparators.iter().map(|cmp| cmp(a as usize, b as usize));
        orderings.find(|o| o.is_ne()).unwrap_or(Ordering::Equal)
    }
}

/// Copies the bytes of `array` if it may be keeping a much larger buffer alive.
fn own_bytes(array: &ArrayRef) -> Result<ArrayRef> {
    let is_small_part =
        |width: usize| 4 * width * array.len() + 1024 < array.get_buffer_memory_size();
    Ok(match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
        nested if nested.is_nested() => {
            let data = array.to_data();
            let own = |child| Ok(own_bytes(&make_array(child))?.to_data());
            let children = data.child_data().iter().cloned().map(own);
            let children = children.collect::<Result<_>>()?;
            make_array(data.into_builder().child_data(children).build()?)
        }
        other if other.primitive_width().is_some_and(is_small_part) => {
            let data = array.to_data();
            let mut own = MutableArrayData::new(vec![&data], false, data.len());
            own.try_extend(0, 0, data.len())?;
            make_array(own.freeze())
        }
        _ => array.clone(),
    })
}

/// Builds a batch with an explicit row count, which a batch without columns needs.
fn rebuild(schema: SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    RecordBatch::try_new_with_options(schema, columns, &options)
}
