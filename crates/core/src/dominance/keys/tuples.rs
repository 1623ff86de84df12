//! Turns tuples of any types into bytes that can be compared and hashed, in Arrow's row format.
//!
//! Where the columns are small dictionaries, each combination of codes is converted only once.

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, UInt32Array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::take_arrays;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, Rows, SortField};

use super::packed::{self, CodedKeys, KeyColumn};
use crate::dominance::result::Result;
use crate::dominance::storage::{restored, unpacked_type};

/// Working on combinations of codes pays if there are at least this many rows for each possible
/// one.
const LEAST_ROWS_FOR_AN_ENTRY: usize = 2;

/// A row converter that gives equal bytes for equal values, whether they arrive plain, as a
/// dictionary or as a narrower decimal.
pub(crate) struct TupleConverter {
    /// The type that each column is restored to before it is converted.
    types: Vec<DataType>,
    converter: RowConverter,
}

impl TupleConverter {
    pub fn new(values: &[ArrayRef]) -> Result<Self> {
        let types = values.iter().map(|v| unpacked_type(v.data_type()).clone());
        let types: Vec<_> = types.collect();
        let converter = RowConverter::new(types.iter().cloned().map(SortField::new).collect())?;
        Ok(Self { types, converter })
    }

    /// Returns an empty buffer that converted tuples can be pushed to.
    pub fn no_rows(&self) -> Rows {
        self.converter.empty_rows(0, 0)
    }

    /// Converts every row of `values`.
    pub fn rows(&self, values: &[ArrayRef]) -> Result<Rows> {
        let columns = values.iter().zip(&self.types);
        let columns = columns.map(|(values, data_type)| restored(values, data_type));
        (self.converter).convert_columns(&columns.collect::<Result<Vec<_>>>()?)
    }

    /// Returns whether a tuple is one value that is stored as an integer of 32 or 64 bits.
    pub fn has_integers(&self) -> bool {
        let is_integer = |data_type: &DataType| {
            !data_type.is_floating() && matches!(data_type.primitive_width(), Some(4 | 8))
        };
        matches!(&self.types[..], [only] if is_integer(only))
    }

    /// Returns an integer for each row, which is equal for equal tuples alone. It requires
    /// [`Self::has_integers`].
    pub fn integers(&self, values: &[ArrayRef]) -> Result<Int64Array> {
        let values = restored(&values[0], &self.types[0])?;
        let data = values.to_data();
        let integers = match data.data_type().primitive_width() {
            Some(4) => (data.buffer::<i32>(0)[..data.len()].iter())
                .map(|&integer| i64::from(integer))
                .collect(),
            _ => ScalarBuffer::from(data.buffer::<i64>(0)[..data.len()].to_vec()),
        };
        Int64Array::try_new(integers, values.nulls().cloned())
    }
}

/// Returns the number of each row's tuple, as `numbers` gives it. `numbers` gets the tuples in the
/// order of the rows, but may be spared those that repeat an earlier one.
pub(crate) fn map_tuples(
    values: &[ArrayRef],
    numbers: impl FnOnce(&[ArrayRef]) -> Result<Vec<i64>>,
) -> Result<KeyColumn> {
    let Some((codes, count)) = combined_codes(values)? else {
        return Ok(KeyColumn::Rows(numbers(values)?));
    };
    // Only the first row with each code is numbered.
    let (mut is_seen, mut firsts) = (vec![false; count], Vec::new());
    for (row, &code) in (0u32..).zip(&codes) {
        if !is_seen[code as usize] {
            is_seen[code as usize] = true;
            firsts.push(row);
            if firsts.len() == count {
                break;
            }
        }
    }
    let firsts = UInt32Array::from(firsts);
    let numbers = numbers(&take_arrays(values, &firsts, None)?)?;
    let mut entries = vec![0; count];
    for (number, &row) in numbers.into_iter().zip(firsts.values()) {
        entries[codes[row as usize] as usize] = number;
    }
    Ok(KeyColumn::Coded(CodedKeys { entries, codes }))
}

/// Combines the dictionary codes of all columns into one code for each row, and returns these with
/// the number of possible codes. Rows with equal codes have equal tuples.
///
/// Returns `None` unless every column is a dictionary and the possible codes are few.
fn combined_codes(values: &[ArrayRef]) -> Result<Option<(ScalarBuffer<u32>, usize)>> {
    let (mut codes, mut count) = (None::<ScalarBuffer<u32>>, 1usize);
    for values in values {
        let Some(dictionary) = values.as_any_dictionary_opt() else {
            return Ok(None);
        };
        let entries = dictionary.values().len() + usize::from(dictionary.keys().null_count() > 0);
        count = count.saturating_mul(entries);
        if count > values.len() / LEAST_ROWS_FOR_AN_ENTRY {
            return Ok(None);
        }
        let own = packed::codes(dictionary)?;
        let combine = |(code, own): (&u32, &u32)| code * entries as u32 + own;
        codes = Some(match codes {
            Some(codes) => codes.iter().zip(&own).map(combine).collect(),
            None => own,
        });
    }
    Ok(codes.map(|codes| (codes, count)))
}
