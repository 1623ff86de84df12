//! Gives the `DIFF` groups of a whole table numbers that all tasks share, and counts their rows.

use std::array::from_fn;
use std::ops::Range;

use arrow::array::{ArrayRef, new_empty_array};
use arrow::datatypes::Schema;
use parking_lot::RwLock;

use super::encoder::group_values;
use super::groups::Groups;
use super::packed::{CodedKeys, KeyColumn};
use crate::dominance::criterion::{Direction, Order};
use crate::dominance::kernels::vectorized;
use crate::dominance::result::Result;

/// Pairs of a group's number and a count of its rows that is not zero.
pub(crate) type GroupCounts = Vec<(u32, u64)>;

/// Numbers groups from 0 as they are met. Which group gets which number depends on timing.
pub(crate) struct GroupNumbering {
    directions: Vec<Direction>,
    groups: RwLock<Groups>,
}

impl GroupNumbering {
    /// Starts with no groups. `order` must have a `DIFF` criterion, and refer to `schema`.
    pub fn new(order: &Order, schema: &Schema) -> Result<Self> {
        let directions = order.directions();
        let types = order
            .criteria
            .iter()
            .map(|c| schema.field(c.column).data_type());
        let none: Vec<_> = types.map(new_empty_array).collect();
        let (groups, _) = Groups::fit(&group_values(&directions, &none)?)?;
        Ok(Self {
            directions,
            groups: RwLock::new(groups),
        })
    }

    /// Returns the number of groups met so far.
    pub fn len(&self) -> usize {
        self.groups.read().len()
    }

    /// Returns each row's group. `values` has an array for each criterion, of which only the
    /// `DIFF` ones are looked at.
    pub fn number(&self, values: &[ArrayRef]) -> Result<KeyColumn> {
        let values = group_values(&self.directions, values)?;
        let numbers = self.groups.read().find(&values)?;
        let (KeyColumn::Rows(found) | KeyColumn::Coded(CodedKeys { entries: found, .. })) =
            &numbers;
        match found.contains(&-1) {
            true => self.groups.write().extend(&values),
            false => Ok(numbers),
        }
    }
}

/// Counts rows by group, in time that does not depend on the groups that have none.
#[derive(Default)]
pub(crate) struct GroupTally {
    /// The count of each group, at the group's number.
    counts: Vec<u64>,
    /// The groups whose count is not zero.
    present: Vec<u32>,
}

impl GroupTally {
    /// Counts some of the rows that `numbers` describes.
    pub fn add_rows(&mut self, numbers: &KeyColumn, rows: Range<usize>) {
        match numbers {
            KeyColumn::Rows(groups) => groups[rows].iter().for_each(|&group| self.add(group, 1)),
            KeyColumn::Coded(CodedKeys { entries, codes }) => {
                let counts = count_codes(&codes[rows], entries.len());
                for (&group, count) in entries.iter().zip(counts) {
                    self.add(group, count.into());
                }
            }
        }
    }

    fn add(&mut self, group: i64, rows: u64) {
        let group = group as usize;
        if group >= self.counts.len() {
            self.counts.resize(group + 1, 0);
        }
        if self.counts[group] == 0 && rows > 0 {
            self.present.push(group as u32);
        }
        self.counts[group] += rows;
    }

    /// Returns the counts in the order of the groups' numbers, and starts again from none.
    pub fn take(&mut self) -> GroupCounts {
        self.present.sort_unstable();
        let count = |group: u32| (group, std::mem::take(&mut self.counts[group as usize]));
        self.present.drain(..).map(count).collect()
    }
}

/// Returns how often each code under `entries` occurs in `codes`, which must have no other.
fn count_codes(codes: &[u32], entries: usize) -> Vec<u32> {
    if entries <= size_of::<u64>() {
        // Each code counts in one byte of a sum, which takes vector instructions and no memory. A
        // chunk is too short for a byte to overflow.
        let mut counts = [0; size_of::<u64>()];
        vectorized!(_ => for chunk in codes.chunks(240) {
            let sum: u64 = chunk.iter().map(|&code| 1 << (code % 8 * 8)).sum();
            counts = from_fn(|code| counts[code] + u32::from(sum.to_le_bytes()[code]));
        });
        return counts[..entries].to_vec();
    }
    // Four counters for each code keep a run of one code from waiting on itself.
    let mut counts = vec![[0u32; 4]; entries];
    let (fours, rest) = codes.as_chunks::<4>();
    for four in fours {
        (0..4).for_each(|nth| counts[four[nth] as usize][nth] += 1);
    }
    rest.iter().for_each(|&code| counts[code as usize][0] += 1);
    counts.iter().map(|four| four.iter().sum()).collect()
}

#[test]
fn codes_are_counted_exactly_however_long_their_runs() {
    use rand::{RngExt, SeedableRng};
    let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
    for entries in 1..=12 {
        for longest_run in [1, 7, 1000] {
            let mut codes = Vec::new();
            while codes.len() < 3000 {
                let len = codes.len() + rng.random_range(1..=longest_run);
                codes.resize(len, rng.random_range(0..entries));
            }
            let count = |code| codes.iter().filter(|&&other| other == code).count() as u32;
            let expected: Vec<_> = (0..entries).map(count).collect();
            assert_eq!(count_codes(&codes, entries as usize), expected);
        }
    }
}
