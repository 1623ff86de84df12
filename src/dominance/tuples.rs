//! Tuples of any types as bytes that compare and hash, made once for each entry of a dictionary.

use super::Result;
use super::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use super::arrow::compute::{cast, take};
use super::arrow::datatypes::{DataType, UInt32Type};
use super::arrow::row::{Row, RowConverter, Rows, SortField};
use super::storage::{restored, unpacked_type};

/// Entries pay if there are this many rows for each.
const LEAST_ROWS_FOR_AN_ENTRY: usize = 2;

pub(super) struct Converter {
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
    pub fn map(&self, values: &[ArrayRef], mut number: impl FnMut(Row) -> i64) -> Result<Vec<i64>> {
        let Some((codes, count)) = combined_codes(values)? else {
            return Ok(self.rows(values)?.iter().map(number).collect());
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
        let entries = values.iter().map(|values| take(values, &firsts, None));
        let entries = self.rows(&entries.collect::<Result<Vec<_>>>()?)?;
        let mut numbers = vec![0; count];
        for (entry, &row) in entries.iter().zip(firsts.values()) {
            numbers[codes[row as usize] as usize] = number(entry);
        }
        Ok(codes.iter().map(|&code| numbers[code as usize]).collect())
    }
}

/// For small dictionaries: a code for each row, equal only for equal tuples, and how many codes
/// there may be.
fn combined_codes(values: &[ArrayRef]) -> Result<Option<(Vec<u32>, usize)>> {
    let len = values[0].len();
    let (mut codes, mut count) = (Vec::new(), 1usize);
    for values in values {
        let Some(dictionary) = values.as_any_dictionary_opt() else {
            return Ok(None);
        };
        let nulls = dictionary.keys().nulls().filter(|n| n.null_count() > 0);
        let entries = dictionary.values().len() + usize::from(nulls.is_some());
        count = count.saturating_mul(entries);
        if count > len / LEAST_ROWS_FOR_AN_ENTRY {
            return Ok(None);
        }
        let keys = cast(dictionary.keys(), &DataType::UInt32)?;
        let mut keys = keys.as_primitive::<UInt32Type>().values().to_vec();
        for row in nulls.iter().flat_map(|nulls| nulls.iter().enumerate()) {
            if let (row, false) = row {
                keys[row] = entries as u32 - 1;
            }
        }
        for (key, code) in keys.iter_mut().zip(&codes) {
            *key += code * entries as u32;
        }
        codes = keys;
    }
    Ok(Some((codes, count)))
}
