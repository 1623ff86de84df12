//! Finds the first row of a side that has a given key.

use std::hash::BuildHasher;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{cast, max, min};
use datafusion::arrow::datatypes::{DataType, UInt32Type, UInt64Type};
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::Result;
use datafusion::common::utils::normalize_float_zero;
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use skyline_core::dominance::restored;

use crate::bounds::value_type;

/// Stands in for a row's number where no row has the key.
pub(super) const NO_ROW: u32 = u32::MAX;

/// Integer keys are looked up in an array if that has at most this many places for each row. It is
/// then no larger than a hash table.
const MOST_PLACES_FOR_A_ROW: u64 = 8;

/// A map from each key of a side to the first row that has it.
pub(super) struct KeyIndex {
    map: KeyMap,
    /// The type of each key, without any dictionary.
    types: Vec<DataType>,
    /// Whether a key with a NULL in it equals the same key.
    nulls_match: bool,
}

enum KeyMap {
    /// The join has no key, so every row has the same one. This holds the first row, if any.
    NoKey(u32),
    /// One integer key with few gaps. Key `least + n` is at place `n`.
    Dense { least: i64, rows: Vec<u32> },
    /// One integer key.
    Sparse(HashMap<i64, u32>),
    /// Any keys, in Arrow's row format.
    Encoded {
        converter: RowConverter,
        keys: Rows,
        table: HashTable<u32>,
        hasher: DefaultHashBuilder,
    },
}

impl KeyIndex {
    /// Indexes the keys of `len` rows. Also returns, for each row, the first row with its key.
    pub fn build(keys: &[ArrayRef], len: usize, nulls_match: bool) -> Result<(Self, Vec<u32>)> {
        let types = Vec::from_iter(keys.iter().map(|key| value_type(key.data_type()).clone()));
        let keys = comparable(keys, &types)?;
        let nulls = nulls_of(&keys).filter(|_| !nulls_match);
        let mut firsts = vec![NO_ROW; len];
        let has_key = |&row: &usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        let rows = (0..len).filter(has_key);

        let map = if keys.is_empty() {
            firsts.fill(0);
            KeyMap::NoKey(if len > 0 { 0 } else { NO_ROW })
        } else if let Some(integers) = integers(&keys)?.filter(|_| !nulls_match) {
            let least = min(&integers).unwrap_or(0);
            let span = max(&integers).unwrap_or(0).abs_diff(least);
            if span / MOST_PLACES_FOR_A_ROW <= len as u64 {
                let mut places = vec![NO_ROW; span as usize + 1];
                for row in rows {
                    let place = &mut places[integers.value(row).abs_diff(least) as usize];
                    *place = (*place).min(row as u32);
                    firsts[row] = *place;
                }
                KeyMap::Dense {
                    least,
                    rows: places,
                }
            } else {
                let mut map = HashMap::with_capacity(len);
                for row in rows {
                    firsts[row] = *map.entry(integers.value(row)).or_insert(row as u32);
                }
                KeyMap::Sparse(map)
            }
        } else {
            let fields = keys
                .iter()
                .map(|key| SortField::new(key.data_type().clone()));
            let converter = RowConverter::new(fields.collect())?;
            let (keys, hasher) = (
                converter.convert_columns(&keys)?,
                DefaultHashBuilder::default(),
            );
            let mut table = HashTable::with_capacity(len);
            let key_of = |&row: &u32| keys.row(row as usize);
            for row in rows {
                let key = keys.row(row);
                let entry = table.entry(
                    hasher.hash_one(key),
                    |other| key_of(other) == key,
                    |other| hasher.hash_one(key_of(other)),
                );
                firsts[row] = *entry.or_insert(row as u32).get();
            }
            KeyMap::Encoded {
                converter,
                keys,
                table,
                hasher,
            }
        };
        Ok((
            Self {
                map,
                types,
                nulls_match,
            },
            firsts,
        ))
    }

    /// Returns, for each of `len` keys, the first row that has it, or [`NO_ROW`]. The keys may be in
    /// any form that skimming gives.
    pub fn find(&self, keys: &[ArrayRef], len: usize) -> Result<Vec<u32>> {
        // The entries of a small dictionary are looked up in place of its rows.
        if let [key] = keys
            && let Some(coded) = key.as_dictionary_opt::<UInt32Type>()
            && coded.keys().null_count() == 0
            && coded.values().len() < len
        {
            let found = self.find(std::slice::from_ref(coded.values()), coded.values().len())?;
            return Ok(coded
                .keys()
                .values()
                .iter()
                .map(|&code| found[code as usize])
                .collect());
        }
        let keys = comparable(keys, &self.types)?;
        let integers = || integers(&keys).map(|found| found.unwrap_or(Int64Array::new_null(len)));
        let mut found: Vec<u32> = match &self.map {
            KeyMap::NoKey(first) => vec![*first; len],
            KeyMap::Dense { least, rows } => {
                // A key below the least wraps around to a place past the end.
                let place = |key: &i64| usize::try_from(key.wrapping_sub(*least) as u64).ok();
                let row = |key| {
                    place(key)
                        .and_then(|at| rows.get(at))
                        .map_or(NO_ROW, |row| *row)
                };
                integers()?.values().iter().map(row).collect()
            }
            KeyMap::Sparse(map) => {
                let row = |key| map.get(key).map_or(NO_ROW, |row| *row);
                integers()?.values().iter().map(row).collect()
            }
            KeyMap::Encoded {
                converter,
                keys: own,
                table,
                hasher,
            } => {
                let row = |key| {
                    let found =
                        table.find(hasher.hash_one(key), |&row| own.row(row as usize) == key);
                    found.map_or(NO_ROW, |row| *row)
                };
                converter.convert_columns(&keys)?.iter().map(row).collect()
            }
        };
        if let Some(nulls) = nulls_of(&keys).filter(|_| !self.nulls_match) {
            (!nulls.inner())
                .set_indices()
                .for_each(|row| found[row] = NO_ROW);
        }
        Ok(found)
    }

    /// Returns about the bytes that the index takes.
    pub fn bytes(&self) -> usize {
        match &self.map {
            KeyMap::NoKey(_) => 0,
            KeyMap::Dense { rows, .. } => size_of_val(rows.as_slice()),
            KeyMap::Sparse(map) => map.allocation_size(),
            KeyMap::Encoded { keys, table, .. } => keys.size() + table.allocation_size(),
        }
    }
}

/// Returns the keys in a form in which they are equal just where DataFusion's joins find them so.
fn comparable(keys: &[ArrayRef], types: &[DataType]) -> Result<Vec<ArrayRef>> {
    let one = |(key, data_type)| Ok(normalize_float_zero(&restored(key, data_type)?));
    keys.iter().zip(types).map(one).collect()
}

/// Returns which rows have no NULL in any key, or `None` if no row has one.
pub(super) fn nulls_of(keys: &[ArrayRef]) -> Option<NullBuffer> {
    let add = |all: Option<NullBuffer>, key: &ArrayRef| {
        NullBuffer::union(all.as_ref(), key.logical_nulls().as_ref())
    };
    keys.iter()
        .fold(None, add)
        .filter(|nulls| nulls.null_count() > 0)
}

/// Returns a lone key of integers or dates as 64-bit integers that are equal where the keys are.
fn integers(keys: &[ArrayRef]) -> Result<Option<Int64Array>> {
    let [key] = keys else {
        return Ok(None);
    };
    Ok(match key.data_type() {
        DataType::UInt64 => Some(key.as_primitive::<UInt64Type>().unary(|key| key as i64)),
        other if other.is_integer() || *other == DataType::Date32 => {
            Some(cast(key, &DataType::Int64)?.as_primitive().clone())
        }
        _ => None,
    })
}
