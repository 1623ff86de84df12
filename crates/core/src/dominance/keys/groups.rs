//! Numbers the `DIFF` groups, which are the distinct tuples of the values of the `DIFF` criteria.

use std::hash::BuildHasher;

use arrow::array::ArrayRef;
use arrow::row::{Row, Rows};
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use super::packed::KeyColumn;
use super::tuples::{TupleConverter, map_tuples};
use crate::dominance::result::Result;

/// A hash table from the `DIFF` tuples of the fitted rows to their group numbers.
pub(crate) struct Groups {
    converter: TupleConverter,
    table: GroupTable,
}

/// The group numbers, by the form in which tuples are compared.
enum GroupTable {
    /// The tuples are single integers, which are several times faster to look up than bytes.
    Integers {
        numbers: HashMap<i64, u32>,
        /// The number of the group of NULL.
        null: Option<u32>,
    },
    /// The tuples are bytes in Arrow's row format.
    Bytes {
        /// The tuple of each group, at the group's number.
        rows: Rows,
        /// The group numbers, hashed by their tuples.
        numbers: HashTable<u32>,
        hasher: DefaultHashBuilder,
    },
}

impl Groups {
    /// Numbers the groups in `values` from 0, in order of appearance. Returns the groups, and the
    /// number of each row's group.
    pub fn fit(values: &[ArrayRef]) -> Result<(Self, KeyColumn)> {
        let converter = TupleConverter::new(values)?;
        let table = match converter.has_integers() {
            true => GroupTable::Integers {
                numbers: HashMap::new(),
                null: None,
            },
            false => GroupTable::Bytes {
                rows: converter.no_rows(),
                numbers: HashTable::new(),
                hasher: DefaultHashBuilder::default(),
            },
        };
        let mut groups = Self { converter, table };
        let numbers = groups.extend(values)?;
        Ok((groups, numbers))
    }

    /// Gives the next numbers to the groups in `values` that are new. Returns the number of each
    /// row's group.
    pub fn extend(&mut self, values: &[ArrayRef]) -> Result<KeyColumn> {
        map_tuples(values, |values| match &mut self.table {
            GroupTable::Integers { numbers, null } => {
                let number = |integer: Option<i64>| {
                    let next = numbers.len() as u32 + u32::from(null.is_some());
                    i64::from(match integer {
                        Some(integer) => *numbers.entry(integer).or_insert(next),
                        None => *null.get_or_insert(next),
                    })
                };
                Ok(self
                    .converter
                    .integers(values)?
                    .iter()
                    .map(number)
                    .collect())
            }
            GroupTable::Bytes {
                rows,
                numbers,
                hasher,
            } => {
                let number = |row: Row| {
                    let next = numbers.len() as u32;
                    let entry = numbers.entry(
                        hasher.hash_one(row),
                        |&group| rows.row(group as usize) == row,
                        |&group| hasher.hash_one(rows.row(group as usize)),
                    );
                    let group = *entry.or_insert(next).get();
                    if group == next {
                        rows.push(row);
                    }
                    i64::from(group)
                };
                Ok(self.converter.rows(values)?.iter().map(number).collect())
            }
        })
    }

    pub fn len(&self) -> usize {
        match &self.table {
            GroupTable::Integers { numbers, null } => numbers.len() + usize::from(null.is_some()),
            GroupTable::Bytes { numbers, .. } => numbers.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        match &self.table {
            GroupTable::Integers { numbers, .. } => numbers.allocation_size(),
            GroupTable::Bytes { rows, numbers, .. } => rows.size() + numbers.allocation_size(),
        }
    }

    /// Returns the number of each row's group, or −1 where no fitted row is in that group.
    pub fn find(&self, values: &[ArrayRef]) -> Result<KeyColumn> {
        let number = |found: Option<&u32>| found.map_or(-1, |&group| i64::from(group));
        map_tuples(values, |values| match &self.table {
            GroupTable::Integers { numbers, null } => {
                let find = |integer: Option<i64>| match integer {
                    Some(integer) => number(numbers.get(&integer)),
                    None => number(null.as_ref()),
                };
                Ok(self.converter.integers(values)?.iter().map(find).collect())
            }
            GroupTable::Bytes {
                rows,
                numbers,
                hasher,
            } => {
                let find = |row: Row| {
                    let same = |&group: &u32| rows.row(group as usize) == row;
                    number(numbers.find(hasher.hash_one(row), same))
                };
                Ok(self.converter.rows(values)?.iter().map(find).collect())
            }
        })
    }
}

/// Returns a hash of each row's tuple. Equal tuples get equal hashes in all calls with one `hasher`.
pub(crate) fn hashes(values: &[ArrayRef], hasher: &DefaultHashBuilder) -> Result<Vec<u64>> {
    let converter = TupleConverter::new(values)?;
    if converter.has_integers() {
        let integers = converter.integers(values)?;
        let hash = |integer: Option<i64>| hasher.hash_one(integer.unwrap_or(0));
        return Ok(integers.iter().map(hash).collect());
    }
    let rows = converter.rows(values)?;
    Ok(rows.iter().map(|row| hasher.hash_one(row)).collect())
}
