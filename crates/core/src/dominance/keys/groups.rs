//! Numbers the tuples of `DIFF` values.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::packed::Column;
use super::tuples::Converter;
use crate::dominance::Result;
use arrow::array::ArrayRef;
use arrow::row::Rows;

pub(crate) struct Groups {
    converter: Converter,
    rows: Rows,
    table: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Groups {
    /// The groups of these rows, and each row's number. They count from 0 in order of appearance.
    pub fn fit(values: &[ArrayRef]) -> Result<(Self, Column)> {
        let converter = Converter::new(values)?;
        let hasher = DefaultHashBuilder::default();
        let (mut rows, mut table) = (converter.no_rows(), HashTable::new());
        let numbers = converter.map(values, |row| {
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
        })?;
        let groups = Self {
            converter,
            rows,
            table,
            hasher,
        };
        Ok((groups, numbers))
    }

    pub fn bytes(&self) -> usize {
        self.rows.size() + 5 * self.table.capacity()
    }

    /// Each row's group, or −1 where no fitted row shares it.
    pub fn find(&self, values: &[ArrayRef]) -> Result<Column> {
        self.converter.map(values, |row| {
            let same = |&group: &u32| self.rows.row(group as usize) == row;
            let found = self.table.find(self.hasher.hash_one(row), same);
            found.map_or(-1, |&group| group.into())
        })
    }
}
