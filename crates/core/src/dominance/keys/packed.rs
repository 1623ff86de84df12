//! The keys of a batch, in which the columns of small dictionaries stay as codes until their keys
//! are needed.
//!
//! The sieve's grid can find the cell of each dictionary entry, instead of each row. Only the rows
//! that get past the grid then need their keys.

use arrow::array::{AnyDictionaryArray, AsArray};
use arrow::buffer::ScalarBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, UInt32Type};

use super::matrix::Keys;
use crate::dominance::kernels::vectorized;
use crate::dominance::result::Result;

/// The keys of one column in dictionary form. The key of row `i` is `entries[codes[i]]`.
pub(crate) struct CodedKeys {
    pub entries: Vec<i64>,
    pub codes: ScalarBuffer<u32>,
}

/// The keys of one column, in either form.
pub(crate) enum KeyColumn {
    /// One key for each row.
    Rows(Vec<i64>),
    /// One key for each entry of a dictionary.
    Coded(CodedKeys),
}

impl KeyColumn {
    /// Returns one key for each row.
    pub fn into_rows(self) -> Vec<i64> {
        match self {
            Self::Rows(keys) => keys,
            Self::Coded(CodedKeys { entries, codes }) => {
                codes.iter().map(|&code| entries[code as usize]).collect()
            }
        }
    }
}

/// Returns the dictionary code of each row. A NULL gets the code just past the dictionary's last
/// entry.
pub(crate) fn codes(dictionary: &dyn AnyDictionaryArray) -> Result<ScalarBuffer<u32>> {
    let codes = cast(dictionary.keys(), &DataType::UInt32)?;
    let codes = codes.as_primitive::<UInt32Type>().values();
    let Some(nulls) = dictionary.keys().nulls().filter(|n| n.null_count() > 0) else {
        return Ok(codes.clone());
    };
    let mut codes = codes.to_vec();
    for row in (!nulls.inner()).set_indices() {
        codes[row] = dictionary.values().len() as u32;
    }
    Ok(codes.into())
}

/// A matrix of keys, some of whose columns are still in dictionary form.
pub(crate) struct PackedKeys {
    /// The matrix, which holds arbitrary keys in the columns that are still coded.
    pub keys: Keys,
    /// For each column, its dictionary form if it has not been written to `keys` yet.
    coded: Vec<Option<CodedKeys>>,
}

impl From<Keys> for PackedKeys {
    fn from(keys: Keys) -> Self {
        let coded = (0..keys.width()).map(|_| None).collect();
        Self { keys, coded }
    }
}

impl PackedKeys {
    pub fn coded(&self, column: usize) -> Option<&CodedKeys> {
        self.coded[column].as_ref()
    }

    pub fn set_coded(&mut self, column: usize, coded: CodedKeys) {
        self.coded[column] = Some(coded);
    }

    /// Writes the keys of `column` to the matrix, if the column is still coded.
    pub fn unpack_column(&mut self, column: usize) {
        if let Some(CodedKeys { entries, codes }) = self.coded[column].take() {
            vectorized!(_ => self.keys.fill(column, &codes, |code| entries[code as usize]));
        }
    }

    /// Returns the matrix with the keys of all rows and columns.
    pub fn unpack(mut self) -> Keys {
        (0..self.coded.len()).for_each(|column| self.unpack_column(column));
        self.keys
    }

    /// Returns the matrix with valid keys in `rows`. Other rows may hold arbitrary keys.
    pub fn unpack_rows(mut self, rows: &[u32]) -> Keys {
        for (column, coded) in self.coded.iter().enumerate() {
            if let Some(CodedKeys { entries, codes }) = coded {
                for row in rows.iter().map(|&row| row as usize) {
                    self.keys.set(row, column, entries[codes[row] as usize]);
                }
            }
        }
        self.keys
    }
}
