//! The keys of a batch, where those of a small dictionary are not looked up until they are needed.
//!
//! A [`Grid`](crate::dominance::sieve::grid::Grid) finds the cell of each entry in place of each row, and only the rows
//! that get past it need their keys.

use super::matrix::Keys;
use crate::dominance::Result;
use crate::dominance::kernels::vectorized;
use arrow::array::{AnyDictionaryArray, AsArray};
use arrow::buffer::ScalarBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, UInt32Type};

/// A key for each entry of a dictionary, and the entry of each row.
pub(crate) struct Coded {
    pub entries: Vec<i64>,
    pub codes: ScalarBuffer<u32>,
}

/// The keys of one column.
pub(crate) enum Column {
    Rows(Vec<i64>),
    Coded(Coded),
}

impl Column {
    pub fn into_rows(self) -> Vec<i64> {
        match self {
            Self::Rows(keys) => keys,
            Self::Coded(Coded { entries, codes }) => {
                codes.iter().map(|&code| entries[code as usize]).collect()
            }
        }
    }
}

/// The entry of each row. That of a NULL lies just past the dictionary's own.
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

pub(crate) struct Packed {
    /// With any keys in a column that is still coded.
    pub keys: Keys,
    coded: Vec<Option<Coded>>,
}

impl From<Keys> for Packed {
    fn from(keys: Keys) -> Self {
        let coded = (0..keys.width()).map(|_| None).collect();
        Self { keys, coded }
    }
}

impl Packed {
    pub fn coded(&self, column: usize) -> Option<&Coded> {
        self.coded[column].as_ref()
    }

    pub fn set_coded(&mut self, column: usize, coded: Coded) {
        self.coded[column] = Some(coded);
    }

    pub fn unpack_column(&mut self, column: usize) {
        if let Some(Coded { entries, codes }) = self.coded[column].take() {
            vectorized!(_ => self.keys.fill(column, &codes, |code| entries[code as usize]));
        }
    }

    pub fn unpack(mut self) -> Keys {
        (0..self.coded.len()).for_each(|column| self.unpack_column(column));
        self.keys
    }

    /// Leaves any keys in the other rows.
    pub fn unpack_rows(mut self, rows: &[u32]) -> Keys {
        for (column, coded) in self.coded.iter().enumerate() {
            if let Some(Coded { entries, codes }) = coded {
                for row in rows.iter().map(|&row| row as usize) {
                    self.keys.set(row, column, entries[codes[row] as usize]);
                }
            }
        }
        self.keys
    }
}
