//! `PICK k`: the `k` rows of an answer that together cover the most input, in each `DIFF` group.
//!
//! This file splits the answer into groups, deals with equal rows, and orders the rows for ties.
//! [`greedy`] chooses within one group.

use std::collections::VecDeque;

use arrow::array::{ArrayRef, RecordBatch};

use super::budget::Budget;
use super::criterion::Order;
use super::greedy;
use super::index::Index;
use super::kernels::Relation;
use super::keys::Keys;
use super::keys::encoder::Encoder;
use super::result::Result;
use super::storage::by_content;

/// An answer that is prepared for picking a few of its rows.
///
/// How much a row covers is counted on *witnesses*, which are rows of the input, given as one array
/// for each criterion.
pub struct Picker {
    /// The encoder that was fitted to the answer.
    encoder: Encoder,
    /// The keys of the answer's rows.
    keys: Keys,
    /// The answer's rows, sorted by group, then by keys, then by content, so that the order of
    /// arrival decides nothing.
    sorted: Vec<u32>,
    /// The number of rows to pick in each group.
    count: usize,
}

impl Picker {
    /// Prepares to pick `count` rows in each group of `answer`.
    pub fn new(order: &Order, answer: &RecordBatch, count: usize) -> Result<Self> {
        let (encoder, keys) = Encoder::fit(&order.directions(), &order.values(answer))?;
        // The first key is kept beside each row, which saves most comparisons a look-up.
        let first = |row: u32| (keys.get(row as usize, 0), row);
        let mut entries: Vec<_> = (0..keys.len() as u32).map(first).collect();
        let by_content = by_content(answer);
        entries.sort_unstable_by(|(a_first, a), (b_first, b)| {
            let by_keys = a_first.cmp(b_first).then_with(|| keys.compare_rows(*a, *b));
            by_keys.then_with(|| by_content(a, b))
        });
        Ok(Self {
            sorted: entries.into_iter().map(|entry| entry.1).collect(),
            encoder,
            keys,
            count,
        })
    }

    /// Returns the rows of each group. The nth slice belongs to group number n.
    fn groups(&self) -> impl Iterator<Item = &[u32]> {
        (self.sorted).chunk_by(|&a, &b| self.keys.group(a) == self.keys.group(b))
    }

    /// Returns whether some group has more rows than are to be picked.
    pub(crate) fn leaves_out(&self) -> bool {
        self.groups().any(|rows| rows.len() > self.count)
    }

    /// Returns the fewest witnesses in any group that has more rows than are to be picked, or
    /// `None` if there is no such group.
    pub(crate) fn fewest_witnesses(&self, witnesses: &[ArrayRef]) -> Result<Option<usize>> {
        if !self.keys.is_grouped() {
            return Ok(self.leaves_out().then(|| witnesses[0].len()));
        }
        let by_group = self.by_group(&self.encoder.links(witnesses)?);
        let groups = self.groups().zip(by_group);
        let contested = groups.filter(|(rows, _)| rows.len() > self.count);
        Ok(contested.map(|(_, witnesses)| witnesses.len()).min())
    }

    /// Returns the numbers of the picked rows of the answer, in increasing order.
    pub(crate) fn pick(&self, witnesses: &[ArrayRef], budget: &dyn Budget) -> Result<Vec<u32>> {
        let witnesses = self.encoder.encode(witnesses)?;
        let mut picked = Vec::new();
        for (rows, own) in self.groups().zip(self.by_group(&witnesses)) {
            budget.check_wanted()?;
            let equals = || rows.chunk_by(|&a, &b| self.keys.compare_rows(a, b).is_eq());
            let distinct: Vec<u32> = equals().map(|equal| equal[0]).collect();
            if distinct.len() > self.count {
                let distinct = self.ends_first(&distinct);
                let candidates = self.keys.take(&distinct);
                let chosen = greedy::choose(&candidates, witnesses.take(&own), self.count, budget)?;
                picked.extend(chosen.iter().map(|&place| distinct[place as usize]));
            } else {
                // Every distinct row is picked. The places that are left go to the second row of
                // each set of equal rows, then to the third, and so on.
                let mut by_turn: Vec<_> = equals().flat_map(|e| e.iter().enumerate()).collect();
                by_turn.sort_by_key(|&(turn, _)| turn);
                picked.extend(by_turn.iter().take(self.count).map(|&(_, row)| row));
            }
        }
        picked.sort_unstable();
        Ok(picked)
    }

    /// Returns the sorted, distinct `rows` of a group in the order that decides between equal gains.
    ///
    /// The ends of the front come first: the best row in each criterion, with ties broken by the
    /// criteria after it, in a cycle. Each later row halves one of the widest gaps that the rows
    /// before it leave. So 9 rows on a line come in the order 0, 8, 4, 2, 6, 1, 3, 5, 7.
    fn ends_first(&self, rows: &[u32]) -> Vec<u32> {
        let (criteria, last) = (self.keys.criteria(), rows.len() - 1);
        let best = |first: usize| {
            let keys = |place: usize| {
                let columns = (first..criteria.end).chain(criteria.start..first);
                columns.map(move |column| self.keys.get(rows[place] as usize, column))
            };
            (0..=last).min_by(|&a, &b| keys(a).cmp(keys(b)))
        };
        let mut places: Vec<_> = criteria.clone().filter_map(best).collect();
        places.extend([0, last]);
        let mut gaps = VecDeque::from([(0, last)]);
        while let Some((start, end)) = gaps.pop_front() {
            if end - start > 1 {
                let middle = start.midpoint(end);
                places.push(middle);
                gaps.extend([(start, middle), (middle, end)]);
            }
        }
        let mut is_placed = vec![false; rows.len()];
        places.retain(|&place| !std::mem::replace(&mut is_placed[place], true));
        places.into_iter().map(|place| rows[place]).collect()
    }

    /// Returns the numbers of the witnesses that no row in `picked` covers.
    pub(crate) fn uncovered(&self, picked: &[u32], witnesses: &[ArrayRef]) -> Result<Vec<u32>> {
        let witnesses = self.encoder.encode(witnesses)?;
        let (index, _) = Index::build(&self.keys, picked, 1);
        let mut rows = witnesses.all_rows();
        index.retain_unbeaten(&witnesses, &mut rows, Relation::Covers);
        Ok(rows)
    }

    /// Returns the witnesses in each group of the answer. Witnesses of any other group are left
    /// out.
    fn by_group(&self, witnesses: &Keys) -> Vec<Vec<u32>> {
        let mut groups = vec![Vec::new(); self.groups().count()];
        for row in 0..witnesses.len() as u32 {
            let number = usize::try_from(witnesses.group(row)).ok();
            if let Some(group) = number.and_then(|number| groups.get_mut(number)) {
                group.push(row);
            }
        }
        groups
    }
}
