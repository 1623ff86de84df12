//! `PICK k`: the rows of an answer that together cover most, in each `DIFF` group.

use crate::dominance::index::Index;
use crate::dominance::kernels::Relation;
use crate::dominance::keys::Keys;
use crate::dominance::keys::encoder::Encoder;
use crate::dominance::storage::by_content;
use crate::dominance::{Budget, Order, Result, greedy};
use arrow::array::{ArrayRef, RecordBatch};

/// An answer to pick from. What its rows cover is counted on *witnesses*: rows of the input, given
/// as the values of their criteria.
pub struct Choice {
    encoder: Encoder,
    keys: Keys,
    /// By group and then by keys, with equal rows by content. So the order of arrival decides nothing.
    sorted: Vec<u32>,
    count: usize,
}

impl Choice {
    /// To pick `count` rows in each group.
    pub fn new(order: &Order, answer: &RecordBatch, count: usize) -> Result<Self> {
        let (encoder, keys) = Encoder::fit(&order.directions(), &order.values(answer))?;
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

    /// The rows of each group. The nth is that of group number n.
    fn groups(&self) -> impl Iterator<Item = &[u32]> {
        (self.sorted).chunk_by(|&a, &b| self.keys.group(a) == self.keys.group(b))
    }

    /// Whether some group has more rows than are to be picked.
    pub fn leaves_out(&self) -> bool {
        self.groups().any(|rows| rows.len() > self.count)
    }

    /// The fewest witnesses that any such group has.
    pub fn fewest_witnesses(&self, witnesses: &[ArrayRef]) -> Result<Option<usize>> {
        if !self.keys.is_grouped() {
            return Ok(self.leaves_out().then(|| witnesses[0].len()));
        }
        let by_group = self.by_group(&self.encoder.links(witnesses)?);
        let groups = self.groups().zip(by_group);
        let contested = groups.filter(|(rows, _)| rows.len() > self.count);
        Ok(contested.map(|(_, witnesses)| witnesses.len()).min())
    }

    /// The picked rows, in increasing order.
    pub fn pick(&self, witnesses: &[ArrayRef], budget: &dyn Budget) -> Result<Vec<u32>> {
        let witnesses = self.encoder.encode(witnesses)?;
        let mut picked = Vec::new();
        for (rows, own) in self.groups().zip(self.by_group(&witnesses)) {
            budget.check_wanted()?;
            let equals = || rows.chunk_by(|&a, &b| self.keys.compare_rows(a, b).is_eq());
            let distinct: Vec<u32> = equals().map(|equal| equal[0]).collect();
            if distinct.len() > self.count {
                let candidates = self.keys.take(&distinct);
                let chosen = greedy::choose(&candidates, witnesses.take(&own), self.count, budget)?;
                picked.extend(chosen.iter().map(|&place| distinct[place as usize]));
            } else {
                // The second of each set of equal rows, then the third.
                let mut by_turn: Vec<_> = equals().flat_map(|e| e.iter().enumerate()).collect();
                by_turn.sort_by_key(|&(turn, _)| turn);
                picked.extend(by_turn.iter().take(self.count).map(|&(_, row)| row));
            }
        }
        picked.sort_unstable();
        Ok(picked)
    }

    /// The witnesses that no picked row covers.
    pub fn uncovered(&self, picked: &[u32], witnesses: &[ArrayRef]) -> Result<Vec<u32>> {
        let witnesses = self.encoder.encode(witnesses)?;
        let (index, _) = Index::build(&self.keys, picked, 1);
        let mut rows = witnesses.all_rows();
        index.retain_unbeaten(&witnesses, &mut rows, Relation::Covers);
        Ok(rows)
    }

    /// The witnesses of each of the answer's groups.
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
