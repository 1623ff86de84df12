//! Finds the NULL rows of a page, and spreads the values of the other rows out between them.

use datafusion::arrow::array::{Array, ArrayRef, make_array};
use datafusion::arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use datafusion::arrow::datatypes::ArrowNativeType;
use datafusion::common::{Result, exec_err};

use crate::parquet::hybrid;

/// For each set of eight rows, how many rows of the set come before each row, and then the size of
/// the set.
static RANKS: [[u8; 9]; 256] = {
    let (mut ranks, mut nth) = ([[0; 9]; 256], 0usize);
    while nth < 256 * 9 {
        let (set, row) = (nth / 9, nth % 9);
        ranks[set][row] = (set & ((1 << row) - 1)).count_ones() as u8;
        nth += 1;
    }
    ranks
};

/// Decodes the definition levels of a page with `rows` rows. Returns `None` if no row is NULL.
pub(super) fn from_levels(levels: &[u8], rows: usize) -> Result<Option<NullBuffer>> {
    if hybrid::starts_with_ones(levels, rows) {
        return Ok(None);
    }
    let Some(bits) = hybrid::bitmap(levels, rows) else {
        return exec_err!("a page ends within its levels");
    };
    let nulls = NullBuffer::new(BooleanBuffer::new(Buffer::from_vec(bits), 0, rows));
    Ok(Some(nulls).filter(|nulls| nulls.null_count() > 0))
}

/// Returns one value for each row, given the `values` of the rows that are not NULL. A NULL row
/// gets the value of a later row, or the default.
pub(super) fn spread<T: Copy + Default>(mut values: &[T], nulls: &NullBuffer) -> Vec<T> {
    let sets = nulls.inner().sliced();
    let mut all = vec![T::default(); nulls.len().next_multiple_of(8)];
    let mut last = [T::default(); 8];
    for (rows, &set) in all.as_chunks_mut::<8>().0.iter_mut().zip(sets.iter()) {
        if values.len() < 8 {
            last[..values.len()].copy_from_slice(values);
        }
        let next = values.first_chunk().unwrap_or(&last);
        let ranks = &RANKS[usize::from(set)];
        for (row, &rank) in rows.iter_mut().zip(ranks) {
            *row = next[usize::from(rank % 8)];
        }
        values = values.get(usize::from(ranks[8])..).unwrap_or_default();
    }
    all.truncate(nulls.len());
    all
}

/// Spreads an array like [`spread`]. Returns `None` if its values are not of a fixed size.
pub(super) fn spread_array(values: &ArrayRef, nulls: &NullBuffer) -> Result<Option<ArrayRef>> {
    let data = values.to_data();
    fn spread_as<T: ArrowNativeType>(values: &[T], nulls: &NullBuffer) -> Buffer {
        Buffer::from_vec(spread(values, nulls))
    }
    let buffer = match data.data_type().primitive_width() {
        Some(1) => spread_as::<u8>(data.buffer(0), nulls),
        Some(2) => spread_as::<u16>(data.buffer(0), nulls),
        Some(4) => spread_as::<u32>(data.buffer(0), nulls),
        Some(8) => spread_as::<u64>(data.buffer(0), nulls),
        Some(16) => spread_as::<i128>(data.buffer(0), nulls),
        _ => return Ok(None),
    };
    let data = data.into_builder().offset(0).len(nulls.len());
    let data = data.buffers(vec![buffer]).nulls(Some(nulls.clone()));
    Ok(Some(make_array(data.build()?)))
}
