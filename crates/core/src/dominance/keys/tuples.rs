//! Tuples of any types as bytes that compare and hash, made once for each entry of a dictionary.

use super::packed::{self, Coded, Column};
use crate::dominance::Result;
use crate::dominance::storage::{restored, unpacked_type};
use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::take;
use arrow::datatypes::DataType;
use arrow::row::{Row, RowConverter, Rows, SortField};

/// Entries pay if there are this many rows for each.
const LEAST_ROWS_FOR_AN_ENTRY: usize = 2;

pub(crate) struct Converter {
    types: Vec<DataType>,
    converter: RowConverter,
}

impl Converter {
    pub fn new(values: &[ArrayRef]) -> Result<Self> {
        let types = values.iter().map(|v| unpacked_type(v.data_type()).clone());
        let types: Vec<_> = types.collect();
        let converter = RowConverter::new(types.iter().cloned().map(SortField::new).collect())?;
        Ok(Self { types, converter })
    }

    pub fn no_rows(&self) -> Rows {
        self.converter.empty_rows(0, 0)
    }

    pub fn rows(&self, values: &[ArrayRef]) -> Result<Rows> {
        let columns = values.iter().zip(&self.types);
        let columns = columns.map(|(values, data_type)| restored(values, data_type));
        (self.converter).convert_columns(&columns.collect::<Result<Vec<_>>>()?)
    }

    /// A number for each row. `number` sees tuples in the order of the rows, but may be spared
    /// those that it has seen.
    pub fn map(&self, values: &[ArrayRef], mut number: impl FnMut(Row) -> i64) -> Result<Column> {
        let Some((codes, count)) = combined_codes(values)? else {
            return Ok(Column::Rows(
                self.rows(values)?.iter().map(number).collect(),
            ));
        };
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
        let tuples = values.iter().map(|values| take(values, &firsts, None));
        let tuples = self.rows(&tuples.collect::<Result<Vec<_>>>()?)?;
        let mut entries = vec![0; count];
        for (tuple, &row) in tuples.iter().zip(firsts.values()) {
            entries[codes[row as usize] as usize] = number(tuple);
        }
        Ok(Column::Coded(Coded { entries, codes }))
    }
}

/// For small dictionaries: a code for each row, equal only for equal tuples, and how many codes
/// there may be.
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
