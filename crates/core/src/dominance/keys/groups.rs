//! Numbers the `DIFF` groups, which are the distinct tuples of the values of the `DIFF` criteria.

use std::hash::BuildHasher;

use arrow::array::ArrayRef;
use arrow::row::Rows;
use hashbrown::{DefaultHashBuilder, HashTable};

use super::packed::KeyColumn;
use super::tuples::TupleConverter;
use crate::dominance::result::Result;

/// A hash table from the `DIFF` tuples of the fitted rows to their group numbers.
pub(crate) struct Groups {
    converter: TupleConverter,
    /// The tuple of each group, at the group's number.
    rows: Rows,
    /// The group numbers, hashed by their tuples.
    table: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Groups {
    /// Numbers the groups in `values` from 0, in order of appearance. Returns the groups, and the
    /// number of each row's group.
    pub fn fit(values: &[ArrayRef]) -> Result<(Self, KeyColumn)> {
        let converter = TupleConverter::new(values)?;
        let mut groups = Self {
            rows: converter.no_rows(),
            table: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            converter,
        };
        let numbers = groups.extend(values)?;
        Ok((groups, numbers))
    }

    /// Gives the next numbers to the groups in `values` that are new. Returns the number of each
    /// row's group.
    pub fn extend(&mut self, values: &[ArrayRef]) -> Result<KeyColumn> {
        let Self {
            converter,
            rows,
            table,
            hasher,
        } = self;
        converter.map(values, |row| {
            let next = rows.num_rows() as u32;
            let entry = table.entry(
                hasher.hash_one(row),
                |&group| rows.row(group as usize) == row,
                |&group| hasher.hash_one(rows.row(group as usize)),
            );
            let group = *entry.or_insert(next).get();
            if group == next {
                rows.push(row);
            }
            group.into()
        })
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn bytes(&self) -> usize {
        // A slot of the table takes four bytes and one control byte.
        self.rows.size() + 5 * self.table.capacity()
    }

    /// Returns the number of each row's group, or −1 where no fitted row is in that group.
    pub fn find(&self, values: &[ArrayRef]) -> Result<KeyColumn> {
        self.converter.map(values, |row| {
            let same = |&group: &u32| self.rows.row(group as usize) == row;
            let found = self.table.find(self.hasher.hash_one(row), same);
            found.map_or(-1, |&group| group.into())
        })
    }
}
